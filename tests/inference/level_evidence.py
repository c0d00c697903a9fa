"""The local level model's exact evidence and posterior after each row, by quadrature over a Kalman filter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxpf
from tests.inference.level_posterior import SHAPE


class Truth(NamedTuple):
    log_evidence: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    next_mean: float
    next_variance: float
    """Of the observation after the last."""


def kalman(level, noise, step):
    """For arrays of the two variances: log Z after each row, and the mean and variance of the next observation."""
    mean, variance, log_z = level.initial_mean, level.initial_variance, [np.zeros_like(noise)]
    for y in level.y:
        if np.isnan(y):
            log_z.append(log_z[-1])
        else:
            log_z.append(log_z[-1] + stats.norm.logpdf(y, mean, np.sqrt(variance + noise)))
            gain = variance / (variance + noise)
            mean, variance = mean + gain * (y - mean), gain * noise
        variance = variance + step
    return np.array(log_z[1:]), mean, variance + noise


def quadrature(level):
    offsets = np.linspace(-5, 6, 111)
    thetas = np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2) + np.log(level.prior_scale)
    log_z, mean, variance = kalman(level, *np.exp(thetas).T)
    for k in range(0, len(thetas), 2000):
        noise, step = np.exp(thetas[k])
        start = {"initial_mean": level.initial_mean, "initial_covariance": level.initial_variance}
        law = {"transition_covariance": step, "observation_covariance": noise}
        exact = jaxpf.exact.kalman_filter(level.y, transition_matrix=1, observation_matrix=1, **law, **start)
        np.testing.assert_allclose(log_z[-1, k], exact.log_z, rtol=1e-9)
    log_prior = (stats.invgamma.logpdf(np.exp(thetas), SHAPE, scale=level.prior_scale) + thetas).sum(axis=1)
    log_evidence, means, sds, weights = integrated(log_z, log_prior + 2 * np.log(offsets[1] - offsets[0]), thetas)
    return Truth(log_evidence, means, sds, weights @ mean, weights @ (variance + mean**2) - (weights @ mean) ** 2)


def integrated(log_z, log_masses, thetas):
    """From log Z with axes (row, point): the evidence, means and sds after each row, and the last weights."""
    weights = special.softmax(log_z + log_masses, axis=1)
    means = weights @ thetas
    return special.logsumexp(log_z + log_masses, axis=1), means, np.sqrt(weights @ thetas**2 - means**2), weights[-1]


def draw_prior(level):
    """A gamma variable of a whole shape is a sum of exponentials."""
    return lambda key: jnp.log(level.prior_scale / jax.random.exponential(key, (int(SHAPE), 2)).sum(axis=0))


def run(level, seed=0, build=None, **options):
    key = jax.random.key(seed) if isinstance(seed, int) else seed
    return jaxpf.smc2(key, build or level.build, level.log_prior, draw_prior(level), **options)


def assert_unbiased(errors, precision):
    """Errors with a row for each run. `precision` bounds the standard errors, so that noise cannot pass for truth."""
    standard_errors = stats.sem(errors)
    assert standard_errors.max() < precision
    limit = stats.t.isf(1e-3 / standard_errors.size, len(errors) - 1)
    assert (np.abs(np.mean(errors, axis=0)) <= limit * standard_errors + 1e-5).all()


def assert_agree(results, truth, precision, steps=slice(None)):
    """The evidence, and the means and sds in units of the posterior's sd, at these steps."""
    log_evidence, means, sds = (np.asarray(x)[steps] for x in truth[:3])
    flat = lambda tree: np.column_stack(jax.tree.leaves(tree))[steps]
    errors = [
        np.c_[np.expm1(x.log_evidence[steps] - log_evidence), (flat(x.means) - means) / sds, flat(x.sds) / sds - 1]
        for x in results
    ]
    assert_unbiased(np.array(errors), precision)
