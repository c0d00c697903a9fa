"""Systematic resampling: plain and partitioned (the paper's section 4.1), and symmetrised (section 4.3).

Slot i takes the ancestor F⁻¹((i + U) / N), where F is the cumulative weight and U is one uniform. Here u = 1 − U. The
symmetrised scheme, with probability p, replaces one light particle by a copy of a heavy one, chosen independently.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.randomness.noise import uniform
from jaxpf.resampling.cumulative import evenly_spaced, running_totals, to_fixed
from jaxpf.resampling.protocol import Draws, Scheme, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.internal import either, vectorised
from jaxpf.runtime.reductions import count, last_index


def systematic_ancestors(draws: Draws, weights: Weights) -> Array:
    return spaced_from(draws.bits, weights.surplus)


def spaced_from(start: Array, surplus: Array) -> Array:
    """Ancestors where j has an offspring for each integer that start + N·w₀ + … + N·wⱼ passes at its last term."""
    whole, fraction = to_fixed(surplus)
    certain, fraction = vectorised((1 + whole, fraction))
    return evenly_spaced(certain, [fraction], start)


def systematic_by_search(key: Array, log_weights: Array) -> Array:
    """For normalised weights, outside the loop over time. It is slower than the scheme, and far quicker to compile."""
    return search_evenly(jnp.exp(log_weights), jax.random.uniform(key), log_weights.size)


def search_evenly(mass: Array, offset: Array, count: int) -> Array:
    """The indices in which `count` equally spaced points fall, the first of them at this share of a space."""
    running = jnp.cumsum(mass)
    levels = (jnp.arange(count) + offset) / count * running[-1]
    indices = jnp.searchsorted(running, levels, side="right").clip(max=mass.size - 1)
    # Rounding must not pick a particle that has no weight.
    return jnp.where(mass[indices] > 0, indices, mass.argmax())


def near_an_edge(draws: Draws, weights: Weights) -> Array:
    """Whether any ancestor may change. The cumulative surplus stays within ±p, so none does for u in [p, 1 − p)."""
    return jnp.minimum(draws.u, 1 - draws.u) <= weights.deficit


def partitioned_ancestors(draws: Draws, weights: Weights) -> Array:
    """In the order of the mean partition, with no sort: the heavy particles' sum starts at the light ones' total."""
    whole, fraction = to_fixed(weights.surplus)
    certain, fraction = vectorised((1 + whole, fraction))
    light = vectorised(jnp.where(certain == 0, fraction, 0))
    return evenly_spaced(certain, [light, vectorised(fraction - light)], draws.bits)


def below_deficit(draws: Draws, weights: Weights) -> Array:
    """Whether any ancestor may change. For p < 1, the schemes that resample least do so with probability p."""
    return draws.u < weights.deficit


def independent_event(draws: Draws, weights: Weights) -> Array:
    """For u < p ≤ 1: one death in proportion to deficit and, independently, one birth in proportion to surplus."""
    birth_level = to_fixed(uniform(draws.more_bits(1)[0]) * jnp.minimum(weights.deficit, 1)).fraction
    surplus, slots = weights.surplus, identity(weights.size)
    sides = [jnp.where(surplus < 0, -surplus, 0), jnp.where(surplus > 0, surplus, 0)]
    # Each falls on the particle at which its side's running total passes its level.
    death, birth = (count(passed.whole == 0) for passed in running_totals(sides, [~draws.bits, ~birth_level]))
    # Rounding can leave a death with no birth. The last heavy particle stands ready to give one.
    return jnp.where(slots == death, jnp.minimum(birth, last_index(surplus > 0)), slots)


def symmetrised_ancestors(draws: Draws, weights: Weights) -> Array:
    # Weights with p exactly 1 may round to just above it. A zero weight must then still be the one to die.
    margin = 8 * jnp.finfo(weights.surplus.dtype).eps
    applies = (weights.deficit <= 1 + margin) & (count(weights.surplus == -1) == 0)
    return either(applies, lambda: independent_event(draws, weights), lambda: partitioned_ancestors(draws, weights))


SYSTEMATIC = Scheme(systematic_ancestors, near_an_edge, rounds=True)
SYSTEMATIC_PARTITION = Scheme(partitioned_ancestors, below_deficit, rounds=True)
SYMMETRISED_SYSTEMATIC = Scheme(symmetrised_ancestors, below_deficit, rounds=True)
