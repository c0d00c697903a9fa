"""Multinomial and residual resampling, the classical schemes against which the paper measures the others.

Multinomial resampling draws N independent ancestors. Residual resampling keeps ⌊N·w⌋ copies of each particle, and draws
the rest from the fractional parts. Both replace particles however nearly equal the weights are, so neither has a limit
as the time step shrinks.
"""

import jax.numpy as jnp
from jax import Array

from jaxpf.resampling.cumulative import categorical, repeat_indices
from jaxpf.resampling.protocol import Draws, Scheme, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.reductions import total


def multinomial_ancestors(draws: Draws, weights: Weights) -> Array:
    return categorical(1 + weights.surplus, draws.more_bits(weights.size))


def residual_ancestors(draws: Draws, weights: Weights) -> Array:
    # An N·w that is whole may have been rounded to just below, and would lose a certain copy.
    surplus, nearest = weights.surplus, jnp.round(weights.surplus)
    surplus = jnp.where(jnp.abs(surplus - nearest) <= 8 * jnp.finfo(surplus.dtype).eps * nearest, nearest, surplus)
    whole = jnp.floor(surplus)
    certain = 1 + whole.astype(jnp.int32)
    drawn = categorical(surplus - whole, draws.more_bits(weights.size))
    return jnp.where(identity(weights.size) < total(certain), repeat_indices(certain), drawn)


MULTINOMIAL = Scheme(multinomial_ancestors)
RESIDUAL = Scheme(residual_ancestors)
