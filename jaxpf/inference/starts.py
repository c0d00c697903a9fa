"""The `starts` option, the same in every method: where chains or searches begin, at given points or at draws."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.inference.parameters import Space, check_names
from jaxpf.inference.target import sampler_of
from jaxpf.protocols import Params, PyTree
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.conversion import is_frame
from jaxpf.runtime.trees import array_module, is_traced, repeated

Starts = list[Params] | Params | Callable[[Array], Params] | str | None
"""A list of points; one pytree or DataFrame with a row for each; a function of a key that draws one; or "prior"."""

# No job's own key is this one of the caller's descendants.
_STARTS = 2**31 - 1


def stacked_starts(
    key: Array,
    starts: Starts,
    prior: Any,
    initial: Params,
    count: tuple[str, int],
    convert: Callable[[Params, str], PyTree],
) -> PyTree:
    """The points, with a row for each. With no `starts`, they are all `initial`.

    Args:
        key: The call's own.
        starts: The user's.
        prior: The user's `log_prior`, if the method has one.
        initial: It gives the values that a point leaves out.
        count: The name and the value of the argument that counts the jobs. 1 is its default, which gives way.
        convert: `(point, name)` checks one point, and gives it as the method holds it.
    """
    label, wanted = count[0], check_count(count[1], count[0])
    like = convert(initial, "initial")
    if starts is None:
        return repeated(like, wanted)
    if isinstance(starts, str) and (starts != "prior" or (starts := sampler_of(prior, initial)) is None):
        raise ValueError(
            '"prior" is the only word that starts takes, and that needs a prior of NumPyro distributions. '
            "Otherwise pass a function of a key that draws a point, or a list of points."
        )
    if isinstance(starts, Partial) or (callable(starts) and jax.tree_util.all_leaves([starts])):
        points = [starts(key) for key in jax.random.split(jax.random.fold_in(key, _STARTS), wanted)]
    else:
        is_stacked = isinstance(initial, list) and _has_rows(starts, initial)
        points = starts if isinstance(starts, list) and not is_stacked else _unstacked(starts, initial)
    if not points or wanted not in (1, len(points)):
        raise ValueError(f"starts holds {len(points)} points, and {label} is {wanted}. Leave that out.")
    converted = []
    for k, point in enumerate(points):
        if isinstance(initial, dict) and isinstance(point, Mapping):
            check_names(point, initial, "starts")
            point = initial | {name: _as_leaf(value, initial[name]) for name, value in point.items()}
        converted.append(convert(_as_leaf(point, initial), f"starts[{k}]"))
        if (found := _shapes(converted[-1])) != _shapes(like):
            raise ValueError(f"starts[{k}] has the shapes {found}; like initial, it must have {_shapes(like)}.")
    return jax.tree.map(lambda *x: array_module(x).stack(x), *converted)


def free_starts(
    key: Array,
    starts: Starts,
    prior: Any,
    initial: Params,
    count: tuple[str, int],
    space: Space,
    moving: Callable[[Params], Params] = lambda point: point,
) -> Params:
    """`stacked_starts` as free parameters, from the `moving` part of each. All have the fixed values of `space`."""
    convert = lambda point, name: Space.of(moving(point), space.constraints, name)
    spaces, free = stacked_starts(key, starts, prior, initial, count, convert)
    for name, value in () if isinstance(starts, str) or is_traced((spaces, space)) else space.fixed.items():
        if not all(np.allclose(*pair) for pair in zip(*map(jax.tree.leaves, (spaces.fixed[name], value)), strict=True)):
            warnings.warn(f'{name!r} is "fixed" at its value in initial, not at those in starts.', RuntimeWarning, 3)
    return free


def _as_leaf(value: Params, like: Params) -> Params:
    """A list stands for an array where `initial` has one."""
    return np.asarray(value) if isinstance(value, list) and jax.tree_util.all_leaves([like]) else value


def _has_rows(starts: Params, initial: list[Params]) -> bool:
    is_column = lambda x, like: hasattr(x, "ndim") and x.ndim == np.ndim(like) + 1
    return len(starts) == len(initial) and all(map(is_column, starts, initial))


def _shapes(tree: PyTree) -> dict[str, tuple[int, ...]]:
    return {jax.tree_util.keystr(path): jnp.shape(x) for path, x in jax.tree.leaves_with_path(tree)}


def _unstacked(starts: Params, initial: Params) -> list[Params]:
    starts = {label: list(starts[label]) for label in starts.columns} if is_frame(starts) else starts
    # A list is a column only where `initial` has a leaf.
    leaves = {path for path, _ in jax.tree.leaves_with_path(initial)}
    found, structure = jax.tree.flatten_with_path(starts, lambda path, _: path in leaves, is_leaf_takes_path=True)
    columns = [x for _, x in found]
    lengths = {len(x) if isinstance(x, list) or np.ndim(x) else 0 for x in columns}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "starts must be a list of points like initial, one such pytree with a row for each in front, a function "
            'of a key that draws a point, or "prior".'
        )
    return [jax.tree.unflatten(structure, point) for point in zip(*jax.device_get(columns), strict=True)]
