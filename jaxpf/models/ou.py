"""The paper's first experiment: a stationary Ornstein–Uhlenbeck process that pays for leaving a box."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.mesh import uniform_mesh
from jaxpf.model import FeynmanKac
from jaxpf.models.path_integrals import path_integral
from jaxpf.runtime.arguments import check_positive, check_range
from jaxpf.runtime.internal import refuse_derivative
from jaxpf.runtime.modes import own_modes


@own_modes()
def ou_box(
    dt: float,
    *,
    horizon: float = 5,
    theta: ArrayLike = 0.1,
    sigma: ArrayLike = 1,
    centre: ArrayLike = 0.5,
    half_width: ArrayLike = 0.1,
    height: ArrayLike = 6,
    weight_endpoint: bool = False,
) -> FeynmanKac:
    """dX = −θX dt + σ dW from its stationary law, with V = `height` outside `centre` ± `half_width`, else 0.

    Transitions are exact. `weight_endpoint=True` weights the last mesh point too, as the authors' code does.
    """
    check_positive(theta=theta, sigma=sigma)
    check_range(half_width, "half_width", 0, math.inf)
    check_range(centre, "centre", -math.inf, math.inf)
    check_range(height, "height", -math.inf, math.inf)
    theta, sigma, centre, half_width, height = (1.0 * x for x in (theta, sigma, centre, half_width, height))
    return path_integral(
        uniform_mesh(0, horizon, dt),
        initial=Partial(_initial, theta, sigma),
        transition=Partial(_transition, theta, sigma),
        potential=Partial(_box, centre, half_width, height),
        noise_shape=(),
        log_initial=Partial(_log_initial, theta, sigma),
        log_transition=Partial(_log_transition, theta, sigma),
        weight_endpoint=weight_endpoint,
    )


def _initial(theta: Array, sigma: Array, key: Array) -> Array:
    return sigma / jnp.sqrt(2 * theta) * jax.random.normal(key)


def _log_initial(theta: Array, sigma: Array, x: Array) -> Array:
    return norm.logpdf(x, 0, sigma / jnp.sqrt(2 * theta))


def _moments(theta: Array, sigma: Array, x: Array, dt: Array) -> tuple[Array, Array]:
    # exp(−θ·dt) would round to a different θ when dt is tiny.
    decay = jnp.expm1(-theta * dt)
    return x + decay * x, sigma * jnp.sqrt(-decay * (2 + decay) / (2 * theta))


def _transition(theta: Array, sigma: Array, noise: Array, x: Array, t: Array, dt: Array) -> Array:
    mean, sd = _moments(theta, sigma, x, dt)
    return mean + sd * noise


def _log_transition(theta: Array, sigma: Array, x_prev: Array, x: Array, t: Array, dt: Array) -> Array:
    return norm.logpdf(x, *_moments(theta, sigma, x_prev, dt))


def _box(centre: Array, half_width: Array, height: Array, x: Array, t: Array) -> Array:
    centre, half_width = refuse_derivative(
        (centre, half_width),
        "No estimator sees the gradient of ou_box in centre or half_width, since the potential jumps there. "
        "Hold them fixed, or build a path_integral with a smooth potential.",
    )
    x = refuse_derivative(
        x,
        "The pathwise gradient of ou_box in theta or sigma is wrong, since the potential jumps. "
        'Pass gradient="score" or gradient="marginal".',
    )
    # A NaN state must not pass for one inside the box.
    distance = jnp.abs(x - centre)
    return jnp.where(distance <= half_width, 0, jnp.where(distance > half_width, height, jnp.nan))
