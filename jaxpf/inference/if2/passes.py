"""The passes of IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015), on the one filter step.

A panel's series are filtered in turn (Bretó, Ionides and King, 2020). The shared parameters go through them all. A
series' own ride only through that series, so that the others' weights cannot thin them out.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.engine import Settings, State, next_step, start_from, trace_model
from jaxpf.inference.constraints import Space
from jaxpf.inference.if2.riding import riding
from jaxpf.model import FeynmanKac, Model, row, untwisted
from jaxpf.panels import one_series
from jaxpf.randomness.noise import Purpose, Stream
from jaxpf.resampling import systematic
from jaxpf.resampling.weights import weigh
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.internal import particle_axes, turned, turned_back
from jaxpf.runtime.staging import one_row
from jaxpf.runtime.trees import select

# The step falls to the share `cooling` in this many passes, as it does in pomp.
COOLING_PASSES = 50


class Pass(NamedTuple):
    """The swarm's mean after a pass, the perturbed model's log Z, and how many rows no particle could explain."""

    free: Any
    log_z: Array
    num_failures: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Search:
    """A swarm is a pytree like the free parameters, with a row for each particle in front."""

    build_model: Callable[[Any], Model]
    first_sd: Any
    later_sd: Any
    cooling: ArrayLike
    num_series: int = dataclasses.field(metadata={"static": True})
    is_own: tuple[bool, ...] = dataclasses.field(metadata={"static": True})

    @compiled_afresh
    def run(self, first: ArrayLike, job: tuple[Array, Space, Any], *, count: int, size: int) -> tuple[Any, Pass]:
        """`count` passes of `size` particles, of which the first has the number `first`."""
        key, space, swarm = job

        def one_pass(swarm: Any, number: Array) -> tuple[Any, Pass]:
            scale = jnp.asarray(self.cooling) ** (number / COOLING_PASSES)
            swarm, log_z, failures = self._pass(jax.random.fold_in(key, number), space, swarm, scale, size)
            # As offsets, so that a parameter which is never perturbed keeps its value exactly.
            return swarm, Pass(jax.tree.map(lambda x: x[0] + (x - x[0]).mean(axis=0), swarm), log_z, failures)

        return lax.scan(one_pass, swarm, jnp.arange(count) + first)

    def _pass(self, key: Array, space: Space, swarm: Any, scale: Array, size: int) -> tuple[Any, Array, Array]:
        leaves, structure = jax.tree.flatten(swarm)
        choose = lambda own, shared: [a if is_own else b for a, b, is_own in zip(own, shared, self.is_own, strict=True)]
        by_role = lambda fn, leaves: [fn(x) if is_own else x for x, is_own in zip(leaves, self.is_own, strict=True)]
        nothing = [None] * len(leaves)

        def through_series(shared: Any, at: tuple[Array, Any]) -> tuple[Any, Any]:
            series, own = at

            def model_at(params: list[Array]) -> FeynmanKac:
                """The other series' rows are filled with this one's values, which they never see."""
                free = jax.tree.unflatten(structure, by_role(lambda x: lax.broadcast(x, (self.num_series,)), params))
                return untwisted(one_series(self.build_model(space.natural(free)), series))

            sd = lambda tree: by_role(lambda x: x[series], [(scale * x).astype(x.dtype) for x in jax.tree.leaves(tree)])
            params = choose(own, shared)
            model, start = riding(model_at, row(params, 0), sd(self.first_sd), sd(self.later_sd))
            params, log_z, failures = _filter(jax.random.fold_in(key, series), model, start, params, size)
            return choose(nothing, params), (choose(params, nothing), log_z, failures)

        turn = lambda leaves: by_role(lambda x: x.swapaxes(0, 1), leaves)
        rows = jnp.arange(self.num_series), turn(choose(leaves, nothing))
        shared, (own, log_z, failures) = lax.scan(through_series, choose(nothing, leaves), rows)
        return jax.tree.unflatten(structure, turn(choose(own, shared))), log_z.sum(), failures.sum()


def _filter(
    key: Array, model: FeynmanKac, start: Callable[..., Any], params: Any, size: int
) -> tuple[Any, Array, Array]:
    """The particles' parameters at the end, equally weighted; log Z; and the number of rows that failed."""
    settings, stream = Settings.checked(model, "systematic"), Stream.start(key)
    traced, particles = (
        trace_model(model, one_row(model.inputs)),
        jax.vmap(start)(stream.keys(Purpose.MOVE, size), params),
    )
    turn = lambda way, state: state._replace(particles=way(state.particles, particle_axes(particles)))

    def revived(state: State) -> tuple[State, Array]:
        """A poor start may be unable to explain some row. The search passes over it, and may yet move on."""
        failed = state.failed_at >= 0
        weights = select(failed, weigh(jnp.zeros_like(state.weights.log)), state.weights)
        return turn(turned, state._replace(weights=weights, failed_at=jnp.full_like(state.failed_at, -1))), failed

    step = lambda state, u: revived(next_step(settings, traced, turn(turned_back, state), u)[0])
    first, first_failed = revived(start_from(settings, traced, stream, particles, row(model.inputs, 0)))
    last, failed = lax.scan(step, first, row(model.inputs, slice(1, None)))
    last, failures = turn(turned_back, last), first_failed + failed.sum(dtype=jnp.int32)
    survivors = systematic(jax.random.fold_in(key, 1), last.log_weights)
    return row(last.particles.params, survivors), jnp.where(failures > 0, -jnp.inf, last.log_z), failures
