"""With two particles, each estimator's derivative of Ẑ is unbiased for that of the Kalman filter's Z."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from tests.two_states import assert_exact, repeat

Y, THETA = np.array([1.5, -0.5, 1.0]), 0.6


def build(theta):
    """θ is the first mean, the autoregression and the observation's slope, so it enters by every route."""
    return jaxpf.FeynmanKac(
        initial=lambda key, y: theta + jax.random.normal(key),
        transition=lambda key, x, y: theta * x + jax.random.normal(key),
        log_potential=lambda x_prev, x, y: -((y - theta * x) ** 2 + np.log(2 * np.pi)) / 2,
        inputs=jnp.asarray(Y),
        log_initial=lambda x, y: -((x - theta) ** 2) / 2,
        log_transition=lambda x_prev, x, y: -((x - theta * x_prev) ** 2) / 2,
    )


def true_z(theta):
    slopes = dict.fromkeys(["initial_mean", "transition_matrix", "observation_matrix"], theta)
    variances = dict.fromkeys(["initial_covariance", "transition_covariance", "observation_covariance"], 1)
    return np.exp(jaxpf.exact.kalman_filter(Y, **slopes, **variances).log_z)


@pytest.mark.parametrize("gradient", ["pathwise", "score", "marginal"])
def test_the_derivative_of_z_is_unbiased(gradient):
    # At this threshold some steps resample and others carry their weights.
    options = {"resampler": "multinomial", "ess_threshold": 0.9, "gradient": gradient}
    z = lambda key, theta: jnp.exp(jaxpf.particle_filter(key, build(theta), 2, **options).log_z)
    slopes = repeat(lambda key: jax.jvp(lambda theta: z(key, theta), (THETA,), (1.0,))[1], 250_000)
    truth = (true_z(THETA + 1e-4) - true_z(THETA - 1e-4)) / 2e-4
    assert_exact(slopes / true_z(THETA), truth / true_z(THETA), precision=0.006)
