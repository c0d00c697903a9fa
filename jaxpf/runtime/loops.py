"""A scan over some of the rows, whose bounds are data, so that one program serves any number of them."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.protocols import PyTree, Row
from jaxpf.runtime.batching import any_in_batch
from jaxpf.runtime.platforms import on_accelerator
from jaxpf.runtime.trees import is_traced, one_row

Carry = TypeVar("Carry")

# An accelerator waits for the host to learn whether a loop goes on, so it asks only after this many rows, until
# fewer are left.
ROWS_BETWEEN_WAITS = 8


def scan_span(
    step: Callable[[Carry, Row], tuple[Carry, PyTree]],
    carry: Carry,
    rows: Row,
    span: tuple[ArrayLike, ArrayLike],
    *,
    rest: PyTree = None,
    reverse: bool = False,
    is_alive: Callable[[Carry], Array] | None = None,
) -> tuple[Carry, PyTree]:
    """`lax.scan` from row `span[0]` up to `span[1]`. Reverse mode cannot differentiate it.

    What is kept of the other rows is `rest`'s, or zero. The loop may end early once the carry `is_alive` no more.
    """
    # Under jit the step is traced once, for its shapes and for the loop.
    once, (start, stop) = jax.jit(lambda carry, u: step(carry, u)), span
    if rest is None:
        blank = lambda x: jnp.zeros((len(jax.tree.leaves(rows)[0]), *x.shape), x.dtype)
        rest = jax.tree.map(blank, once.eval_shape(carry, one_row(rows))[1])

    def goes_on(num_rows: int, now: tuple[Array, Carry, PyTree]) -> Array:
        has_rows = now[0] + num_rows <= stop
        return has_rows if is_alive is None else has_rows & any_in_batch(is_alive(now[1]))

    def take_row(now: tuple[Array, Carry, PyTree]) -> tuple[Array, Carry, PyTree]:
        number, carry, stacks = now
        # An unsigned index spares XLA a test for negative ones.
        index = (start + stop - 1 - number if reverse else number).astype(jnp.uint32)
        carry, kept = once(carry, jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), rows))
        put = lambda stack, x: lax.dynamic_update_index_in_dim(stack, x, index, 0)
        return number + 1, carry, jax.tree.map(put, stacks, kept)

    take_rows = lambda count, now: lax.fori_loop(0, count, lambda _, now: take_row(now), now)
    now = jnp.int32(start), carry, rest
    if is_alive is None and not is_traced(span):
        return take_rows(int(np.subtract(stop, start)), now)[1:]
    if on_accelerator():
        now = lax.while_loop(partial(goes_on, ROWS_BETWEEN_WAITS), partial(take_rows, ROWS_BETWEEN_WAITS), now)
    return lax.while_loop(partial(goes_on, 1), take_row, now)[1:]
