"""What passes into a traced function: functions as pytrees, and the shapes and types of arrays."""

import jax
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
