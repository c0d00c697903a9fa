"""Brownian motion reflected into an interval."""

import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp
from jax.scipy.stats import norm

from jaxpf.engine.gradients.refusals import refuse_second_derivative

# Images on either side of the interval, and cosine modes: enough for float64 when each is used on its side of 1/2.
NUM_IMAGES = 3
NUM_MODES = 6


def reflect(x: Array, lower: Array, upper: Array) -> Array:
    """Folds x into [lower, upper], however many times that takes."""
    x, lower, upper = refuse_second_derivative(
        (x, lower, upper),
        "A pathwise second derivative through a reflection is wrong, since it misses the kink at the wall. "
        'Take differences of gradients, as observed_information does when given a step, or pass gradient="score".',
    )
    period = 2 * (upper - lower)
    offset = x - lower
    return jnp.minimum(lower + jnp.abs(offset - period * jnp.floor(offset * (1 / period) + 0.5)), upper)


def log_reflected_normal(x: Array, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """The log density at x of `reflect(N(mean, sd²))`: a sum over images if sd is small, over cosines if large."""
    width = upper - lower
    x, mean, sd = (x - lower) / width, (reflect(mean, lower, upper) - lower) / width, sd / width
    shifts = 2 * jnp.arange(-NUM_IMAGES, NUM_IMAGES + 1)
    images = logsumexp(norm.logpdf(jnp.stack([shifts + x, shifts - x]), mean, sd))
    modes = jnp.pi * jnp.arange(1, NUM_MODES + 1)
    damping = jnp.exp(-0.5 * (modes * jnp.maximum(sd, 0.5)) ** 2)
    cosines = jnp.log1p(2 * jnp.sum(damping * jnp.cos(modes * x) * jnp.cos(modes * mean)))
    return jnp.where(sd < 0.5, images, cosines) - jnp.log(width)
