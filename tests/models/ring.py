"""A linear-Gaussian ring of units, and what a block filter with infinitely many particles gives for it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

from jaxpf import models

TRUTH = {"rho": 0.5, "coupling": 0.3, "sd": 1.0}


def moved(p, x):
    """Each unit hears only the one before it, so a mistake of direction shows."""
    return p["rho"] * x + p["coupling"] * jnp.roll(x, 1)


def ring(y, **p):
    p, size = TRUTH | p, np.shape(y)[1]
    return models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key, (size,)),
        transition=lambda noise, x, u: moved(p, x) + noise,
        noise_shape=(size,),
        log_observation=lambda x, y, u: norm.logpdf(y, x, p["sd"]),
        observation=lambda key, x, u: x + p["sd"] * jax.random.normal(key, (size,)),
    )


def data(steps, size, **p):
    rng, p, x, rows = np.random.default_rng(0), TRUTH | p, np.zeros(size), []
    for _ in range(steps):
        x = p["rho"] * x + p["coupling"] * np.roll(x, 1) + rng.normal(size=size)
        rows.append(x + p["sd"] * rng.normal(size=size))
    return np.array(rows)


def kalman(y, blocks, **p):
    """Each block's term at each step, and the filtering means. Covariances between blocks are dropped at an update."""
    p, size = TRUTH | p, y.shape[1]
    move = np.reshape(p["rho"], (-1, 1)) * np.eye(size) + p["coupling"] * np.roll(np.eye(size), 1, axis=0)
    mean, covariance, errors = np.zeros(size), np.eye(size), np.broadcast_to(np.square(p["sd"]), size)
    terms, means = np.zeros((len(y), len(blocks))), np.zeros(y.shape)
    for t, row in enumerate(y):
        kept = np.zeros((size, size))
        for b, units in enumerate(blocks):
            own, seen = np.ix_(units, units), [unit for unit in units if not np.isnan(row[unit])]
            kept[own] = covariance[own]
            if seen:
                spread = covariance[np.ix_(seen, seen)] + np.diag(errors[seen])
                gain = np.linalg.solve(spread, covariance[np.ix_(seen, units)]).T
                terms[t, b] = multivariate_normal.logpdf(row[seen], mean[seen], spread)
                mean[units] += gain @ (row[seen] - mean[seen])
                kept[own] -= gain @ covariance[np.ix_(seen, units)]
        means[t], mean, covariance = mean, move @ mean, move @ kept @ move.T + np.eye(size)
    return terms, means
