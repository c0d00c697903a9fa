"""The orders in which a scheme may take the particles: by weight, or by state.

The mean partition (the paper's section 4.1) gives the stratified, systematic and SSP schemes a limit as the time step
shrinks. Sorting by state makes a small change in a uniform or a weight pick a nearby ancestor, which correlated PMMH
relies on (Deligiannidis, Doucet and Pitt, 2018). States with several coordinates are sorted along a Hilbert curve.

Sequential quasi-Monte Carlo (Gerber and Chopin, 2015) needs only that particles which are close in the order be close
in space. So there each falls into one of about N cells, and only the cells are sorted, in O(N).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Particles
from jaxpf.resampling.cumulative import inverse, running_sum, take
from jaxpf.resampling.protocol import Draws, Resampler, Selection, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.reductions import total
from jaxpf.runtime.trees import frozen_pytree

# Up to this many particles every pair is compared, which vectorises, as XLA's sort does not.
MAX_PAIRWISE = 128
# The width of a position on the Hilbert curve, which the coordinates share. Any beyond this many are left out.
CURVE_BITS = 24


@frozen_pytree
class InOrder(Resampler):
    """Applies `resampler` to the particles taken in `order`. The estimate of Z is unbiased for any order."""

    resampler: Resampler
    order: Array

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        order = jnp.where(due, self.order, identity(weights.size))
        in_order = jax.tree.map(lambda x: take(x, order) if x.ndim else x, weights)
        chosen = self.resampler.select(draws, in_order, take(particles, order), due)
        return chosen._replace(ancestors=take(order, chosen.ancestors))


def mean_partition(surplus: Array) -> tuple[Array, Array]:
    """The paper's ϖ, and its inverse: which particle is at each position, and the position of each particle.

    The light particles come first, and each group keeps its original order.
    """
    light, slots = surplus <= 0, identity(surplus.size)
    light_so_far = running_sum(light.astype(jnp.int32))
    position = jnp.where(light, light_so_far - 1, light_so_far[-1] + slots - light_so_far)
    return inverse(position), position


def sort_order(particles: Particles) -> Array:
    """The slots in order of value or, with several coordinates, along a Hilbert curve. Always a permutation."""
    points = coordinates(particles)
    if points is None:
        return identity(len(jax.tree.leaves(particles)[0]))
    if points.shape[1] == 1:
        return _argsort(jnp.where(jnp.isnan(points[:, 0]), jnp.inf, points[:, 0]))
    depth = CURVE_BITS // points.shape[1]
    return _argsort(hilbert_index(_cells(points, depth), depth))


def coordinates(particles: Particles) -> Array | None:
    """The numbers that particles are sorted by, with a row for each particle. None if they hold no numbers."""
    numeric = [x for x in jax.tree.leaves(particles) if x.size and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    columns = [x.real.reshape(len(x), -1).astype(float) for x in numeric]
    return jnp.concatenate(columns, axis=1)[:, :CURVE_BITS] if columns else None


def hilbert_index(cells: Array, depth: int) -> Array:
    """How far along the Hilbert curve each row lies, for integer coordinates below 2^depth (Skilling's method)."""

    def undo_turns(level: Array, axes: list[Array]) -> list[Array]:
        bit = (1 << depth - 1 - level).astype(cells.dtype)
        for i in range(len(axes)):
            reflects = axes[i] & bit != 0
            exchanged = jnp.where(reflects, 0, (axes[0] ^ axes[i]) & bit - 1)
            axes[i] ^= exchanged
            axes[0] ^= jnp.where(reflects, bit - 1, exchanged)
        return axes

    axes = lax.fori_loop(0, depth - 1, undo_turns, list(cells.T))
    # The axes' bits, interleaved, are now the Gray code of the index.
    digits = [axis >> level & 1 for level in reversed(range(depth)) for axis in axes]
    gray = functools.reduce(lambda code, digit: code << 1 | digit, digits)
    return functools.reduce(lambda code, shift: code ^ code >> shift, (1, 2, 4, 8, 16), gray)


def _cells(points: Array, depth: int) -> Array:
    """Each coordinate standardised, squashed into (0, 1) and cut into 2^depth cells."""
    points = jnp.where(jnp.isfinite(points), points, 0)
    unit = jax.nn.sigmoid(jnp.nan_to_num((points - points.mean(axis=0)) / points.std(axis=0)))
    return jnp.minimum(unit * 2**depth, 2**depth - 1).astype(jnp.int32)


def _argsort(values: Array) -> Array:
    slots = identity(values.size)
    if values.size > MAX_PAIRWISE:
        return lax.sort((values, slots), is_stable=True)[1]
    # Ties are broken by slot, which makes the ranks a permutation only if every comparison sees the same rounding.
    values = lax.optimization_barrier(values)
    earlier = jnp.where(slots[:, None] < slots, values[:, None] <= values, values[:, None] < values)
    ranks = earlier.sum(axis=0, dtype=jnp.int32)
    return jnp.where(ranks[:, None] == slots, slots[:, None], 0).sum(axis=0, dtype=jnp.int32)


def rough_order(particles: Particles, weights: Array) -> Array:
    """A permutation of the slots, by value or along a Hilbert curve. Cells are finest where the weight lies.

    `weights` have a mean of one.
    """
    bits, points = max(weights.size - 1, 1).bit_length(), coordinates(particles)
    if points is None:
        return identity(weights.size)
    axes = list(points.T[:bits])
    depth = -(-bits // len(axes))
    cells = [_rough_cells(x, weights.astype(x.dtype), depth) for x in axes]
    index = cells[0] if len(axes) == 1 else hilbert_index(jnp.stack(cells).T, depth) >> depth * len(axes) - bits
    return sort_cells(lax.optimization_barrier(index), 2**bits)


def sort_cells(cells: Array, num_cells: int) -> Array:
    """The stable order of integers below `num_cells`. A CPU counts them, many times faster than it compares."""
    by_comparing = lambda cells: lax.sort((cells, identity(cells.size)), is_stable=True)[1]
    return lax.platform_dependent(cells, cpu=lambda cells: _by_counting(cells, num_cells), default=by_comparing)


def _rough_cells(x: Array, weights: Array, depth: int) -> Array:
    """The cells are about equally likely under a law with this mean and mean deviation, and with heavy tails."""
    x = jnp.where(jnp.isfinite(x), x, 0)
    offset = x - total(weights * x) / x.size
    unit = offset * (x.size / 2 / total(weights * jnp.abs(offset)))
    level = 0.5 + 0.5 * unit * lax.rsqrt(1 + unit * unit)
    return jnp.where(level > 0, jnp.minimum(level * 2**depth, 2**depth - 1), 0).astype(jnp.int32).clip(0, 2**depth - 1)


def _by_counting(cells: Array, num_cells: int) -> Array:
    def tally(counts: Array, cell: Array) -> tuple[Array, Array]:
        read = lambda counts: lax.dynamic_index_in_dim(counts, cell, keepdims=False)
        # Read again after the write, or XLA would copy the counts to keep the old one.
        counts = lax.dynamic_update_index_in_dim(counts, read(counts) + 1, cell, 0)
        return counts, read(counts)

    counts, places = lax.scan(tally, jnp.zeros(num_cells, jnp.int32), cells.astype(jnp.uint32))
    return inverse(take(running_sum(counts) - counts, cells) + places - 1)
