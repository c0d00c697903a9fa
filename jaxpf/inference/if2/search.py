"""Searches for the maximum likelihood by IF2, and the plain filters that judge where they end.

Where a model reads each parameter decides when that is perturbed. One that only the first state depends on, an
initial-value parameter in pomp's words, is perturbed only at the start. That, and which arrays have a row for each
series of a panel, is read from a trace of the model unless the user says.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine import trace_model
from jaxpf.inference.driver import R
from jaxpf.inference.eager import prepared
from jaxpf.inference.evaluation import LogLikelihood, terms_of
from jaxpf.inference.if2.passes import one_pass
from jaxpf.inference.iterative import Iterative, group_size
from jaxpf.inference.parameters import Space, short_names_of
from jaxpf.inference.target import Target
from jaxpf.inference.witness import Witness
from jaxpf.model import FeynmanKac, Model, Panel, check_model, row, untwisted
from jaxpf.panels import one_series
from jaxpf.protocols import Numbers, Params, Particle, PyTree
from jaxpf.randomness.noise import KEY_KIND, noise_type
from jaxpf.replicates import map_in_chunks
from jaxpf.resampling.protocol import Resampler
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_range
from jaxpf.runtime.internal import influences, is_plain_call, numbered, union
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import frozen_pytree, is_traced, one_row, repeated, static
from jaxpf.units import Blocks

Names = str | Sequence[str] | None


class Roles(NamedTuple):
    """Each sequence has an entry for each leaf of the parameters."""

    num_series: int
    is_own: tuple[bool, ...]
    """Whether its rows each belong to one series of a panel, or to one unit of a blocked model."""
    at_start: list[np.ndarray]
    """Whether `initial` reads each element."""
    later: list[np.ndarray]
    """Whether a move or a potential does."""
    num_units: int | None = None
    is_everywhere: tuple[bool, ...] = ()
    """In a blocked model, whether all its elements may reach every unit."""

    def overruled(self, params: Params, initial_only: Names, per_series: Names) -> "Roles":
        """With the user's word, where there is one, in place of the trace's."""
        roles = self
        if initial_only is not None:
            named = _named(params, initial_only, "initial_only")
            is_read = [a | b for a, b in zip(self.at_start, self.later, strict=True)]
            at_start = [read | flags for read, flags in zip(is_read, named, strict=True)]
            later = [read & ~flags for read, flags in zip(is_read, named, strict=True)]
            roles = self._replace(at_start=at_start, later=later)
        if per_series is not None:
            named = _named(params, per_series, "per_series")
            count, rows = (self.num_series, "series") if self.num_units is None else (self.num_units, "units")
            if any(x.any() and not (x.all() and x.shape[:1] == (count,)) for x in named):
                raise ValueError(f"per_series must name whole arrays, with a row for each of {count} {rows}.")
            roles = roles._replace(is_own=tuple(bool(x.any()) for x in named))
        return roles


@own_modes()
def roles_of(build_model: Callable[[Params], Model], params: Params) -> Roles:
    found: list[Blocks | None] = []

    def uses(params: Params) -> PyTree:
        model = build_model(params)
        found.append(getattr(model, "blocks", None))
        # An index that is not a literal stands for any row, and for any series.
        anywhere = jnp.zeros((), int) + 0
        if not isinstance(model, Panel):
            return _outputs(model, anywhere), None, None
        blank = Panel(model.build_series, jax.tree.map(jnp.zeros_like, model.arrays))
        return _outputs(one_series(model, anywhere), anywhere), _outputs(blank[0], anywhere), model.arrays

    (at_start, later), shared, arrays = influences(uses, params)
    bits, reaches = numbered(params), lambda sets: [np.asarray(x & union(sets), bool) for x in bits]
    if (blocks := found[0]) is not None:
        by_unit = tuple(x.shape[:1] == (blocks.num_units,) for x in bits)
        each = [union(row((at_start, later), slice(k, k + 1))) for k in range(blocks.num_units)]
        in_all = functools.reduce(int.__and__, each)
        everywhere = tuple(not union(x) & ~in_all for x in bits)
        return Roles(1, by_unit, reaches(at_start), reaches(later), blocks.num_units, everywhere)
    if arrays is None:
        return Roles(1, (False,) * len(bits), reaches(at_start), reaches(later))
    rows = [union(row(arrays, slice(k, k + 1))) for k in range(len(jax.tree.leaves(arrays)[0]))]

    def is_own(leaf: np.ndarray) -> bool:
        whole = union(leaf)
        if leaf.shape[:1] != (len(rows),) or whole & union(shared):
            return False
        return not any(used & whole & ~union(leaf[k : k + 1]) for k, used in enumerate(rows))

    return Roles(len(rows), tuple(map(is_own, bits)), reaches(at_start), reaches(later))


def _named(params: Params, names: str | Sequence[str], option: str) -> list[np.ndarray]:
    """For each leaf, which of its elements are among `names`, as "rates" and "rates[0]" are for the first rate."""
    known = [name.removeprefix("params.") for name in short_names_of(params)]
    found = np.zeros(len(known), bool)
    for name in [names] if isinstance(names, str) else names:
        if not any(matches := [x == name or x.startswith((f"{name}[", f"{name}.")) for x in known]):
            raise ValueError(f"{option} has {name!r}, which is not among the free parameters, {known}.")
        found |= matches
    leaves = jax.tree.leaves(params)
    parts = np.split(found, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return [flags.reshape(leaf.shape) for flags, leaf in zip(parts, leaves, strict=True)]


def _outputs(model: FeynmanKac, index: Array) -> tuple[Particle, PyTree]:
    """A first state; and a move and a potential, from a state that depends on nothing."""
    check_model(model)
    model, key = untwisted(model), jax.random.key(0, impl=KEY_KIND)
    traced, u = (
        trace_model(model, one_row(model.inputs), takes_blocks=True),
        row(jax.tree.map(jnp.asarray, model.inputs), index),
    )
    blank = lambda like: jnp.zeros(like.shape, like.dtype)
    x = jax.tree.map(blank, traced.initial.result)
    noise = key if model.noise_shape is None else blank(noise_type(model.noise_shape, x))
    return traced.initial(key, u), (traced.transition(noise, x, u), traced.log_potential(None, x, x, u))


# The perturbations fall to the share `cooling` in this many passes, as they do in pomp.
COOLING_PASSES = 50
# Through fewer series than this, an array loses little by being resampled in them all.
MANY_SERIES = 5
# A vector of shared coefficients may have this many entries, and so by chance as many as there are units.
SHORT_VECTOR = 12


class SearchState(NamedTuple):
    """All that searches need to go on, with a row for each. Its fields may change between releases."""

    num_passes: Array
    space: Space
    swarm: Params
    witness: Witness | None = None

    @property
    def iteration(self) -> Array:
        return self.num_passes


class Pass(NamedTuple):
    """The swarm's mean after a pass, the perturbed model's log Z, and how many rows no particle could explain."""

    params: Params
    log_z: Array
    num_failures: Array


@frozen_pytree
class Perturbation:
    """How the swarm is perturbed, at the start and before each observation, and how it is resampled."""

    step_sd: tuple[Params, Params]
    cooling: ArrayLike
    resampler: Resampler
    per_series: tuple[bool, ...] = static()

    @classmethod
    def of(
        cls,
        target: Target,
        free: Params,
        step_sd: Params,
        cooling: ArrayLike,
        resampler: ResamplerLike | None,
        *told: Names,
    ) -> tuple["Perturbation", Roles]:
        """`told` are the user's `initial_only` and `per_series`."""
        check_range(cooling, "cooling", 0, 1)
        sizes, structure = jax.tree.flatten(target.space.per_free(step_sd, free, "step_sd"))
        if not is_traced(step_sd) and not all(
            np.all((np.asarray(x) >= 0) & np.isfinite(x)) for x in jax.tree.leaves(step_sd)
        ):
            raise ValueError(f"step_sd is {step_sd}; it must be finite, and not negative. Try 0.02.")
        roles = roles_of(target.model, free).overruled(free, *told) if sizes else Roles(1, (), [], [])
        if told[1] is None:
            (_warn_of_lost_ownership if roles.num_units is None else _warn_of_doubtful_units)(free, roles)
        sizes = jax.device_get(sizes)
        first = [sd * (a | b) for sd, a, b in zip(sizes, roles.at_start, roles.later, strict=True)]
        later = [sd * flags for sd, flags in zip(sizes, roles.later, strict=True)]
        sds = jax.tree.unflatten(structure, first), jax.tree.unflatten(structure, later)
        return cls(sds, cooling, as_resampler("systematic" if resampler is None else resampler), roles.is_own), roles

    def scattered(self, key: Array, free: Params, sd: Params, count: int) -> Params:
        """`free` itself, and then normal draws about it. What is never perturbed stays where it is."""
        if count == 1:
            return repeated(free, 1)
        (position, unravel), moves = ravel_pytree(free), ravel_pytree(self.step_sd[0])[0] > 0
        normals = jax.random.normal(key, (count, position.size), position.dtype).at[0].set(0)
        return jax.vmap(unravel)(position + moves * ravel_pytree(sd)[0] * normals)


@frozen_pytree
class Search(Iterative[R]):
    """Each of `starts` is a space, which holds that search's fixed values, and a point in it."""

    perturbation: Perturbation
    judge_key: Array
    num_replicates: int = static(compare=False)
    prepared_step: Partial | None = dataclasses.field(default=None, compare=False, kw_only=True)
    """`step` as a program that serves many numbers of rows, in the place of the target's model."""

    unit, same = "passes", "parameters, constraints, starts, num_particles and precision"

    @property
    def position(self) -> Params:
        return super().position[1]

    @functools.cached_property
    def for_compiling(self) -> Self:
        if not is_plain_call():
            return self
        examples = self.key, jax.eval_shape(self.first_state, one_row(self.starts))
        step = prepared(functools.partial(self._pass, is_padded=self.target.num_series == 1), *examples)
        target = dataclasses.replace(self.target, build_model=None)  # type: ignore[arg-type]
        return dataclasses.replace(self, target=target, prepared_step=step)

    def first_state(self, start: tuple[Space, Params]) -> SearchState:
        return SearchState(jnp.int32(0), start[0], repeated(start[1], self.target.num_particles))

    def start(self, earlier: R | SearchState | None) -> SearchState:
        state = super().start(earlier)
        fixed = [jax.tree.leaves(x.space) for x in (state, self.fresh)]
        if not is_traced(fixed) and not all(map(np.allclose, *fixed)):
            raise ValueError("resume was run with other fixed values, or other values to profile. Give the same ones.")
        return state

    def step(self, key: Array, state: SearchState) -> tuple[SearchState, Pass | None]:
        return self._pass(key, state, is_padded=False) if self.prepared_step is None else self.prepared_step(key, state)

    def _pass(self, key: Array, state: SearchState, is_padded: bool) -> tuple[SearchState, Pass | None]:
        later, how = state._replace(num_passes=state.num_passes + 1), self.perturbation
        if not jax.tree.leaves(state.swarm):
            return later, None
        scale = jnp.asarray(how.cooling) ** (state.num_passes / COOLING_PASSES)
        sds = jax.tree.map(lambda sd: (scale * sd).astype(sd.dtype), how.step_sd)
        target = dataclasses.replace(self.target, space=state.space, resampler=how.resampler)
        key = jax.random.fold_in(key, state.num_passes)
        swarm, *rest = one_pass(key, target, state.swarm, sds, how.per_series, is_padded)
        return later._replace(swarm=swarm), Pass(mean_of(state.space, swarm), *rest)

    def judge(self, ends: Params, group: int) -> tuple[LogLikelihood, Array, LogLikelihood]:
        """The likelihood at each end; the best of each `group` of them in turn; and a fresh estimate at those best.

        The highest of several noisy estimates is too high, so it is not reported as that point's own.
        """
        # The ends are natural parameters, and one size of chunk lets one program serve.
        target, is_plain = dataclasses.replace(self.target, space=Space()), is_plain_call()
        terms_at = lambda job: terms_of(target.filter(job[0], target.model(job[1]), is_padded=is_plain))
        one = prepared(terms_at, (self.judge_key, one_row(ends)))
        size, xp = group_size(self.num_jobs * self.num_replicates), np if is_plain else jnp

        def evaluate(key: Array, points: Numbers) -> LogLikelihood:
            chosen = xp.repeat(points, self.num_replicates)
            terms = map_in_chunks(one, (jax.random.split(key, chosen.size), row(ends, chosen)), size)
            return jax.vmap(LogLikelihood.of)(terms.reshape(points.size, self.num_replicates, *terms.shape[1:]))

        first_key, second_key = jax.random.split(self.judge_key)
        each = evaluate(first_key, np.arange(self.num_jobs))
        best = xp.nan_to_num(each.log_z, nan=-np.inf).reshape(-1, group).argmax(axis=1)
        best += np.arange(0, self.num_jobs, group)
        return each, best, each if group == 1 else evaluate(second_key, best)


def filter_options(size: int, resampler: ResamplerLike | None, ess_threshold: ArrayLike | None, quasi: bool) -> Any:
    """Those of the plain filters, for `Target`."""
    options = {"num_particles": check_count(size, "num_particles", 2), "ess_threshold": ess_threshold, "quasi": quasi}
    return options if resampler is None else options | {"resampler": resampler}


def mean_of(space: Space, swarm: Params) -> Params:
    """As natural parameters. Offsets are averaged, so that one which is never perturbed keeps its value exactly."""
    return space.natural(jax.tree.map(lambda x: x[0] + (x - x[0]).mean(axis=0), swarm))


def _warn_of_lost_ownership(free: Params, roles: Roles) -> None:
    for (path, leaf), is_own in zip(jax.tree.leaves_with_path(free), roles.is_own, strict=True):
        if not is_own and roles.num_series >= MANY_SERIES and leaf.size >= roles.num_series - 1:
            warnings.warn(
                f"params{jax.tree_util.keystr(path)} is searched as if all the series shared it. If it has a row for "
                "each, the search will fall far short: name it in per_series.",
                RuntimeWarning,
                stacklevel=1,
            )


def _warn_of_doubtful_units(free: Params, roles: Roles) -> None:
    count, leaves = roles.num_units or 0, jax.tree.leaves_with_path(free)
    for (path, leaf), is_own, is_everywhere in zip(leaves, roles.is_own, roles.is_everywhere, strict=True):
        if is_own and is_everywhere and count <= SHORT_VECTOR:
            doubt = f"as if each of the {count} units had a row of it. To say so, or that it is shared, list the units'"
        elif not is_own and count >= MANY_SERIES and count in leaf.shape:
            doubt = "as if the units shared it. If not, put them on its first axis. If so, list the units'"
        else:
            continue
        message = f"params{jax.tree_util.keystr(path)} is searched {doubt} own arrays in per_series."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
