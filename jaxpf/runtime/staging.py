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
    # JAX caches a trace by the function's identity, and would not see what it now refers to.
    return _trace(lambda *arguments: _call(*arguments), fn, examples)


def as_cached_data(fn: Callable[..., Any], *examples: Any) -> Partial:
    """`as_data`, but a function is traced only once, and so is compiled only once."""
    return _trace(_call, fn, examples)


def _trace(call: Callable[..., Any], fn: Callable[..., Any], examples: tuple[Any, ...]) -> Partial:
    fn = as_pytree(fn)
    traced, shapes = jax.make_jaxpr(call, return_shape=True)(fn, *examples)
    return Partial(Program(traced.jaxpr, jax.tree.structure(shapes)), (list(traced.consts), jax.tree.leaves(fn)))


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function."""

    jaxpr: Jaxpr
    outputs: Any

    def __call__(self, held: tuple[list[Any], list[Any]], *arguments: Any) -> Any:
        constants, leaves = held
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *leaves, *jax.tree.leaves(arguments))
        return self.outputs.unflatten(flat)


def result_of(program: Partial) -> Any:
    """The shapes and types of what a function from `as_data` returns."""
    traced: Any = program.func
    avals = (variable.aval for variable in traced.jaxpr.outvars)
    return traced.outputs.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)


def one_row(tree: Any) -> Any:
    """The shapes and types of a row of each array."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), tree)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _call(fn: Callable[..., Any], *arguments: Any) -> Any:
    return fn(*arguments)
