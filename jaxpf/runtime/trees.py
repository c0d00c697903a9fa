"""Array operations on whole pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def zeros_like_result(fn: Any, *arguments: Any) -> Any:
    """Zeros in place of `fn(*arguments)`, for a loop's state before its first turn."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lambda: fn(*arguments)))


def select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def between(share: Array, old: Any, new: Any) -> Any:
    """This share of the way from `old` to `new`, which a share of one gives exactly."""
    return jax.tree.map(lambda old, new: new + (1 - share) * (old - new), old, new)


def leaves_by_name(tree: Any) -> dict[tuple[str, ...], Any]:
    """The leaves under their paths, in which a dict's key and a field of that name are the same."""
    name = lambda path: tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
    return {name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def arranged_like(tree: Any, like: Any) -> Any:
    """`tree` in the classes of `like`, if their leaves have the same names; otherwise as it is."""
    leaves, wanted = leaves_by_name(tree), leaves_by_name(like)
    if leaves.keys() != wanted.keys():
        return tree
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in wanted])
