"""The way from a public function into compiled code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from jaxpf.runtime.internal.programs import shared_program
from jaxpf.runtime.internal.varying import call_on_callers_mesh
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.sharding import on_mesh_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled_afresh(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for arguments that hold a user's functions. Those given by keyword are static.

    Each call sees what the functions refer to now, and calls that trace to the same program share one compile.
    """

    @functools.wraps(fn)
    def call(*arguments: Any, **options: Any) -> Any:
        if jax.config.jax_disable_jit:
            with own_modes():
                return fn(*arguments, **options)
        leaves, structure = jax.tree.flatten(Call(arguments, fn, tuple(options.items())))
        with on_mesh_of(leaves):
            program, constants = shared_program(structure, leaves, (), is_users=False)
            return program.outputs.unflatten(call_on_callers_mesh(program.compiled, [*constants, *leaves]))

    return call


@compiled_afresh
def call_compiled(fn: Callable[..., Any], *arguments: Any) -> Any:
    return fn(*arguments)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Call:
    """A function with its arguments, as one pytree."""

    arguments: tuple[Any, ...]
    fn: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    options: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    def __call__(self) -> Any:
        return self.fn(*self.arguments, **dict(self.options))
