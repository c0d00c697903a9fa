"""The mean and covariance of weighted particles, and a test by their third and fourth moments for two modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.runtime.reductions import total
from jaxpf.twisting.algebra import times

# This share of the covariance is that of the particles unweighted, in case the weights have collapsed.
UNWEIGHTED = 0.01
# Kurtosis less squared skewness is 1 for two points, 3 for a normal law, and at least 1.488 for any with one mode.
TWO_POINTED = 1.45
MIN_ESS = 8


class Moments(NamedTuple):
    mean: Array
    covariance: Array
    clusters: Array
    """For each component that lies in two clusters, their lower and upper places; NaN for the rest."""

    @classmethod
    def of(cls, points: Array, weights: Array) -> "Moments":
        """Points are columns, and the weights sum to one."""
        points = jnp.where(jnp.isfinite(points), points, 0)
        sums = lambda *terms: jax.vmap(jax.vmap(total))(jnp.stack(terms))
        mean = points[:, 0] + sums(weights[None] * (points - points[:, :1]))[0]
        offsets, wide = points - mean[:, None], weights + UNWEIGHTED / weights.size
        variance, wide_variance = sums(weights[None] * offsets**2, wide[None] * offsets**2)
        sd = jnp.sqrt(variance)
        skew, kurtosis = sums(*(weights[None] * (offsets / sd[:, None]) ** power for power in (3, 4)))
        is_split = (kurtosis - skew**2 < TWO_POINTED) & (total(weights**2) < 1 / MIN_ESS)
        places = jnp.stack([mean + sd * (skew + side * jnp.sqrt(4 + skew**2)) / 2 for side in (-1, 1)])
        covariance = wide_variance[None] if len(points) == 1 else times(offsets * wide[None], offsets.T)
        return cls(mean, covariance, jnp.where(is_split[None], places, jnp.nan))


def has_two_modes(moments: Moments) -> Array:
    """Whether, at some step, all runs but one hold the same two clusters. Clumps left by resampling would differ."""
    places = moments.clusters
    gap = places[:, :, 1] - places[:, :, 0]
    agree = (jnp.abs(places[:, None] - places[None]) < 0.1 * gap[:, None, :, None]).all(axis=3)
    return (agree.sum(axis=1) >= len(places) - 1).any()
