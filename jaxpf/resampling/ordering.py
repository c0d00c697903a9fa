"""The orders in which a scheme may take the particles: by weight, or by state.

The mean partition (the paper's section 4.1) gives the stratified, systematic and SSP schemes a limit as the time step
shrinks. Sorting by state makes a small change in a uniform or a weight pick a nearby ancestor, which correlated PMMH
relies on (Deligiannidis, Doucet and Pitt, 2018). States with several coordinates are sorted along a Hilbert curve.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Particles
from jaxpf.resampling.cumulative import inverse, running_sum, take
from jaxpf.resampling.protocol import Draws, Resampler, Selection, identity
from jaxpf.resampling.weights import Weights

# Up to this many particles every pair is compared, which vectorises, as XLA's sort does not.
MAX_PAIRWISE = 128
# The width of a position on the Hilbert curve, which the coordinates share. Any beyond this many are left out.
CURVE_BITS = 24


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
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
