"""A short switching model, and its answers as sums over all the paths of its regime.

Given a path, the states and observations are one normal vector, which is conditioned directly: no Kalman filter.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

from jaxpf import models

Y = np.array([[0.4, -0.3], [1.9, np.nan], [np.nan, np.nan], [-0.8, 1.4], [np.nan, 2.2]])
U = np.array([0.5, -1.0, 0.3, 1.2, -0.4])
T = len(Y)
PATHS = np.array(list(itertools.product([0, 1], repeat=T)))
# The logits of staying in each regime and of starting in the second; then one parameter of each other kind.
THETA = np.array([0.9, 0.3, -0.4, 0.8, 0.7, 0.6, 0.5, 1.1, 0.2, 1.3])


def coefficients(xp, theta):
    """Regime 0 has process noise of rank one."""
    f, q, h, r, b, c, p = theta[3:]
    return {
        "transition_matrix": lambda s, u: xp.array([[f - 1.1 * s, 0.4], [-0.2 * s, 0.7]]),
        "transition_covariance": lambda s, u: xp.array([[q**2 + s, 0.5 * q], [0.5 * q, 0.25 + s]]),
        "transition_offset": lambda s, u: xp.array([b * u, 1.0 * s]),
        "observation_matrix": lambda s, u: xp.array([[1, h * s], [h, 1]]),
        "observation_covariance": xp.array([[r, 0.2], [0.2, 0.5]]),
        "observation_offset": lambda s, u: c * u - s,
        "initial_mean": lambda s, u: xp.array([c * s, u]),
        "initial_covariance": xp.array([[p, 0.3], [0.3, 1]]),
    }


def chain(theta):
    chance = lambda s: jax.nn.sigmoid(jnp.where(s == 1, theta[1], -theta[0]))
    log_mass = lambda s, p: jnp.log(jnp.where(s == 1, p, 1 - p))
    return {
        "initial": lambda key, u: jax.random.bernoulli(key, jax.nn.sigmoid(theta[2])).astype(int),
        "transition": lambda noise, s, u: (jax.scipy.special.ndtr(noise) < chance(s)).astype(int),
        "noise_shape": (),
        "log_initial": lambda s, u: log_mass(s, jax.nn.sigmoid(theta[2])),
        "log_transition": lambda s_prev, s, u: log_mass(s, chance(s_prev)),
    }


def build(theta=THETA, y=Y):
    theta = jnp.asarray(theta)
    return models.rao_blackwellised(y, covariates=U, **chain(theta), **coefficients(jnp, theta))


def given_path(path, theta, y):
    """log p(y | path), and the mean and covariance of all the states and then all the observations, given y."""
    given = coefficients(np, theta)
    at = lambda name, t: given[name](path[t], U[t]) if callable(given[name]) else given[name]
    lagged = np.eye(2 * T)
    for t in range(1, T):
        lagged[2 * t : 2 * t + 2, 2 * t - 2 : 2 * t] = -at("transition_matrix", t)
    each = lambda name, first=0: [at(name, t) for t in range(first, T)]
    to_states = np.linalg.inv(lagged)
    to_all = np.vstack([to_states, linalg.block_diag(*each("observation_matrix")) @ to_states])
    mean = to_all @ np.concatenate([at("initial_mean", 0), *each("transition_offset", 1)])
    covariance = to_all @ linalg.block_diag(at("initial_covariance", 0), *each("transition_covariance", 1)) @ to_all.T
    mean[2 * T :] += np.repeat(each("observation_offset"), 2)
    covariance[2 * T :, 2 * T :] += linalg.block_diag(*each("observation_covariance"))
    seen = 2 * T + np.flatnonzero(~np.isnan(y))
    if not seen.size:
        return 0.0, mean, covariance
    residual, spread = y[~np.isnan(y)] - mean[seen], covariance[seen][:, seen]
    gain = np.linalg.solve(spread, covariance[seen]).T
    log_density = -(residual @ np.linalg.solve(spread, residual) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    return log_density, mean + gain @ residual, covariance - gain @ covariance[seen]


class Truth(NamedTuple):
    log_z: float
    chances: np.ndarray
    """Of each of PATHS."""
    mean: np.ndarray
    second_moments: np.ndarray
    """These two are of the states and then the observations, flat."""


@functools.cache
def _truth(theta, num_rows):
    theta, y = np.array(theta), np.where(np.arange(T)[:, None] < num_rows, Y, np.nan)
    up = special.expit(np.c_[np.full(len(PATHS), theta[2]), np.where(PATHS[:, :-1], theta[1], -theta[0])])
    log_density, means, covariances = map(np.array, zip(*(given_path(path, theta, y) for path in PATHS), strict=True))
    log_joint = log_density + np.log(np.where(PATHS, up, 1 - up)).sum(axis=1)
    chances, squares = special.softmax(log_joint), covariances + means[:, None] * means[:, :, None]
    return Truth(special.logsumexp(log_joint), chances, chances @ means, np.tensordot(chances, squares, 1))


def truth(theta=THETA, num_rows=T):
    """Given the first `num_rows` rows."""
    return _truth(tuple(theta), num_rows)


def z_slopes(step=1e-5):
    """The gradient of Z, over Z."""
    return np.array([truth(THETA + h).log_z - truth(THETA - h).log_z for h in step * np.eye(THETA.size)]) / (2 * step)


def assert_mean(draws, expected, precision):
    """Independent draws, whose standard errors must be small enough for the test to mean something."""
    draws = np.asarray(draws, float)
    error = stats.sem(draws)
    assert error.max() < precision, error
    np.testing.assert_array_less(
        np.abs(draws.mean(axis=0) - expected), stats.t.isf(2e-6, len(draws) - 1) * error + 2e-5
    )
