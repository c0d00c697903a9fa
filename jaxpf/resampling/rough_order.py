"""An approximate sort of the particles in O(N), for sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

That method needs particles that are close in the order to be close in space. So each falls into one of about N cells,
and only the cells are sorted.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Particles
from jaxpf.resampling.cumulative import inverse, running_sum, take
from jaxpf.resampling.ordering import coordinates, hilbert_index
from jaxpf.resampling.protocol import identity
from jaxpf.runtime.reductions import total


def rough_order(particles: Particles, weights: Array) -> Array:
    """A permutation of the slots, by value or along a Hilbert curve. Cells are finest where the weight lies.

    `weights` have a mean of one.
    """
    bits, points = max(weights.size - 1, 1).bit_length(), coordinates(particles)
    if points is None:
        return identity(weights.size)
    axes = list(points.T[:bits])
    depth = -(-bits // len(axes))
    cells = [_cells(x, weights.astype(x.dtype), depth) for x in axes]
    index = cells[0] if len(axes) == 1 else hilbert_index(jnp.stack(cells).T, depth) >> depth * len(axes) - bits
    return sort_cells(lax.optimization_barrier(index), 2**bits)


def sort_cells(cells: Array, num_cells: int) -> Array:
    """The stable order of integers below `num_cells`. A CPU counts them, many times faster than it compares."""
    by_comparing = lambda cells: lax.sort((cells, identity(cells.size)), is_stable=True)[1]
    return lax.platform_dependent(cells, cpu=lambda cells: _by_counting(cells, num_cells), default=by_comparing)


def _cells(x: Array, weights: Array, depth: int) -> Array:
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
