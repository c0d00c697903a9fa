"""Gamma draws by inversion of one normal, so that they are differentiable in the shape.

Large shapes use the uniform expansion of Temme (1992), and small ones Halley's method on the distribution function.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.distributions.arguments import FINITE, with_normals
from jaxpf.distributions.masses import log_factorial
from jaxpf.runtime.modes import own_modes

LARGE_SHAPE = 4
# Taylor coefficients, lowest first, for the uniform expansion of Temme (1992): log(x / shape) as a function of η, where
# η²/2 = x/shape − 1 − log(x / shape), and the corrections to η = z / √shape of order 1 / shape and 1 / shape².
LOG_RATIO = (0, 1, -1 / 6, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200, 1 / 204120)
FIRST_CORRECTION = (-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144)
SECOND_CORRECTION = (-7 / 405, -7 / 2592, 533 / 204120)

NUM_ROUNDS, SERIES_TERMS, FRACTION_TERMS = 3, 14, 10


@own_modes()
def gamma(noise: ArrayLike, shape: ArrayLike) -> Array:
    """A gamma variable of scale 1, with derivatives in `shape` and in the noise: a key, or one standard normal a draw.

    The stated accuracy holds for shapes from 1e-4 to 1e7. Below 0.1, some draws are too small for float32, and are 0.
    """
    FINITE.check("shape", shape)
    return _gamma(*with_normals(noise, shape))


@jax.jit
def _gamma(z: Array, shape: Array) -> Array:
    z, shape = jnp.broadcast_arrays(z, shape)
    is_large, is_small = shape >= LARGE_SHAPE, (shape < LARGE_SHAPE) & (shape > 1e-20)
    large = _by_expansion(z, jnp.where(is_large, shape, LARGE_SHAPE))
    small = _by_halley(z, jnp.where(is_small, shape, 1))
    is_valid = FINITE.holds(shape) & ~jnp.isnan(z)
    return jnp.where(is_valid, jnp.where(is_large, large, jnp.where(is_small, small, 0)), jnp.nan)


def _by_expansion(z: Array, shape: Array) -> Array:
    eta = jnp.clip(z * lax.rsqrt(shape), -3.5, 3.5)
    eta += (_polynomial(FIRST_CORRECTION, eta) + _polynomial(SECOND_CORRECTION, eta) / shape) / shape
    return shape + shape * jnp.expm1(_polynomial(LOG_RATIO, eta))


def _by_halley(z: Array, shape: Array) -> Array:
    """The quantile, solved for log x, in which either log tail is concave. Derivatives converge with the value."""
    is_upper, log_scale = z > 0, log_factorial(shape)
    tail = lax.erfc(jnp.minimum(jnp.where(is_upper, z, -z), 8) * math.sqrt(0.5)) / 2
    log_tail = jnp.log(tail)

    def improve(log_x: Array, _: None) -> tuple[Array, None]:
        log_found, slope = _log_tail(shape, log_x, log_scale, is_upper)
        newton = (log_tail - log_found) / slope
        return log_x + newton / jnp.maximum(1 + newton * (shape - jnp.exp(log_x) - slope) / 2, 0.5), None

    # Near zero the lower tail is xᵃ / a!, and far out the upper one is about xᵃ⁻¹·e⁻ˣ / Γ(a).
    near = (jnp.where(is_upper, jnp.log1p(-tail), log_tail) + log_scale) / shape
    near -= jnp.log1p(-jnp.minimum(jnp.exp(near) / (shape + 1), 0.7))
    depth = jnp.log(shape) - log_scale - log_tail
    far = depth + (shape - 1) * jnp.log(jnp.maximum(depth + jnp.maximum(2 * shape, 1), 1))
    guess = jnp.where(is_upper & (far > shape + 1), jnp.log(jnp.maximum(far, 1)), near)
    return jnp.exp(lax.scan(improve, lax.stop_gradient(jnp.maximum(guess, -1e3)), length=NUM_ROUNDS)[0])


def _log_tail(shape: Array, log_x: Array, log_scale: Array, is_upper: Array) -> tuple[Array, Array]:
    """The log of the probability below x, or above it, and its derivative in log x."""
    x, border = jnp.exp(log_x), shape + 0.6
    is_near, log_kernel = x < border, shape * log_x - x - log_scale
    near, far = jnp.where(is_near, x, 0), jnp.where(is_near, border, x)
    # The power series below, and Legendre's continued fraction above, each as one ratio.
    top, bottom = jnp.zeros_like(x), jnp.ones_like(x)
    for k in range(SERIES_TERMS, 0, -1):
        top, bottom = near * (top + bottom), bottom * (shape + k)
    series = jnp.log1p(top / bottom)
    top, bottom = jnp.zeros_like(x), jnp.ones_like(x)
    for k in range(FRACTION_TERMS, 0, -1):
        top, bottom = k * (shape - k) * bottom, (far + (2 * k + 1) - shape) * bottom + top
    fraction = jnp.log(shape / (far + 1 - shape + top / bottom))

    log_direct = log_kernel + jnp.where(is_near, series, fraction)
    log_other = jnp.log(-jnp.expm1(jnp.minimum(log_direct, -1e-20)))
    log_found = jnp.where(is_near == is_upper, log_other, log_direct)
    return log_found, jnp.where(is_upper, -shape, shape) * jnp.exp(log_kernel - log_found)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    highest, *others = reversed(coefficients)
    return functools.reduce(lambda sum_, term: sum_ * x + term, others, jnp.full_like(x, highest))
