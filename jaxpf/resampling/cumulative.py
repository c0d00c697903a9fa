"""Inverting the cumulative weights, which is how a scheme gets from weights to ancestors.

Cumulative sums are kept in fixed point: a whole part, and a fraction in an unsigned integer that wraps. Integer
addition does not round, so a particle of zero weight is never chosen, whatever N is and in whatever order a device
adds. Independent draws then search the sums. The other schemes count offspring, and a CPU gets sorted ancestors from
those in O(N) with no search.

Most functions have two forms with the same result: array operations, which an accelerator runs, and one loop over the
particles, which a CPU runs several times faster.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal import vectorised
from jaxpf.runtime.reductions import largest, total

Tree = TypeVar("Tree")

# Up to this many offspring of one particle are filled in without a second loop.
WINDOW = 8


class Fixed(NamedTuple):
    """The number whole + fraction / 2^width."""

    whole: Array
    fraction: Array


def to_fixed(x: Array) -> Fixed:
    """`x` in fixed point, with a fraction as wide as its own type."""
    width = 8 * x.dtype.itemsize
    signed, unsigned = jnp.dtype(f"int{width}"), jnp.dtype(f"uint{width}")
    # The distance to the nearest integer is exact, whereas x − floor(x) rounds a small negative x away.
    rest = lax.floor((x - lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)) * 2.0 ** (width - 1)).astype(signed)
    return Fixed(lax.floor(x).astype(signed), lax.bitcast_convert_type(rest, unsigned) << 1)


def running_total(terms: Array) -> Fixed:
    """terms[0] + … + terms[j] for each j, in fixed point."""
    return running_totals([terms], [0])[0]


def running_totals(series: list[Array], starts: list[Array | int]) -> list[Fixed]:
    """`running_total` of several series, which share one loop on a CPU. Each starts at a fraction in fixed point."""

    def add(left: Fixed, right: Fixed) -> Fixed:
        fraction = left.fraction + right.fraction
        return Fixed(left.whole + right.whole + (fraction < right.fraction), fraction)

    def accumulate(terms: Fixed, start: Fixed) -> Fixed:
        fraction = start.fraction + lax.cumsum(terms.fraction)
        return Fixed(lax.cumsum(terms.whole + (fraction < terms.fraction)), fraction)

    each = lambda fn: lambda lefts, rights: list(map(fn, lefts, rights))
    fixed = [to_fixed(terms) for terms in series]
    first = [Fixed(jnp.zeros((), fixed[0].whole.dtype), jnp.asarray(x, fixed[0].fraction.dtype)) for x in starts]
    return lax.platform_dependent(fixed, first, cpu=lambda *x: _in_sequence(each(add), *x), default=each(accumulate))


def running_sum(counts: Array) -> Array:
    """The cumulative sum of integers."""
    in_sequence = lambda counts: _in_sequence(lax.add, counts, jnp.zeros((), counts.dtype))
    return lax.platform_dependent(counts, cpu=in_sequence, default=lax.cumsum)


def running_max(values: Array, reverse: bool = False) -> Array:
    """The cumulative maximum of values that are not negative."""
    in_sequence = lambda values: _in_sequence(lax.max, values, jnp.zeros((), values.dtype), reverse)
    return lax.platform_dependent(values, cpu=in_sequence, default=lambda values: lax.cummax(values, reverse=reverse))


def inverse(permutation: Array) -> Array:
    """Where each number stands in `permutation`."""

    def in_sequence(numbers: Array, slots: Array) -> Array:
        # One scatter in the filter's loop would stop XLA from unrolling, and so vectorising, anything else in it.
        put = lambda placed, entry: (lax.dynamic_update_index_in_dim(placed, *entry, axis=0), None)
        return lax.scan(put, jnp.zeros_like(numbers), (numbers, slots.astype(jnp.uint32)))[0]

    scatter = lambda numbers, slots: jnp.zeros_like(numbers).at[slots].set(numbers, unique_indices=True)
    return lax.platform_dependent(lax.iota(jnp.int32, permutation.size), permutation, cpu=in_sequence, default=scatter)


def categorical(mass: Array, bits: Array) -> Array:
    """One independent index for each element of `bits`, with probabilities proportional to `mass`."""
    resolution = 8 * mass.dtype.itemsize - 2
    cdf = running_total(mass / total(mass) * 2.0**resolution).whole
    return _first_above(cdf, (bits >> 2).astype(cdf.dtype))


def _first_above(totals: Array, levels: Array) -> Array:
    """For each level, the index at which a running total passes it. Beyond the end, that at which it last rose."""
    flat = jnp.minimum(levels, totals[-1] - 1).ravel()
    found = lax.platform_dependent(totals, flat, cpu=_by_bisection, default=_by_blocks)
    return found.clip(max=totals.size - 1).reshape(levels.shape)


def _by_bisection(totals: Array, levels: Array) -> Array:
    def bisect(turn: Array, below: Array) -> Array:
        probe = jnp.minimum(below + (1 << depth - 1 - turn), totals.size).astype(jnp.int32)
        return jnp.where(take(totals, probe - 1) <= levels, probe, below)

    depth = (totals.size - 1).bit_length()
    return lax.fori_loop(0, depth, bisect, jnp.zeros(levels.shape, jnp.int32))


def _by_blocks(totals: Array, levels: Array) -> Array:
    """Each turn of a search is a kernel, so it cuts what is left into up to 32 blocks, and counts those it passes."""
    bits, below = (totals.size - 1).bit_length(), jnp.zeros(levels.shape, jnp.int32)
    for turns_left in range(-(-bits // 5), 0, -1):
        span, bits = 2**bits, bits - -(-bits // turns_left)
        ends = jnp.arange(2**bits - 1, span - 1, 2**bits, jnp.int32)[None]
        probes = take(totals, jnp.minimum(below[:, None] + ends, totals.size - 1))
        passed = (probes <= levels[:, None]).sum(axis=1, dtype=jnp.uint8)
        below += lax.optimization_barrier(passed).astype(jnp.int32) << bits
    return below


def take(tree: Tree, indices: Array) -> Tree:
    """Rows of every leaf, at indices known to be in range."""
    return jax.tree.map(lambda x: x.at[indices.astype(jnp.uint32)].get(mode="promise_in_bounds"), tree)


def _in_sequence(combine: Callable[[Tree, Tree], Tree], terms: Tree, start: Tree, reverse: bool = False) -> Tree:
    """On a CPU a plain loop is several times quicker than XLA's cumulative operations."""
    step = lambda so_far, term: (combine(so_far, term),) * 2
    return lax.scan(step, start, terms, reverse=reverse, unroll=4)[1]


def repeat_indices(counts: Array) -> Array:
    """The paper's RepeatIndices: index j, `counts[j]` times over, in N slots.

    Rounding in the weights can leave the counts one short of N. The last index that has offspring then gets another.
    """
    in_one_pass = lambda counts: _lay_out(lambda _, own: (None, own), None, counts)
    return lax.platform_dependent(counts, cpu=in_one_pass, default=_repeated)


def evenly_spaced(certain: Array, fractions: Sequence[Array], start: Array) -> Array:
    """Ancestors where j has `certain[j]` offspring, and one more if its fraction carries a running total past 1.

    The total begins at `start`, and runs through each array of `fractions` in turn. All are in fixed point.
    """

    def counts(certain: Array, fractions: Sequence[Array], totals: Sequence[Array]) -> Array:
        # A total that has wrapped round is less than the fraction just added to it.
        return sum((so_far < fraction for so_far, fraction in zip(totals, fractions, strict=True)), certain)

    def at_once(certain: Array, fractions: Sequence[Array], start: Array) -> Array:
        totals = start + _cumsum(jnp.concatenate(fractions))
        return _repeated(counts(certain, fractions, jnp.split(totals, len(fractions))))

    def next_count(totals: list[Array], own: tuple[Array, Sequence[Array]]) -> tuple[list[Array], Array]:
        totals = jax.tree.map(lax.add, totals, own[1])
        return totals, counts(*own, totals)

    def in_one_pass(certain: Array, fractions: Sequence[Array], start: Array) -> Array:
        starts = itertools.accumulate((total(x).astype(x.dtype) for x in fractions[:-1]), initial=start)
        return _lay_out(next_count, list(starts), (certain, fractions))

    return lax.platform_dependent(certain, fractions, start, cpu=in_one_pass, default=at_once)


def _cumsum(terms: Array) -> Array:
    """For an accelerator. XLA's own takes more kernels to add up the totals of a few blocks."""
    if terms.size > 16 * 64:
        return lax.cumsum(terms)
    blocks = jnp.pad(terms, (0, -terms.size % 16)).reshape(-1, 16)
    before = jnp.where(np.tri(len(blocks), k=-1, dtype=bool), blocks.sum(axis=1, dtype=terms.dtype)[None], 0)
    return (before.sum(axis=1, dtype=terms.dtype)[:, None] + lax.cumsum(blocks, axis=1)).ravel()[: terms.size]


def _repeated(counts: Array) -> Array:
    narrow = jnp.int16 if counts.size < 2**14 else jnp.int32
    return _first_above(lax.optimization_barrier(_cumsum(counts.astype(narrow))), lax.iota(narrow, counts.size))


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
    nearby = vectorised(nearby)
    return lax.cond(largest(vectorised(-nearby)) > 0, lambda: running_max(nearby), lambda: nearby)
