"""Calls from a Python loop, in which the same functions meet new arrays each time."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf.runtime.entry import Call
from jaxpf.runtime.modes import callers_modes
from jaxpf.runtime.programs import closure_converted, result_of, shared_program, trace_context
from jaxpf.runtime.references import References


class Repeated:
    """`compiled_afresh(fn)(fixed, changing)` outside any trace, with all that concerns `fixed` worked out once."""

    def __init__(self, fn: Callable[[Any, Any], Any], fixed: Any, changing: Any) -> None:
        leaves, structure = jax.tree.flatten(Call((fixed, changing), _in_one_kernel, (("fn", fn),)))
        self._references, self._context = References(structure), (trace_context(), callers_modes())
        program, constants = shared_program(structure, leaves, (), is_users=False)
        (self._compiled, used), self._outputs = program.pruned, program.outputs
        held = [*constants, *leaves[: len(jax.tree.leaves(fixed))]]
        # A NumPy array may change in place, so only numbers are converted once for all.
        self._held = [jax.device_put(x) if type(x) in (int, float) else x for x in itertools.compress(held, used)]
        self._used = used[len(held) :]

    def is_current(self) -> bool:
        """Whether tracing again would give the same program, for changing arrays of the same types."""
        return self._context == (trace_context(), callers_modes()) and self._references.are_unchanged()

    def __call__(self, changing: Any) -> Any:
        return self._outputs.unflatten(
            self._compiled(*self._held, *itertools.compress(jax.tree.leaves(changing), self._used))
        )


def _in_one_kernel(fixed: Any, changing: Any, *, fn: Callable[[Any, Any], Any]) -> Any:
    """On a CPU, XLA launches a kernel for each operation, but only one for a small loop. This loop has one turn."""
    if jax.default_backend() != "cpu":
        return fn(fixed, changing)
    program = closure_converted(lambda changing: fn(fixed, changing), changing)

    def turn(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        pending, arguments = lax.optimization_barrier((carry[0], changing))
        return ~pending, program(arguments)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), result_of(program))
    return lax.while_loop(lambda carry: carry[0], turn, (lax.optimization_barrier(jnp.ones((), bool)), blank))[1]
