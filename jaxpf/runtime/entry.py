"""The way from a public function into compiled code.

`jax.jit` reads a function once, and then answers from its cache even if a global or an attribute has changed. The
decorator here takes its place wherever an argument may hold a user's function.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal import run_compiled
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import frozen_pytree, static

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled_afresh(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for arguments that hold a user's functions. Those given by keyword are static.

    Each call sees what the functions refer to now, and calls that trace to the same program share one compile.
    """

    @functools.wraps(fn)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if jax.config.jax_disable_jit:
            with own_modes():
                return fn(*arguments, **options)
        return run_compiled(_Call(arguments, fn, tuple(options.items())))

    return call


@compiled_afresh
def call_compiled(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, compiled. Programs from `as_data`, and functions of ours that apply them, are traced once."""
    return fn(*arguments)


@frozen_pytree
class _Call:
    """A function with its arguments, as one pytree."""

    arguments: tuple[PyTree, ...]
    fn: Callable[..., PyTree] = static()
    options: tuple[tuple[str, object], ...] = static()

    def __call__(self) -> PyTree:
        return self.fn(*self.arguments, **dict(self.options))
