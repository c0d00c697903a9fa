"""Inverting the cumulative weights, which is how a scheme gets from weights to ancestors.

Cumulative sums are kept in fixed point: a whole part, and a fraction in an unsigned integer that wraps. Integer
addition does not round, so a particle of zero weight is never chosen, whatever N is and in whatever order a device
adds. Independent draws then search the sums by bisection.

Most functions have two forms with the same result: array operations, which an accelerator runs, and one loop over the
particles, which a CPU runs several times faster.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.runtime.reductions import total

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
    targets = jnp.minimum((bits >> 2).astype(cdf.dtype), cdf[-1] - 1)

    def bisect(level: Array, below: Array) -> Array:
        probe = jnp.minimum(below + (1 << levels - 1 - level), mass.size).astype(jnp.int32)
        return jnp.where(take(cdf, probe - 1) <= targets, probe, below)

    levels = (mass.size - 1).bit_length()
    return lax.fori_loop(0, levels, bisect, jnp.zeros(bits.shape, jnp.int32)).clip(max=mass.size - 1)


def take(tree: Tree, indices: Array) -> Tree:
    """Rows of every leaf, at indices known to be in range."""
    return jax.tree.map(lambda x: x.at[indices.astype(jnp.uint32)].get(mode="promise_in_bounds"), tree)


def _in_sequence(combine: Callable[[Tree, Tree], Tree], terms: Tree, start: Tree, reverse: bool = False) -> Tree:
    """On a CPU a plain loop is several times quicker than XLA's cumulative operations."""
    step = lambda so_far, term: (combine(so_far, term),) * 2
    return lax.scan(step, start, terms, reverse=reverse, unroll=4)[1]
