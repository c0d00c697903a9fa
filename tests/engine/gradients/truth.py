"""Models whose derivatives are known, and the check that an estimate is unbiased for them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm

import jaxpf
from jaxpf.resampling.protocol import Resampler
from jaxpf.resampling.schemes import as_resampler

ESTIMATORS = ("pathwise", "score", "marginal")
# For programs that run once on a few particles: compiling is all their cost.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
# Of a thousand comparisons with no bias, one fails with probability 0.007.
Z_LIMIT = 4.5


def slow(*values):
    """Cases of a parametrised test that only the slow suite runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def linear_gaussian(params, y):
    """x[0] ~ N(m, 1), x[t] = ρ·x[t−1] + N(0, σ²), y = x + N(0, τ²), with params (m, ρ, log σ, log τ).

    It moves with 0.8·ρ and corrects for that, so the potential depends on the parent as well.
    """
    mean, rho, sigma, tau = params[0], params[1], jnp.exp(params[2]), jnp.exp(params[3])
    log_move = lambda x_prev, x, u: norm.logpdf(x, 0.8 * rho * x_prev, sigma)

    def log_potential(x_prev, x, u):
        correction = norm.logpdf(x, rho * x_prev, sigma) - log_move(x_prev, x, u)
        return norm.logpdf(u["y"], x, tau) + jnp.where(u["step"] > 0, correction, 0)

    return jaxpf.FeynmanKac(
        initial=lambda key, u: mean + jax.random.normal(key),
        transition=lambda noise, x, u: 0.8 * rho * x + sigma * noise,
        log_potential=log_potential,
        inputs={"y": jnp.asarray(y), "step": jnp.arange(len(y))},
        noise_shape=(),
        log_initial=lambda x, u: norm.logpdf(x, mean),
        log_transition=log_move,
    )


def kalman(params, y):
    return jaxpf.exact.kalman_filter(
        y,
        transition_matrix=params[1],
        transition_covariance=np.exp(2 * params[2]),
        observation_matrix=1,
        observation_covariance=np.exp(2 * params[3]),
        initial_mean=params[0],
        initial_covariance=1,
    )


def local_level(y, log_variances):
    observation, level = jnp.exp(log_variances)
    return jaxpf.models.local_level(
        y, observation_variance=observation, level_variance=level, initial_mean=1000, initial_variance=1e5
    )


def local_level_log_z(y, log_variances):
    observation, level = np.exp(np.asarray(log_variances, np.float64))
    return jaxpf.exact.kalman_filter(
        y,
        transition_matrix=1,
        transition_covariance=level,
        observation_matrix=1,
        observation_covariance=observation,
        initial_mean=1000,
        initial_covariance=1e5,
    ).log_z


def like_the_nile(length=100):
    generator = np.random.default_rng(0)
    return 1000 + np.cumsum(generator.normal(0, 40, length)) + generator.normal(0, 120, length)


def differences(fn, params, step=1e-4):
    """The derivative of `fn` by central differences, with the parameter as the last axis."""
    params = np.asarray(params, np.float64)
    return np.stack([(fn(params + h) - fn(params - h)) / (2 * step) for h in step * np.eye(params.size)], axis=-1)


def z_scores(samples, truth):
    samples = np.asarray(samples, np.float64)
    assert np.isfinite(samples).all()
    return (samples.mean(axis=0) - truth) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def assert_unbiased(samples, truth):
    scores = z_scores(samples, truth)
    assert np.abs(scores).max() < Z_LIMIT, scores


def weighted_scores(log_z, scores, true_log_z):
    """(Ẑ / Z)·∇log Ẑ for each replicate: unbiased for ∇log Z."""
    return np.exp(np.asarray(log_z, np.float64) - true_log_z)[:, None] * np.asarray(scores)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnyResampler(Resampler):
    """One of several resamplers, by a traced index, so that one compiled program runs the real code of them all."""

    index: int
    choices: tuple

    def select(self, draws, weights, particles, due):
        def branch(choice):
            chosen = as_resampler(choice).select(draws, weights, particles, due)
            return chosen._replace(log_weights=jnp.zeros_like(weights.log)) if chosen.log_weights is None else chosen

        return lax.switch(self.index, [lambda choice=choice: branch(choice) for choice in self.choices])
