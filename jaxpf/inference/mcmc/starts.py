"""Where chains that start apart begin: at given points, or at draws."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpf.runtime.arguments import check_count, check_key

# No chain's own key is this one of the caller's descendants.
_STARTS = 2**31 - 1


def starting_points(
    key: Array, starts: Any, prior: Any, initial: Any, num_chains: int, convert: Callable[[Any, str], Any]
) -> tuple[Any, int]:
    """The points, stacked, or None if all chains start at `initial`; and the number of chains.

    `convert(point, name)` checks one point, and gives it as the sampler holds it.
    """
    num_chains = check_count(num_chains, "num_chains")
    if starts is None:
        return None, num_chains
    if isinstance(starts, str):
        starts = _draw_of(prior, initial, starts)
    if isinstance(starts, Partial) or (callable(starts) and jax.tree_util.all_leaves([starts])):
        points = [starts(key) for key in jax.random.split(jax.random.fold_in(check_key(key), _STARTS), num_chains)]
    else:
        points = starts if isinstance(starts, list) else _unstacked(starts)
    if not points or num_chains not in (1, len(points)):
        raise ValueError(f"starts holds {len(points)} points, and num_chains is {num_chains}. Give one for each chain.")
    like, converted = convert(initial, "initial"), []
    for chain, point in enumerate(points):
        point = {**initial, **point} if isinstance(initial, dict) and isinstance(point, Mapping) else point
        converted.append(convert(point, f"starts[{chain}]"))
        if (found := _shapes(converted[-1])) != _shapes(like):
            raise ValueError(f"starts[{chain}] has the shapes {found}; like initial, it must have {_shapes(like)}.")
    return jax.tree.map(lambda *x: jnp.stack(x), *converted), len(points)


def _shapes(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): jnp.shape(x) for path, x in jax.tree.leaves_with_path(tree)}


def _unstacked(starts: Any) -> list[Any]:
    if hasattr(starts, "iterrows"):
        return [dict(point) for _, point in starts.iterrows()]
    is_column = lambda x: isinstance(x, list) and isinstance(starts, Mapping)
    columns, structure = jax.tree.flatten(starts, is_leaf=is_column)
    lengths = {len(x) if is_column(x) or jnp.ndim(x) else 0 for x in columns}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "starts must be a list of points like initial, one such pytree with an axis of chains in front, a "
            'function of a key that draws a point, or "prior".'
        )
    return [jax.tree.unflatten(structure, point) for point in zip(*columns, strict=True)]


def _draw_of(prior: Any, initial: Any, word: str) -> Callable[[Array], Any]:
    laws: Any = prior if isinstance(prior, Mapping) else {None: prior}
    if word != "prior" or not all(hasattr(law, "sample") for law in laws.values()):
        raise ValueError(
            f'starts is {word!r}. "prior" is the only word that it takes, and that needs a prior of NumPyro '
            "distributions. Otherwise pass a function of a key that draws a point, or a list of points."
        )

    def one(key: Array, name: Any) -> Array:
        law, shape = laws[name], jnp.shape(initial if name is None else initial[name])
        try:
            return law.expand(shape[: len(shape) - len(law.event_shape)]).sample(key)
        except NotImplementedError:
            raise ValueError(f'The prior {type(law).__name__} has no draws for starts="prior". Give points.') from None

    if not isinstance(prior, Mapping):
        return lambda key: one(key, None)
    return lambda key: {name: one(jax.random.fold_in(key, k), name) for k, name in enumerate(sorted(laws))}
