"""Particle Gibbs (Andrieu, Doucet and Holenstein, 2010).

It alternates the user's draw of the parameters given the path with a conditional filter's draw of the path.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.inference.conditional import ConditionalResult, conditional_filter
from jaxpf.inference.mcmc.chains import C, Chains
from jaxpf.inference.mcmc.steered import trace_path
from jaxpf.inference.target import call_users
from jaxpf.inference.witness import Probe, Witness
from jaxpf.models.kalman_states import KalmanState
from jaxpf.protocols import Params, Path, PyTree
from jaxpf.randomness.noise import KEY_KIND
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.trees import frozen_pytree, select, static, zeros_like_result


class GibbsState(NamedTuple):
    """All that a chain needs to go on. Its fields may change between releases."""

    iteration: Array
    """How many iterations are done, or −1 before the first path has been drawn."""
    params: Params
    path: Path
    has_path: Array
    bad_start: Array
    num_changes: Array
    """How often the state of each step has changed."""
    num_failures: Array
    first_failure: ConditionalResult
    """Without its path."""
    witness: Witness | None = None


class Update(Protocol):
    """A draw of the parameters given the path and the data, or any Markov step that leaves that law invariant."""

    def __call__(self, key: Array, params: Params, path: Path, /) -> Params: ...


@frozen_pytree
class Gibbs(Chains[C]):
    """The chains of `particle_gibbs`, whose arguments its fields are."""

    update: Update = dataclasses.field(compare=False)
    initial: Params
    scheme: str = static()
    backward_sampling: bool = static()

    name, same = "particle_gibbs", "parameters, num_chains and precision"

    @property
    def probe(self) -> Probe:
        """The prior enters only through `update`."""
        return Partial(_probe, self.update)

    def first_state(self, params: Params) -> GibbsState:
        # A start such as 1 takes the type of its first update.
        updated = jax.eval_shape(lambda: self._updated(jax.random.key(0), self.initial, self._blank_path(self.initial)))
        params = jax.tree.map(lambda x, *like: x.astype(jnp.result_type(*like)), params, self.initial, updated)
        path, zero, no = self._blank_path(params), jnp.int32(0), jnp.zeros((), bool)
        num_changes = jnp.zeros(len(jax.tree.leaves(path)[0]), jnp.int32)
        return GibbsState(zero - 1, params, path, no, no, num_changes, zero, ConditionalResult(None, zero - 1, zero))

    def step(self, key: Array, state: GibbsState) -> tuple[GibbsState, PyTree]:
        """The parameters given the path, then the path given the parameters. An ordinary filter gives the first."""
        update_key, path_key = jax.random.split(jax.random.fold_in(key, state.iteration + 1))

        def find_path() -> GibbsState:
            path, found = self._unconditional_path(path_key, state.params)
            return state._replace(path=path, has_path=found, bad_start=state.bad_start | ~found)

        def update_both() -> GibbsState:
            updated = self._updated(update_key, state.params, state.path)
            params = jax.tree.map(lambda x, like: x.astype(like.dtype), updated, state.params)
            options: dict[str, Any] = {"resampler": self.scheme, "backward_sampling": self.backward_sampling}
            model: Any = self.target.model(params)
            run = conditional_filter(path_key, model, state.path, self.target.num_particles, **options)
            failed = run.failed_at >= 0
            path = select(failed, state.path, run.path)
            return state._replace(
                params=params,
                path=path,
                num_changes=state.num_changes + _differs(path, state.path),
                num_failures=state.num_failures + failed,
                first_failure=select(state.num_failures > 0, state.first_failure, dataclasses.replace(run, path=None)),
            )

        new = lax.cond(state.has_path, update_both, find_path)._replace(iteration=state.iteration + 1)
        return new, (new.params, new.has_path, new.path if self.keep_paths else None)

    def start_problem(self, state: GibbsState) -> str | None:
        return no_first_path(state)

    def _unconditional_path(self, key: Array, params: Params) -> tuple[Path, Array]:
        filter_key, path_key = jax.random.split(key)
        run = self.target.run(filter_key, params, keep_history=True)
        return trace_path(path_key, run), run.failed_at < 0

    def _blank_path(self, params: Params) -> Path:
        return zeros_like_result(self._unconditional_path, jax.random.key(0), params)[0]

    def _updated(self, key: Array, params: Params, path: Path) -> Params:
        updated = jax.tree.map(jnp.asarray, call_users(self.update, key, params, path))
        before, after = (jax.tree.map(lambda x: list(jnp.shape(x)), tree) for tree in (params, updated))
        if jax.tree.flatten(before) != jax.tree.flatten(after):
            raise ValueError(
                f"update turned parameters of shape {before} into ones of shape {after}; "
                "it must return a pytree like initial."
            )
        return updated


def _probe(update: Update, params: Params, path: Path) -> Params:
    return update(jax.random.key(0, impl=KEY_KIND), params, path)


def no_first_path(state: GibbsState) -> str | None:
    """Why some chain of this batch began badly, if one did."""
    bad_start, has_path = (x.ravel() for x in on_host(state.bad_start, state.has_path))
    if not bad_start.any():
        return None
    chain = int((bad_start * (2 - has_path)).argmax())
    return (
        f"Chain {chain} {'started' if has_path[chain] else 'started and stayed'} where the filter fails, with no path. "
        "Choose another initial value or more particles; particle_filter(key, build_model(initial), n).check() names "
        "the step that fails."
    )


def _differs(path: Path, other: Path) -> Array:
    """For each step, whether its state differs. Kalman moments follow the parameters, and so show no mixing."""
    path, other = (x.sampled if isinstance(x, KalmanState) else x for x in (path, other))
    flags = jax.tree.map(lambda x, y: (x != y).any(axis=range(1, x.ndim)), path, other)
    return jnp.stack(jax.tree.leaves(flags)).any(axis=0)
