"""Many searches at once, spread over the devices, and the plain filters that judge where they end."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxpf.filter import particle_filter
from jaxpf.inference.constraints import Space, check_names
from jaxpf.inference.evaluation import LogLikelihood, terms_of
from jaxpf.inference.if2.passes import Pass, Search
from jaxpf.inference.if2.roles import Roles, roles_of
from jaxpf.model import Model, row
from jaxpf.replicates import Progress
from jaxpf.runtime.arguments import check_range
from jaxpf.runtime.conversion import as_numbers, is_frame
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.staging import as_pytree, is_traced

# Through fewer series than this, an array loses little by being resampled in them all.
MANY_SERIES = 5


class SearchState(NamedTuple):
    """All that searches need to go on, with a row for each. Its fields may change between releases."""

    num_passes: Array
    space: Space
    swarm: Any


def plan(build_model: Any, space: Space, free: Any, step_sd: Any, cooling: Any) -> tuple[Search, Roles]:
    """For searches in this space, or in one with other fixed values."""
    if not callable(build_model):
        raise TypeError(f"build_model is a {type(build_model).__name__}; it must be a function, params -> model.")
    check_range(cooling, "cooling", 0, 1)
    sizes, structure = jax.tree.flatten(space.per_free(step_sd, free, "step_sd"))
    if not is_traced(step_sd) and not all(
        np.all((np.asarray(x) >= 0) & np.isfinite(x)) for x in jax.tree.leaves(step_sd)
    ):
        raise ValueError(f"step_sd is {step_sd}; it must be finite, and not negative. Try 0.02.")
    roles = roles_of(space.on_free(build_model), free)
    _warn_of_lost_ownership(free, roles)
    first = [sd * (a | b) for sd, a, b in zip(sizes, roles.at_start, roles.later, strict=True)]
    later = [sd * flags for sd, flags in zip(sizes, roles.later, strict=True)]
    first_sd, later_sd = (jax.tree.unflatten(structure, sd) for sd in (first, later))
    return Search(as_pytree(build_model), first_sd, later_sd, cooling, roles.num_series, roles.is_own), roles


def _warn_of_lost_ownership(free: Any, roles: Roles) -> None:
    for (path, leaf), is_own in zip(jax.tree.leaves_with_path(free), roles.is_own, strict=True):
        if not is_own and roles.num_series >= MANY_SERIES and leaf.size >= roles.num_series - 1:
            warnings.warn(
                f"params{jax.tree_util.keystr(path)} is searched as if all the series shared it. If it has a row for "
                "each, the search will fall far short: pass it to panel as one of the arrays, whole and in order.",
                RuntimeWarning,
                stacklevel=1,
            )


def with_starts(initial: Any, starts: Any) -> Any:
    """The parameters with a row for each start. Those that `starts` leaves out are `initial`'s."""
    starts = {label: starts[label] for label in starts.columns} if is_frame(starts) else starts
    if isinstance(starts, list) and starts and all(isinstance(start, Mapping) for start in starts):
        starts = jax.tree.map(lambda *values: np.stack(values), *map(dict, starts))
    as_array = lambda x: x if is_traced(x) else as_numbers(x, "starts")
    is_table = lambda node: isinstance(node, list) and not isinstance(initial, list)
    starts = jax.tree.map(as_array, starts, is_leaf=is_table)
    count = next((len(x) for x in jax.tree.leaves(starts) if x.ndim), 0)
    if isinstance(starts, Mapping):
        check_names(starts, initial, "starts")
        starts = repeated(initial, count) | dict(starts)
    shapes = lambda tree: jax.tree.map(lambda x: list(x.shape), tree)
    if not count or shapes(starts) != shapes(repeated(initial, count)):
        raise ValueError(f"starts has shapes {shapes(starts)}; it must be like initial, with a row for each start.")
    return starts


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jax.lax.broadcast(x, (count,)), tree)


def scattered(key: Array, search: Search, free: Any, sd: Any, count: int) -> Any:
    """`free` itself, and then normal draws about it. What the search never perturbs stays where it is."""
    (position, unravel), moves = ravel_pytree(free), ravel_pytree(search.first_sd)[0] > 0
    normals = jax.random.normal(key, (count, position.size), position.dtype).at[0].set(0)
    return jax.vmap(unravel)(position + moves * ravel_pytree(sd)[0] * normals)


def begin(spaces: Space, starts: Any, count: int, size: int) -> SearchState:
    swarm = jax.tree.map(lambda x: jnp.broadcast_to(x[:, None], (count, size, *x.shape[1:])), starts)
    return SearchState(jnp.zeros(count, jnp.int32), spaces, swarm)


def advance(
    key: Array, search: Search, state: SearchState, num_passes: int, size: int, progress: Progress | None
) -> tuple[SearchState, Pass]:
    """The state after these passes, and their record, with axes (search, pass) in front."""
    keys, records = jax.random.split(key, len(state.num_passes)), []
    chunk = num_passes if progress is None or is_traced((keys, search, state)) else 1
    run = Partial(functools.partial(_run, count=chunk, size=size), search)
    for _ in range(num_passes // chunk):
        swarm, record = jax.block_until_ready(map_on_devices(run, (keys, state)))
        state = SearchState(state.num_passes + chunk, state.space, swarm)
        records.append(record)
        if progress is not None and chunk == 1:
            progress(1)
    join = jnp.concatenate if is_traced(records) else lambda parts, axis: jnp.asarray(np.concatenate(parts, axis))
    return state, jax.tree.map(lambda *parts: join(parts, 1), *records)


def judge(
    key: Array, build_model: Callable[[Any], Model], ends: Any, group: int, num_replicates: int, size: int
) -> tuple[LogLikelihood, Array, LogLikelihood]:
    """The likelihood at each end; the best of each `group` of them in turn; and a fresh estimate at those best.

    The highest of several noisy estimates is too high, so it is not reported as that point's own.
    """
    count = len(jax.tree.leaves(ends)[0])
    one = lambda job: terms_of(particle_filter(job[0], build_model(job[1]), size))

    def evaluate(key: Array, points: Array) -> LogLikelihood:
        # Fewer points are padded to as many, so that one program serves.
        chosen = jnp.repeat(jnp.resize(points, (count,)), num_replicates)
        terms = map_on_devices(
            one, (jax.random.split(key, chosen.size), row(ends, chosen)), None, points.size * num_replicates
        )
        return jax.vmap(LogLikelihood.of)(terms.reshape(count, num_replicates, *terms.shape[1:])[: points.size])

    first_key, second_key = jax.random.split(key)
    each = evaluate(first_key, jnp.arange(count))
    best = jnp.arange(0, count, group) + jnp.nan_to_num(each.log_z, nan=-jnp.inf).reshape(-1, group).argmax(axis=1)
    return each, best, each if group == 1 else evaluate(second_key, best)


def _run(search: Search, job: tuple[Array, SearchState], *, count: int, size: int) -> tuple[Any, Pass]:
    key, state = job
    return search.run(state.num_passes, (key, state.space, state.swarm), count=count, size=size)
