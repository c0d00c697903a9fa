"""Resampling for a handful of particles, in a batch of filters whose weights are never weak, as in training a network.

Skipping a resampling then saves nothing, and each loop or branch costs more than comparing every pair of particles
does. The ancestors are those that the scheme would draw anyway.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.protocols import Particles
from jaxpf.resampling._systematic import SYSTEMATIC_PARTITION
from jaxpf.resampling.cumulative import take, to_fixed
from jaxpf.resampling.protocol import Draws, Resampler, Selection, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.choices import chosen_slots
from jaxpf.runtime.trees import frozen_pytree


def for_few(resampler: Resampler) -> Resampler:
    """Only the default scheme has such a form."""
    return Pairwise() if resampler == SYSTEMATIC_PARTITION else resampler


@frozen_pytree
class Pairwise(Resampler):
    """Systematic resampling in the order of the mean partition."""

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        slots = identity(weights.size)
        ancestors = chosen_slots(jnp.where(due, _ancestors(draws.bits, lax.stop_gradient(weights.surplus)), slots))

        def copies(x: Array) -> Array:
            if not jnp.issubdtype(x.dtype, jnp.inexact):
                return take(x, ancestors)
            is_parent = (ancestors[:, None] == slots).reshape(len(x), len(x), *[1] * (x.ndim - 1))
            return jnp.where(is_parent, x, 0).sum(axis=1, dtype=x.dtype)

        return Selection(jax.tree.map(copies, particles), ancestors, copies(weights.log - weights.log_mean))


def _ancestors(start: Array, surplus: Array) -> Array:
    """As `evenly_spaced` finds them: the light particles' fractions are added first, and a wrap is an offspring."""
    (whole, fraction), slots = to_fixed(surplus), identity(surplus.size)
    is_light, is_earlier = whole == -1, np.tri(surplus.size, dtype=bool)
    precedes = jnp.where(is_light[:, None] == is_light, is_earlier, is_light)
    totals = start + jnp.where(precedes, fraction, 0).sum(axis=1, dtype=fraction.dtype)
    ends = jnp.where(is_earlier, 1 + whole + (totals < fraction), 0).sum(axis=1, dtype=jnp.int32)
    return (ends <= jnp.minimum(slots, ends[-1] - 1)[:, None]).sum(axis=1, dtype=jnp.int32)
