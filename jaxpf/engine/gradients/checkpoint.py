"""A scan whose reverse-mode derivative stores about √T of its T carries, and every step's discrete choices.

Reverse mode needs the particles of every step, last first. Storing them takes memory in proportion to N·T. Here the
steps are cut into about √T segments. Only the start of each is stored, and the backward pass runs the rest again.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.state import State
from jaxpf.protocols import PyTree, Row
from jaxpf.runtime.choices import KEEP_CHOICES
from jaxpf.runtime.internal import closure_converted, recomputed, unless_differentiated, worth_a_branch
from jaxpf.runtime.trees import one_row, zeros_like_result

Step = Callable[[PyTree, Row], tuple[PyTree, PyTree]]

# A scan this short is stored whole.
SHORT = 32
# So is a run of the filter whose steps fit in this many bytes, which saves running it twice.
SMALL_TAPE = 2**25
# A move whose noise is larger than all the rest has many sub-steps, and gets more room.
SUB_STEP_TAPE = 2**27


def scan(step: Step, carry: PyTree, rows: Row, is_needed: Array | None = None) -> tuple[PyTree, PyTree]:
    """`lax.scan`. Only its derivative is split into segments, so a run that is not differentiated is one loop.

    With `is_needed`, a flag for each row, a CPU always takes segments, and skips those that no row of a batch needs.
    """
    if is_needed is not None:
        return _in_segments(step, carry, rows, is_needed)
    if jax.config.jax_disable_jit or len(jax.tree.leaves(rows)[0]) <= SHORT:
        return lax.scan(step, carry, rows)
    return unless_differentiated(lax.scan, _in_segments, closure_converted(step, carry, one_row(rows)), carry, rows)


def is_small(state: State, num_steps: int) -> bool:
    """Whether each step's particles, noise, ancestors and weights can all be stored."""
    per_step = jax.tree.leaves((state.particles, state.weights.log, state.weights.excess))
    noise = math.prod(state.buffer.noise.shape[1:]) * state.buffer.noise.dtype.itemsize
    rest = sum(x.size * x.dtype.itemsize for x in per_step)
    return num_steps * (noise + rest) <= (SUB_STEP_TAPE if noise > rest else SMALL_TAPE)


def _in_segments(step: Step, carry: PyTree, rows: Row, is_needed: Array | None = None) -> tuple[PyTree, PyTree]:
    def segment(carry: PyTree, part: tuple[Row, Array | None]) -> tuple[PyTree, PyTree]:
        if part[1] is None:
            return lax.scan(step, carry, part[0])
        # Recomputed within the branch too, or the side that skips would fill the other's store with zeros.
        run = jax.jit(recomputed(lambda: lax.scan(step, carry, part[0]), KEEP_CHOICES), inline=True)
        skip = lambda: (carry, zeros_like_result(lambda: run()[1]))
        return lax.cond(worth_a_branch(part[1].any()), run, skip)

    length, parts = len(jax.tree.leaves(rows)[0]), (rows, is_needed)
    # A segment length that divides T saves compiling a second loop for the rest.
    root = math.isqrt(length)
    size = min(range(root // 2, 2 * root), key=lambda size: (length % size > 0, abs(size - root)))
    whole = length - length % size
    cut = jax.tree.map(lambda x: x[:whole].reshape(-1, size, *x.shape[1:]), parts)
    carry, kept = lax.scan(recomputed(segment, KEEP_CHOICES), carry, cut)
    kept = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), kept)
    if whole == length:
        return carry, kept
    carry, rest = segment(carry, jax.tree.map(lambda x: x[whole:], parts))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, rest)
