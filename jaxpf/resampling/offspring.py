"""From numbers of offspring to sorted ancestors, in O(N) with no search.

Each function gives its definition in array operations, which is what an accelerator runs, and then the same result from
one loop over the particles, which a CPU runs several times faster.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import PyTree
from jaxpf.resampling.cumulative import Tree, running_max
from jaxpf.runtime.reductions import count

# Up to this many offspring of one particle are filled in without a second loop.
WINDOW = 8


def repeat_indices(counts: Array) -> Array:
    """The paper's RepeatIndices: index j, `counts[j]` times over, in N slots.

    Rounding in the weights can leave the counts one short of N. The last index that has offspring then gets another.
    """
    in_one_pass = lambda counts: _lay_out(lambda _, own: (None, own), None, counts)
    return lax.platform_dependent(counts, cpu=in_one_pass, default=_repeated)


def evenly_spaced(certain: Array, fractions: Sequence[Array], starts: Sequence[Array]) -> Array:
    """Ancestors where j has `certain[j]` offspring, and one more if its fraction carries a running total past 1.

    There is a running total for each array of `fractions`, which begins at its `start`. All are in fixed point.
    """

    def counts(certain: Array, fractions: Sequence[Array], totals: Sequence[Array]) -> Array:
        # A total that has wrapped round is less than the fraction just added to it.
        return sum((so_far < fraction for so_far, fraction in zip(totals, fractions, strict=True)), certain)

    def at_once(certain: Array, fractions: Sequence[Array], starts: Sequence[Array]) -> Array:
        totals = jax.tree.map(lambda start, terms: start + lax.cumsum(terms), starts, fractions)
        return _repeated(counts(certain, fractions, totals))

    def next_count(totals: Sequence[Array], own: tuple[Array, Sequence[Array]]) -> tuple[Sequence[Array], Array]:
        totals = jax.tree.map(lax.add, totals, own[1])
        return totals, counts(*own, totals)

    in_one_pass = lambda certain, fractions, starts: _lay_out(next_count, starts, (certain, fractions))
    return lax.platform_dependent(certain, fractions, starts, cpu=in_one_pass, default=at_once)


def _repeated(counts: Array) -> Array:
    counts = counts.astype(jnp.int32)
    first_slots = jnp.where(counts > 0, lax.cumsum(counts) - counts, counts.size)
    return lax.cummax(jnp.zeros_like(counts).at[first_slots].max(lax.iota(jnp.int32, counts.size), mode="drop"))


def _lay_out(next_count: Callable[[Tree, PyTree], tuple[Tree, Array]], carried: Tree, terms: PyTree) -> Array:
    """Sorted ancestors from one loop, in which `next_count` gives the offspring of each row of `terms` in turn.

    Each particle marks the slot where its offspring begin. If it has none, the next one overwrites the mark.
    """
    size = len(jax.tree.leaves(terms)[0])
    # Unsigned indices spare XLA a test for negative ones.
    zero = jnp.zeros((), jnp.uint32)

    def visit(state: tuple[Array, Array, Tree, Array]) -> tuple[Array, Array, Tree, Array]:
        j, slot, carried, marks = state
        own = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, j, 0, False), terms)
        carried, offspring = next_count(carried, own)
        marks = lax.dynamic_update_index_in_dim(marks, (j + 1).astype(jnp.int32), slot, 0)
        return j + 1, slot + offspring.astype(jnp.uint32), carried, marks

    start = zero, zero + WINDOW, carried, jnp.zeros(WINDOW + size + 1, jnp.int32)
    _, end, _, marks = lax.while_loop(lambda state: state[0] < size, visit, start)
    marks = lax.dynamic_update_index_in_dim(marks, jnp.int32(0), end, 0)
    nearby = functools.reduce(lax.max, (marks[WINDOW - back : WINDOW - back + size] for back in range(WINDOW))) - 1
    nearby = lax.optimization_barrier(nearby)
    return lax.cond(count(nearby < 0) > 0, lambda: running_max(nearby), lambda: nearby)
