"""Small programs, and loops and branches that Python runs whenever it can.

Outside `jit`, a method whose control flow stays in Python compiles its filter once, can change N, and heeds Ctrl-C.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.protocols import PyTree
from jaxpf.runtime.devices import trace_job
from jaxpf.runtime.internal import hoisted, is_plain_call, limited_jit
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.platforms import on_accelerator
from jaxpf.runtime.trees import as_pytree, is_traced, type_of

Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])


def repeat(goes_on: Callable[[Carry], ArrayLike], turn: Callable[[Carry], Carry], carry: Carry) -> Carry:
    while not is_traced((flag := goes_on(carry), carry)):
        if not flag:
            return carry
        carry = turn(carry)
    return lax.while_loop(goes_on, turn, carry)


def choose(flag: ArrayLike, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    if is_traced(flag):
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def quick_jit(fn: Function, **options: Any) -> Function:
    """`jax.jit` for the work between filters, which would take far longer to optimise than it ever runs."""
    nested = limited_jit(fn, **options)
    alone = limited_jit(fn, compiler_options={"xla_backend_optimization_level": 0}, **options)
    # Only a whole program can have options, and XLA has no such level for a GPU.
    is_alone = lambda: is_plain_call() and not on_accelerator()
    call: Any = lambda *arguments: (alone if is_alone() else nested)(*arguments)
    return functools.wraps(fn)(call)  # type: ignore[return-value]


def call_once(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The same, for a function that refers to a user's."""
    return call_quickly(traced(fn, *arguments), *arguments)


def traced(fn: Callable[..., PyTree], *examples: PyTree) -> Partial:
    """One of our functions that refers to a user's, as a program. JAX's checking modes are for the user's alone."""
    return trace_job(Partial(_in_own_modes, as_pytree(fn)), *jax.tree.map(type_of, examples))


def prepared(fn: Callable[..., PyTree], *examples: PyTree) -> Partial:
    """`traced`, for a function that builds a model. Outside `jit` its data are laid out now, apart from the program."""
    program = traced(fn, *examples)
    return hoisted(program, *jax.tree.map(type_of, examples)) if is_plain_call() else program


@own_modes()
def _in_own_modes(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return fn(*arguments)


def call(program: Partial, *arguments: PyTree) -> PyTree:
    return program(*arguments)


call_quickly = quick_jit(call)
