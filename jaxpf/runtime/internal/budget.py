"""A limit on the compiled code that jaxpf keeps in memory.

JAX keeps thousands of programs for each function under `jit`. A filter takes over 100 of the 65,530 memory maps that
Linux allows a process, and LLVM aborts the process when they run out. So once the programs reach a budget they are all
dropped, and those still in use are compiled again. The caches of a user's own functions are left alone.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxpf.runtime.internal.jaxprs import bare, operations

Function = TypeVar("Function", bound=Callable[..., Any])

# The budget, in operations: about 80 plain filters, or 800 MB.
# Each program counts as OVERHEAD more than it has.
MAX_OPERATIONS, OVERHEAD = 200_000, 200
# The most that one counts as. A method whose own programs overran the budget would compile them for every chunk.
LARGEST = 12_000

_on_release: list[Callable[[], None]] = []
_spent = 0


def limited_jit(fn: Function, **options: Any) -> Function:
    """`jax.jit` for a function that is compiled for every model, or for every size that a user may choose."""
    is_new = False

    @functools.cache
    def jitted() -> Any:
        # JAX frees what it compiled for a function when the function itself is freed.
        @functools.wraps(fn)
        def noting_trace(*arguments: Any, **named: Any) -> Any:
            nonlocal is_new
            result, is_new = fn(*arguments, **named), True
            return result

        return jax.jit(noting_trace, **options)

    @functools.wraps(fn)
    def call(*arguments: Any, **named: Any) -> Any:
        nonlocal is_new
        result = (used := jitted())(*arguments, **named)
        if is_new and not jax.config.jax_disable_jit:
            _spend(OVERHEAD + sum(1 for _ in operations(bare(used.trace(*arguments, **named).jaxpr))))
        is_new = False
        return result

    on_release(jitted.cache_clear)
    return cast(Function, call)


def on_release(forget: Callable[[], None]) -> None:
    """Has `forget` called whenever the programs are dropped."""
    _on_release.append(forget)


def forget_programs() -> None:
    """Drops jaxpf's programs, as `jax.clear_caches` drops all that JAX holds."""
    global _spent
    _spent = 0
    for forget in _on_release:
        forget()


def _spend(size: int) -> None:
    global _spent
    _spent += min(size, LARGEST)
    if _spent > MAX_OPERATIONS:
        forget_programs()
