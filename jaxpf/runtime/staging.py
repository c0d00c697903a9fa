"""Functions as pytrees, so that what they hold enters a compiled program as data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr
from jax.tree_util import Partial


def as_pytree(fn: Any) -> Any:
    """`fn` in a form that `jit` accepts: plain functions, alone or inside a pytree, become part of its structure."""
    return jax.tree.map(lambda leaf: Partial(leaf) if callable(leaf) else leaf, fn)


def as_data(fn: Callable[..., Any], *examples: Any) -> Partial:
    """`fn`, for arguments like `examples`, with every array that it closes over turned into a leaf."""
    fn = as_pytree(fn)
    traced, shapes = jax.make_jaxpr(_call, return_shape=True)(fn, *examples)
    return Partial(Program(traced.jaxpr, jax.tree.structure(shapes)), (list(traced.consts), jax.tree.leaves(fn)))


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function. JAX caches traces, so the same function gives an equal `Program` and is compiled once."""

    jaxpr: Jaxpr
    outputs: Any

    def __call__(self, held: tuple[list[Any], list[Any]], *arguments: Any) -> Any:
        constants, leaves = held
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *leaves, *jax.tree.leaves(arguments))
        return self.outputs.unflatten(flat)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _call(fn: Callable[..., Any], *arguments: Any) -> Any:
    return fn(*arguments)
