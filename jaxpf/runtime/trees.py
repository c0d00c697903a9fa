"""Pytrees, the nested arrays that JAX's transformations take.

Here functions and dataclasses become pytrees, and array operations and questions of shape apply to whole ones.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.protocols import PyTree


def as_pytree(fn: PyTree) -> PyTree:
    """`fn` in a form that `jit` accepts: plain functions, alone or inside a pytree, become part of its structure.

    A module is not copied, so a model that holds it sees it change in place, as when an optimiser updates it.
    """
    if not any(map(callable, jax.tree.leaves(fn))):
        return fn
    if jax.tree_util.all_leaves([fn]):
        return Partial(fn)
    if callable(fn) and type(fn).__setattr__ is object.__setattr__ and not isinstance(fn, Partial | tuple):
        return _MutableModule(fn)
    return jax.tree.map(as_pytree, fn, is_leaf=lambda node: node is not fn)


def with_static_functions(tree: PyTree) -> PyTree:
    """A copy of `tree` as it is now, in the form that `as_pytree` gives."""
    return jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, tree)


@jax.tree_util.register_pytree_node_class
class _MutableModule:
    """A module that has plain functions among its leaves, and that is read anew each time that it is flattened."""

    def __init__(self, module: PyTree) -> None:
        self.module = module

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.module(*arguments)

    def tree_flatten(self) -> tuple[list[PyTree], None]:
        return [with_static_functions(self.module)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list[PyTree]) -> "_MutableModule":
        return cls(*children)


def type_of(x: ArrayLike | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The shape and type of an array or a number, whatever devices it is on."""
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def one_row(tree: PyTree) -> PyTree:
    """The shapes and types of a row of each array."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], type_of(x).dtype), tree)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


Record = TypeVar("Record")


def static(**options: Any) -> Any:
    """A field that is part of a pytree's structure, and so is known while tracing."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def frozen_pytree(cls: type[Record]) -> type[Record]:
    """A frozen dataclass that JAX's transformations can pass through. It keeps any printing that it inherits."""
    needs_repr = not any("__repr__" in vars(base) for base in cls.__mro__[:-1])
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=needs_repr)(cls))


def array_module(tree: PyTree) -> Any:
    """NumPy, unless `tree` is traced. Outside `jit`, JAX would compile each operation for each new shape."""
    return jnp if is_traced(tree) else np


def repeated(tree: PyTree, count: int) -> PyTree:
    """`count` copies of each array, on a new first axis."""
    return jax.tree.map(lambda x: array_module(x).broadcast_to(x, (count, *jnp.shape(x))), tree)


def joined(parts: Sequence[PyTree], axis: int = 0) -> PyTree:
    """The parts end to end, in the classes of the last."""
    parts = [arranged_like(part, parts[-1]) for part in parts]
    return jax.tree.map(lambda *arrays: array_module(arrays).concatenate(arrays, axis), *parts)


def zeros_like_result(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Zeros in place of `fn(*arguments)`, for a loop's state before its first turn."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lambda: fn(*arguments)))


def select(condition: ArrayLike, first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def between(share: Array, old: PyTree, new: PyTree) -> PyTree:
    """This share of the way from `old` to `new`, which a share of one gives exactly."""
    return jax.tree.map(lambda old, new: new + (1 - share) * (old - new), old, new)


def leaves_by_name(tree: PyTree) -> dict[tuple[str, ...], Array]:
    """The leaves under their paths, in which a dict's key and a field of that name are the same."""
    name = lambda path: tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
    return {name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def arranged_like(tree: PyTree, like: PyTree) -> PyTree:
    """`tree` in the classes of `like`, if their leaves have the same names; otherwise as it is."""
    leaves, wanted = leaves_by_name(tree), leaves_by_name(like)
    if leaves.keys() != wanted.keys():
        return tree
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in wanted])


def layout(tree: PyTree, num_leading: int = 0) -> object:
    """The structure, types and shapes, apart from any leading axes."""
    return jax.tree.structure(tree), [(x.shape[num_leading:], x.dtype) for x in jax.tree.leaves(tree)]


def key_bits(x: Any) -> Any:
    """PRNG keys as plain integers. Any other value is returned as it is."""
    return jax.random.key_data(x) if isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
