"""Heavier tails for a twist's proposals, where the potential has them, as under Student-t errors.

A normal proposal that is narrower than its target gives weights of infinite variance, and log Z is then steady but too
low. So each normal ε is first stretched to sinh(h·ε) / h, which is Johnson's (1949) S_U law, until it is as wide as the
model's own noise. The map is increasing and needs no further random number, so it suits quasi-Monte Carlo and
correlated runs. A *tail weight* of h = 0 changes nothing, and is what a linear-Gaussian model gets.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.runtime.internal import worth_a_branch

TAIL_WEIGHTS = (0, 0.25, 0.5, 0.75, 1, 1.5, 2.5)
# Far out, a proposal is this many times as wide as the model's own noise.
WIDEST = 1.25
# The target is evaluated at this many points along each axis, out to so many standard deviations of the model's noise.
NUM_POINTS, REACH = 32, 6
# A weight counts as at most this many times the mean, so that a part of the target too small to matter decides nothing.
LARGEST_WEIGHT = 1e4
# What a tail weight of 1 must take off the variance of a step's weights.
LEAST_GAIN = 0.01


def stretched(noise: Array, tails: Array, scales: Array) -> tuple[Array, Array]:
    """Standard normals with these tail weights, for a proposal of these scales; and the log of the map's Jacobian."""
    # Most models have none, and the map would slow their filters by a third.
    unchanged = lambda: (noise, jnp.zeros_like(noise).sum())
    # The step calls this on values that are typed as the same on all devices, so `branch` would mistype the result.
    return lax.cond(worth_a_branch((tails > 0).any()), lambda: _stretched(noise, tails, scales), unchanged)


def _stretched(noise: Array, tails: Array, scales: Array) -> tuple[Array, Array]:
    size, most = jnp.abs(noise), WIDEST / scales
    grown = jnp.exp(tails * size)
    curved = jnp.where(tails > 0, (grown - 1 / grown) * (0.5 / jnp.where(tails > 0, tails, 1)), size)
    is_straight = curved > most * size
    slope = jnp.where(is_straight, most, (grown + 1 / grown) / 2)
    return jnp.copysign(jnp.where(is_straight, most * size, curved), noise), jnp.log(slope).sum()


def best_tails(log_target: Callable[[Array], Array], root: Array) -> Array:
    """For each column of a proposal's `root`, the tail weight whose importance weights vary least along it.

    `log_target` takes rows of offsets from the proposal's mean.
    """
    scales, steps = root.diagonal()[:, None], np.linspace(-1, 1, NUM_POINTS, dtype=root.dtype)[None]
    places = steps * jnp.arcsinh(REACH / scales)
    points, log_widths = jnp.sinh(places), jnp.log(jnp.cosh(places))
    log_values = log_target((points[:, :, None] * root.T[:, None]).reshape(-1, len(root))).reshape(points.shape)
    log_p = jax.nn.log_softmax(jnp.where(jnp.isfinite(log_values), log_values + log_widths, -jnp.inf))

    def cost(tail: Array) -> Array:
        log_q = jax.nn.log_softmax(_log_density(points, tail, scales) + log_widths)
        return jnp.exp(log_p + jnp.minimum(log_p - log_q, np.log(LARGEST_WEIGHT))).sum(axis=1) + LEAST_GAIN * tail

    choices = jnp.array(TAIL_WEIGHTS, root.dtype)
    # Where the target is zero all along, every cost is NaN and the first is taken.
    return choices[jnp.argmin(jax.vmap(cost)(choices), axis=0)]


def _log_density(points: Array, tail: Array, scales: Array) -> Array:
    """That of `stretched` normals, up to a constant."""
    size, most = jnp.abs(points), WIDEST / scales
    curved = jnp.where(tail > 0, jnp.arcsinh(tail * size) / tail, size)
    slope = jnp.where(most * curved < size, most, jnp.hypot(1, tail * size))
    return -(jnp.maximum(curved, size / most) ** 2) / 2 - jnp.log(slope)
