"""Small helpers for what passes into a traced function."""

from typing import Any

import jax
from jax.tree_util import Partial


def as_pytree(fn: Any) -> Any:
    """`fn` in a form that `jit` accepts: plain functions, alone or inside a pytree, become part of its structure."""
    return jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, fn)


def type_of(x: Any) -> jax.ShapeDtypeStruct:
    """The shape and type of an array or a number, whatever devices it is on."""
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def one_row(tree: Any) -> Any:
    """The shapes and types of a row of each array."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], type_of(x).dtype), tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
