"""Two classic models whose state is a scalar Gaussian autoregression."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.model import FeynmanKac
from jaxpf.models.gaussian import LOG_TWO_PI
from jaxpf.models.missing import where_observed
from jaxpf.models.observations import as_series
from jaxpf.models.state_spaces import bootstrap, observing
from jaxpf.protocols import PyTree, Table
from jaxpf.runtime.arguments import check_positive, check_range
from jaxpf.runtime.conversion import as_real_array
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import is_traced


class Autoregression(NamedTuple):
    """x[0] ~ N(mean, initial_sd²), and x[t] = mean + rho·(x[t−1] − mean) + N(0, sd²)."""

    mean: Array
    initial_sd: Array
    rho: Array | float
    sd: Array

    def initial(self, key: Array, u: None) -> Array:
        return self.mean + self.initial_sd * jax.random.normal(key)

    def transition(self, noise: Array, x: Array, u: None) -> Array:
        return self.expected(x) + self.sd * noise

    def log_initial(self, x: Array, u: None) -> Array:
        return _log_normal(x, self.mean, self.initial_sd)

    def log_transition(self, x_prev: Array, x: Array, u: None) -> Array:
        return _log_normal(x, self.expected(x_prev), self.sd)

    def expected(self, x: Array) -> Array:
        return self.rho * x + (1 - self.rho) * self.mean

    def seen_through(self, law: dict[str, PyTree], y: Table) -> FeynmanKac:
        names = "initial", "transition", "log_initial", "log_transition"
        chain = {name: Partial(getattr(Autoregression, name), self) for name in names}
        return bootstrap(as_series(y), None, law, (), **chain)


@own_modes()
def local_level(
    y: Table,
    *,
    observation_variance: ArrayLike,
    level_variance: ArrayLike,
    initial_mean: ArrayLike,
    initial_variance: ArrayLike,
) -> FeynmanKac:
    """A random walk seen in noise. The initial law is that of the state seen by `y[0]`; NaN means missing."""
    check_positive(observation_variance=observation_variance)
    check_range(level_variance, "level_variance", 0, math.inf)
    check_range(initial_variance, "initial_variance", 0, math.inf)
    check_range(initial_mean, "initial_mean", -math.inf, math.inf)
    sd, level_sd, initial_sd = (
        jnp.sqrt(as_real_array(v)) for v in (observation_variance, level_variance, initial_variance)
    )
    law = observing(Partial(_log_noisy_level, sd), Partial(_noisy_level, sd))
    return Autoregression(as_real_array(initial_mean), initial_sd, 1.0, level_sd).seen_through(law, y)


@own_modes()
def stochastic_volatility(y: Table, *, mu: ArrayLike, rho: ArrayLike, sigma: ArrayLike) -> FeynmanKac:
    """y ~ N(0, exp x), with x[t] = μ + ρ·(x[t−1] − μ) + N(0, σ²) from its stationary law. NaN means missing."""
    check_positive(sigma=sigma)
    check_range(mu, "mu", -math.inf, math.inf)
    check_range(rho, "rho", -math.inf, math.inf)
    mu, rho, sigma = as_real_array(mu), as_real_array(rho), as_real_array(sigma)
    if not is_traced(rho) and not abs(float(rho)) < 1:
        raise ValueError(f"rho is {rho}; it must lie strictly between -1 and 1, or the state has no stationary law.")
    law = observing(Partial(_log_return), Partial(_return))
    return Autoregression(mu, sigma / jnp.sqrt((1 - rho) * (1 + rho)), rho, sigma).seen_through(law, y)


def _log_normal(x: Array, mean: Array, sd: Array) -> Array:
    return -0.5 * ((x - mean) * (1 / sd)) ** 2 - (jnp.log(sd) + 0.5 * LOG_TWO_PI)


def _log_noisy_level(sd: Array, x: Array, y: Array, u: None) -> Array:
    return where_observed(y, lambda y: _log_normal(y, x, sd))


def _noisy_level(sd: Array, key: Array, x: Array, u: None) -> Array:
    return x + sd * jax.random.normal(key)


def _log_return(x: Array, y: Array, u: None) -> Array:
    return where_observed(y, lambda y: -0.5 * (LOG_TWO_PI + x + y**2 * jnp.exp(-x)))


def _return(key: Array, x: Array, u: None) -> Array:
    return jnp.exp(x / 2) * jax.random.normal(key)
