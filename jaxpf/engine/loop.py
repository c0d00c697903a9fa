"""The one loop over the filter's step. Filters, smoothers, samplers and pilot runs differ only in what they give it."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.engine.gradients import checkpoint
from jaxpf.engine.state import State
from jaxpf.protocols import Function, PyTree, Row
from jaxpf.runtime.internal import particle_axes, particles_last, turned, turned_back
from jaxpf.runtime.loops import scan_span

Carry = TypeVar("Carry")


def over_rows(
    step: Callable[[Carry, Row], tuple[Carry, PyTree]],
    carry: Carry,
    rows: Row,
    *,
    span: tuple[ArrayLike, ArrayLike] | None = None,
    stops_at_failure: bool = False,
    in_segments: bool = False,
    is_needed: Array | None = None,
) -> tuple[Carry, PyTree]:
    """Applies `step(carry, u)` to each row in turn, as `lax.scan` does, and stacks what it keeps.

    Args:
        step: It calls `next_step`, and returns the new carry and what to keep of it.
        carry: A filter's `State`, or a pytree that holds one.
        rows: A row for each step. With a `span` it may be None, if the steps are all alike.
        span: Take only the rows from the first number up to the second, which may be traced. What is kept of the
            others is zero. Reverse mode cannot differentiate such a loop.
        stops_at_failure: With a `span`, the loop may end once the filter has failed.
        in_segments: Let reverse mode store about √T of the T carries, and run the steps between them again.
        is_needed: In segments, a flag for each row. The others may be skipped, and what is kept of them is then zero.
    """
    is_state = lambda node: isinstance(node, State)
    state_in = lambda carry: next(filter(is_state, jax.tree.leaves(carry, is_leaf=is_state)))
    with particles_last(state_in(carry).blocks is not None):
        axes = particle_axes(state_in(carry).particles)

    def laid_out(way: Function, carry: Carry) -> Carry:
        """Between steps a small state has its particles on the last axis, which is the one that a CPU vectorises."""
        turn = lambda node: node._replace(particles=way(node.particles, axes)) if is_state(node) else node
        return jax.tree.map(turn, carry, is_leaf=is_state)

    def advance(carry: Carry, u: Row) -> tuple[Carry, PyTree]:
        carry, kept = step(laid_out(turned_back, carry), u)
        return laid_out(turned, carry), kept

    if span is None:
        scan = functools.partial(checkpoint.scan, is_needed=is_needed) if in_segments else lax.scan
        carry, kept = scan(advance, laid_out(turned, carry), rows)
        return laid_out(turned_back, carry), kept
    is_alive = (lambda carry: state_in(carry).failed_at < 0) if stops_at_failure else None
    carry, kept = scan_span(advance, laid_out(turned, carry), rows, span, is_alive=is_alive)
    return laid_out(turned_back, carry), kept


def prepend(first: PyTree, rest: PyTree) -> PyTree:
    """Step 0's values in front of those that the loop stacked."""
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), first, rest)
