"""A real sampled part that only shifts y, so that a Kalman filter of both parts gives the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import optimize

import jaxpf
from jaxpf import models
from tests.models.switching import assert_mean

pytestmark = pytest.mark.slow
KEYS = jax.random.split(jax.random.key(0), 2000)
THETA = np.log([0.5, 0.7])
Y = np.cumsum(0.7 * np.random.default_rng(0).normal(size=20)) + np.random.default_rng(1).normal(size=20)


def build(theta):
    own, level = jnp.exp(theta)
    return models.rao_blackwellised(
        Y,
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, s, u: 0.5 * s + own * noise,
        noise_shape=(),
        log_initial=lambda s, u: norm.logpdf(s),
        log_transition=lambda s_prev, s, u: norm.logpdf(s, 0.5 * s_prev, own),
        transition_matrix=1,
        transition_covariance=level**2,
        observation_matrix=1,
        observation_offset=lambda s, u: s,
        observation_covariance=0.3,
        initial_mean=0,
        initial_covariance=4,
    )


def exact(theta):
    moves = {"transition_matrix": np.diag([0.5, 1]), "transition_covariance": np.diag(np.exp(2 * theta))}
    start = {"initial_mean": [0, 0], "initial_covariance": np.diag([1, 4])}
    return jaxpf.exact.kalman_filter(Y, **moves, **start, observation_matrix=[1, 1], observation_covariance=0.3).log_z


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_z_and_its_gradient_are_unbiased(gradient):
    z = lambda theta, key: jnp.exp(
        jaxpf.particle_filter(key, build(theta), 100, gradient=gradient).log_z - exact(THETA)
    )
    values, slopes = jax.lax.map(lambda key: jax.value_and_grad(z)(THETA, key), KEYS)
    assert_mean(np.c_[values, slopes], np.r_[1, optimize.approx_fprime(THETA, exact, 1e-6)], 0.15)


def test_a_twist_keeps_z_and_cuts_its_variance():
    log_zs = lambda model: jax.lax.map(lambda key: jaxpf.particle_filter(key, model, 32).log_z, KEYS[1:])
    plain, twisted = log_zs(build(THETA)), log_zs(jaxpf.twist(KEYS[0], build(THETA)))
    assert_mean(np.exp(twisted - exact(THETA)), 1, 0.01)
    assert twisted.var() < plain.var() / 4


def test_iterated_filtering_climbs_to_near_the_maximum():
    start, best = np.array([1.0, -2.0]), -optimize.minimize(lambda theta: -exact(theta), THETA).fun
    found = jaxpf.iterated_filter(KEYS[0], build, start, step_sd=0.1, num_iterations=80, num_particles=500)
    assert exact(start) < best - 5 and exact(np.asarray(found.params, float)) > best - 0.5


def test_integrating_the_level_out_cuts_the_variance():
    both = models.state_space(
        Y,
        initial=lambda key, u: jax.random.normal(key, (2,)) * jnp.array([1, 2]),
        transition=lambda noise, x, u: x * jnp.array([0.5, 1]) + jnp.exp(THETA) * noise,
        noise_shape=(2,),
        log_observation=lambda x, y, u: norm.logpdf(y, x.sum(), 0.3**0.5),
    )
    variance = lambda model: jax.lax.map(lambda key: jaxpf.particle_filter(key, model, 32).log_z, KEYS).var()
    assert variance(build(THETA)) < variance(both) / 2
