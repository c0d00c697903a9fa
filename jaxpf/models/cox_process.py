"""The paper's second experiment: events at the rate β·exp(−α·X_t), with X a reflected Brownian motion."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.stats import norm
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxpf.engine.gradients.refusals import refuse_second_derivative
from jaxpf.mesh import event_mesh, uniform_mesh
from jaxpf.model import FeynmanKac
from jaxpf.models.path_integrals import MeshPoint, mesh_points, on_points
from jaxpf.protocols import Numbers, Table
from jaxpf.runtime.arguments import check_key, check_range
from jaxpf.runtime.internal import refuse_derivative
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import is_traced

MAX_SIMULATED_EVENTS = 100_000_000


class CoxData(NamedTuple):
    """Simulated `event_times`, and the latent `states` at the mesh points `times` that produced them."""

    event_times: NDArray[np.float64]
    times: NDArray[np.float64]
    states: NDArray[np.float64]


@own_modes()
def cox(
    event_times: Table,
    *,
    sigma: ArrayLike,
    alpha: ArrayLike,
    beta: ArrayLike,
    window: tuple[float, float],
    dt: float = 0.1,
    bounds: tuple[ArrayLike, ArrayLike] = (0, 3),
) -> FeynmanKac:
    """A Cox process with intensity β·exp(−α·X), where X has volatility σ and is reflected into `bounds`.

    X starts as a reflected N(0, 1). The mesh is a grid of step `dt` over `window`, both ends included, joined with
    the event times, which may be unsorted or tied. Z is the likelihood.
    """
    return cox_on_points(cox_points(event_times, window, dt), sigma=sigma, alpha=alpha, beta=beta, bounds=bounds)


def cox_points(event_times: Table, window: tuple[float, float], dt: float) -> MeshPoint:
    """The inputs of `cox`."""
    times, counts = event_mesh(event_times, window, dt)
    return mesh_points(times)._replace(num_events=jnp.asarray(counts.astype(np.float64)))


def cox_on_points(
    points: MeshPoint, *, sigma: ArrayLike, alpha: ArrayLike, beta: ArrayLike, bounds: tuple[ArrayLike, ArrayLike]
) -> FeynmanKac:
    """`cox` for inputs that are already built, and may be traced."""
    sigma, alpha, beta, lower, upper = _checked(sigma, alpha, beta, bounds)
    model = on_points(
        points,
        initial=Partial(_initial, lower, upper),
        transition=Partial(_transition, sigma, lower, upper),
        potential=Partial(_intensity, alpha, beta),
        noise_shape=(),
        log_initial=Partial(_log_initial, lower, upper),
        log_transition=Partial(_log_transition, sigma, lower, upper),
    )
    return dataclasses.replace(model, log_potential=Partial(_with_events, model.log_potential, alpha, beta))


def simulate_cox(
    key: Array,
    *,
    sigma: float,
    alpha: float,
    beta: float,
    window: tuple[float, float],
    dt: float = 0.1,
    bounds: tuple[float, float] = (0, 3),
) -> CoxData:
    """Data from the model of `cox`, with X constant over each step. The number of events varies, so no `jit`."""
    sigma_, alpha_, beta_, lower, upper = _checked(sigma, alpha, beta, bounds)
    times = uniform_mesh(*window, dt)
    steps = np.diff(times)
    start_key, move_key, event_key = jax.random.split(check_key(key), 3)
    first = _initial(lower, upper, start_key)
    advance = lambda x, drawn: (_transition(sigma_, lower, upper, drawn[0], x, None, drawn[1]),) * 2
    rest = lax.scan(advance, first, (jax.random.normal(move_key, steps.shape), jnp.asarray(steps)))[1]
    states = np.r_[first, rest].astype(np.float64)
    expected = steps * beta_ * np.exp(-alpha_ * states[:-1])
    if not expected.sum() <= MAX_SIMULATED_EVENTS:
        raise ValueError(f"This would give about {expected.sum():.3g} events. Lower beta or shorten the window.")
    generator = np.random.default_rng(np.asarray(jax.random.key_data(event_key)))
    interval = np.repeat(np.arange(steps.size), generator.poisson(expected))
    return CoxData(np.sort(times[interval] + steps[interval] * generator.random(interval.size)), times, states)


def _checked(sigma: Numbers, alpha: Numbers, beta: Numbers, bounds: tuple[Numbers, Numbers]) -> list[Numbers]:
    check_range(sigma, "sigma", 0, math.inf)
    check_range(alpha, "alpha", -math.inf, math.inf)
    check_range(beta, "beta", 0, math.inf)
    if len(bounds) != 2 or (not is_traced(bounds) and not -math.inf < bounds[0] < bounds[1] < math.inf):
        raise ValueError(f"bounds is {bounds}; it must be a finite pair (lower, upper) with lower < upper.")
    return [1.0 * value for value in (sigma, alpha, beta, *bounds)]


def _initial(lower: Array, upper: Array, key: Array) -> Array:
    return reflect(jax.random.normal(key), lower, upper)


def _transition(sigma: Array, lower: Array, upper: Array, noise: Array, x: Array, t: Numbers, dt: Array) -> Array:
    return reflect(x + sigma * jnp.sqrt(dt) * noise, lower, upper)


def _log_initial(lower: Array, upper: Array, x: Array) -> Array:
    return log_reflected_normal(x, jnp.zeros_like(x), jnp.ones_like(x), *_fixed_support(lower, upper))


def _log_transition(sigma: Array, lower: Array, upper: Array, x_prev: Array, x: Array, t: Array, dt: Array) -> Array:
    return log_reflected_normal(x, x_prev, sigma * jnp.sqrt(dt), *_fixed_support(lower, upper))


def _fixed_support(lower: Array, upper: Array) -> tuple[Array, Array]:
    reason = 'The bounds of cox move the support of its density, so only gradient="pathwise" can differentiate them.'
    return refuse_derivative((lower, upper), reason)


def _intensity(alpha: Array, beta: Array, x: Array, t: Array) -> Array:
    return beta * jnp.exp(-alpha * x)


def _with_events(
    between_events: Callable[..., Array], alpha: Array, beta: Array, x_prev: Array, x: Array, point: MeshPoint
) -> Array:
    log_beta = jnp.log(jnp.where(point.num_events > 0, beta, 1))
    return between_events(x_prev, x, point) + point.num_events * (log_beta - alpha * x)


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
