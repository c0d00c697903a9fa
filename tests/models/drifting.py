"""A linear Markov process with an accumulator and a covariate, and its exact Gaussian law from a literal loop."""

import itertools
import math

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

from jaxpf.models import markov_process

START, DT = -0.4, 0.25
TIMES = np.array([0.1, 0.35, 1.3, 1.3, 2.0])
Y = np.array([0.9, 0.1, 1.6, 1.1, 0.2])
KNOTS, PUSH = np.array([-1.0, 0.5, 1.5, 5.0]), np.array([2.0, -1.0, 1.5, 0.0])


def drifting(rate=0.8, times=TIMES, y=Y, noise_shape=(), **options):
    """What is seen is the integral of x since the last observation."""

    def step(noise, x, u, t, dt):
        z = jax.random.normal(noise) if noise_shape is None else noise
        return {
            "x": x["x"] + (u["push"] + 0.3 * t - rate * x["x"]) * dt + dt**0.5 * z,
            "total": x["total"] + x["x"] * dt,
        }

    arguments = {
        "start": START,
        "dt": DT,
        "initial": lambda key, u: {"x": u["push"] + 0.5 * jax.random.normal(key), "total": 0},
        "step": step,
        "log_observation": lambda x, y, u: norm.logpdf(y, x["total"] + 0.2 * u["push"], 0.7),
        "observation": lambda key, x, u: x["total"] + 0.2 * u["push"] + 0.7 * jax.random.normal(key),
        "noise_shape": noise_shape,
        "covariates": (KNOTS, {"push": PUSH}),
        "accumulators": ["total"],
    }
    return markov_process(times, y, **arguments | options)


def law_of_y(rate=0.8, times=TIMES):
    """The mean and covariance. Each quantity is held as its coefficients on 1 and on independent normals."""
    push, (one, *normals) = lambda t: np.interp(t, KNOTS, PUSH), np.eye(100)
    x, total, seen = push(START) * one + 0.5 * normals.pop(), 0 * one, []
    for before, time in itertools.pairwise([START, *times]):
        count = math.ceil(round((time - before) / DT, 9))
        total = 0 * one if count else total
        for t in np.linspace(before, time, count, endpoint=False):
            dt = (time - before) / count
            x, total = x + ((push(t) + 0.3 * t) * one - rate * x) * dt + dt**0.5 * normals.pop(), total + x * dt
        seen.append(total + 0.2 * push(time) * one + 0.7 * normals.pop())
    seen = np.array(seen)
    return seen[:, 0], seen[:, 1:] @ seen[:, 1:].T


def exact_log_z(rate=0.8, times=TIMES, y=Y):
    (mean, covariance), is_seen = law_of_y(rate, times), ~np.isnan(y)
    return stats.multivariate_normal.logpdf(y[is_seen], mean[is_seen], covariance[is_seen][:, is_seen])
