"""Models of the kind that users bring: every observation is informative, so every step resamples."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxpf
from jaxpf.models import simulate, state_space

KEY = jax.random.key(0)
VOLATILITY = {"mu": -1.02, "rho": 0.9702, "sigma": 0.178}


def returns(data: Path | None) -> Any:
    """The daily returns, in per cent, of the rates in gbp_usd.csv; or as many simulated ones."""
    if data is None:
        return simulate(KEY, volatility(np.zeros(750)))[1]
    return 100 * np.diff(np.log(pd.read_csv(data / "gbp_usd.csv")["gbp_per_usd"].to_numpy()))


def volatility(y: Any, parameters: dict[str, Any] = VOLATILITY) -> jaxpf.FeynmanKac:
    return jaxpf.models.stochastic_volatility(y, **parameters)


def volatility_with_keys(y: Any) -> jaxpf.FeynmanKac:
    """The same model as most users first write it, with a transition that draws from a key."""
    mu, rho, sigma = VOLATILITY.values()
    return state_space(
        y,
        initial=lambda key, u: mu + sigma / np.sqrt(1 - rho**2) * jax.random.normal(key),
        transition=lambda key, x, u: mu + rho * (x - mu) + sigma * jax.random.normal(key),
        log_observation=lambda x, y, u: norm.logpdf(y, 0, jnp.exp(x / 2)),
    )


def thalamus(data: Path | None, variance: float = 0.11) -> jaxpf.FeynmanKac:
    """In how many of 50 trials a neuron fired (Heng, Bishop, Deligiannidis and Doucet, 2020)."""
    if data is None:
        return thalamus_for(simulate(KEY, thalamus_for(np.zeros(3000), 0.11))[1], variance)
    return thalamus_for(np.loadtxt(data / "thalamus.csv", skiprows=1), variance)


def thalamus_for(y: Any, variance: Any) -> jaxpf.FeynmanKac:
    def log_binomial(x: Array, y: Array, u: None) -> Array:
        return gammaln(51.0) - gammaln(y + 1) - gammaln(51 - y) + y * x - 50 * jax.nn.softplus(x)

    return state_space(
        y,
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, x, u: 0.99 * x + variance**0.5 * noise,
        log_observation=log_binomial,
        observation=lambda key, x, u: jax.random.binomial(key, 50, jax.nn.sigmoid(x)),
        noise_shape=(),
    )


def many_volatilities() -> jaxpf.FeynmanKac:
    """Ten series of 750 returns, whose log variances move as `volatility`'s do and with a correlation of a half."""
    mu, rho, sigma = VOLATILITY.values()
    root = jnp.asarray(sigma * np.linalg.cholesky((np.eye(10) + 1) / 2))
    build = lambda y: state_space(
        y,
        initial=lambda key, u: mu + root @ jax.random.normal(key, (10,)) / np.sqrt(1 - rho**2),
        transition=lambda noise, x, u: mu + rho * (x - mu) + root @ noise,
        log_observation=lambda x, y, u: norm.logpdf(y, 0, jnp.exp(x / 2)),
        observation=lambda key, x, u: jnp.exp(x / 2) * jax.random.normal(key, (10,)),
        noise_shape=(10,),
    )
    return _with_simulated_data(build, (750, 10))


def tracking(num_steps: int = 300) -> jaxpf.FeynmanKac:
    """A position and a velocity in the plane, moved by matrices. The position is seen in noise."""
    move = jnp.kron(jnp.array([[1.0, 1], [0, 1]]), jnp.eye(2))
    root = 0.1 * jnp.linalg.cholesky(jnp.kron(jnp.array([[1 / 3, 1 / 2], [1 / 2, 1]]), jnp.eye(2)))
    build = lambda y: state_space(
        y,
        initial=lambda key, u: jax.random.normal(key, (4,)),
        transition=lambda noise, x, u: move @ x + root @ noise,
        log_observation=lambda x, y, u: norm.logpdf(y, x[:2]),
        observation=lambda key, x, u: x[:2] + jax.random.normal(key, (2,)),
        noise_shape=(4,),
    )
    return _with_simulated_data(build, (num_steps, 2))


def lorenz_96() -> jaxpf.FeynmanKac:
    """Six sites on a ring, in Euler steps. Every other one is seen in noise."""
    drift = lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8
    build = lambda y: state_space(
        y,
        initial=lambda key, u: 8 + jax.random.normal(key, (6,)),
        transition=lambda noise, x, u: x + 0.01 * drift(x) + 0.2 * noise,
        log_observation=lambda x, y, u: norm.logpdf(y, x[::2]),
        observation=lambda key, x, u: x[::2] + jax.random.normal(key, (3,)),
        noise_shape=(6,),
    )
    return _with_simulated_data(build, (300, 3))


def linear_gaussian(size: int = 8, num_steps: int = 300) -> jaxpf.FeynmanKac:
    """Every dimension is seen. The transition matrix is that of Guarniero, Johansen and Lee (2017)."""
    sites, eye = np.arange(size), np.eye(size)
    build = lambda y: jaxpf.models.linear_gaussian(
        y,
        transition_matrix=0.42 ** (1 + np.abs(sites - sites[:, None])),
        transition_covariance=eye,
        observation_matrix=eye,
        observation_covariance=eye,
        initial_mean=np.zeros(size),
        initial_covariance=eye,
    )
    return _with_simulated_data(build, (num_steps, size))


def _with_simulated_data(build: Any, shape: tuple[int, ...]) -> jaxpf.FeynmanKac:
    return build(simulate(KEY, build(np.zeros(shape)))[1])
