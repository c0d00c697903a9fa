"""An autoregression in noise from an unknown fixed start, and its likelihood by the Kalman filter."""

import functools

import jax
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, signal

import jaxpf

NOISE = np.random.default_rng(0).normal(size=(2, 80))
Y = signal.lfilter([1], [1, -0.7], np.r_[2, 0.8 * NOISE[0, 1:]]) + 0.7 * NOISE[1]
START, BOUNDS = {"rho": 0.5, "sd": 1.0, "x0": 1.0}, {"rho": "unit_interval", "sd": "positive"}


def build(p, noise_shape=()):
    normal = lambda noise: jax.random.normal(noise) if noise_shape is None else noise
    return jaxpf.models.state_space(
        Y,
        initial=lambda key, u: p["x0"],
        transition=lambda noise, x, u: p["rho"] * x + p["sd"] * normal(noise),
        noise_shape=noise_shape,
        log_observation=lambda x, y, u: norm.logpdf(y, x, 0.7),
    )


def exact_log_z(rho, sd, x0):
    moves = {"transition_matrix": rho, "transition_covariance": sd**2, "initial_mean": x0, "initial_covariance": 0}
    return jaxpf.exact.kalman_filter(Y, observation_matrix=1, observation_covariance=0.49, **moves).log_z


@functools.cache
def maximum():
    return optimize.minimize(lambda x: -exact_log_z(*x), list(START.values()))
