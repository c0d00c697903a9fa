"""Loops over a model's first rows, whose number may be traced. SMC² twists only the rows that it has seen."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.model import row
from jaxpf.runtime.staging import one_row


def scan_first(
    count: Array | None, fn: Callable[..., Any], carry: Any, rows: Any, rest: Any = None, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` rows, or over all if that is None. Later results are `rest`'s, or zero."""
    if count is None:
        return lax.scan(fn, carry, rows, reverse=reverse)
    once = jax.jit(lambda carry, at: fn(carry, at))
    if rest is None:
        length = len(jax.tree.leaves(rows)[0])
        rest = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), once.eval_shape(carry, one_row(rows))[1])

    def turn(number: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        index = count - 1 - number if reverse else number
        carry, result = once(so_far[0], row(rows, index))
        return carry, jax.tree.map(lambda results, x: results.at[index].set(x), so_far[1], result)

    return lax.fori_loop(jnp.zeros_like(count), count, turn, (carry, rest))


def map_first(count: Array | None, fn: Callable[[Any], Any], rows: Any, rest: Any = None) -> Any:
    """`lax.map`, in the same way."""
    return scan_first(count, lambda _, at: (None, fn(at)), None, rows, rest)[1]
