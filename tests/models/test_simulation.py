import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import models
from tests.models import cases
from tests.models.test_linear import PLANE

KEY = jax.random.key(0)


def assert_normal(draws, covariance):
    draws = np.asarray(draws).reshape(len(draws), -1)
    cases.assert_mean(draws, 0)
    cases.assert_mean(draws[:, None] * draws[..., None], covariance)


@pytest.mark.slow
def test_linear_gaussian_draws():
    model = models.linear_gaussian(np.zeros((2, 3)), **PLANE)
    x, y = map(np.asarray, jax.vmap(models.simulate, (0, None))(jax.random.split(KEY, 10_000), model))
    assert_normal(x[:, 0] - PLANE["initial_mean"], PLANE["initial_covariance"])
    assert_normal(x[:, 1] - x[:, 0] @ PLANE["transition_matrix"].T, PLANE["transition_covariance"])
    assert_normal(y - x @ PLANE["observation_matrix"].T, np.kron(np.eye(2), PLANE["observation_covariance"]))


def test_volatility_draws():
    model = models.stochastic_volatility(np.zeros(20_000), mu=-1, rho=0.9, sigma=0.3)
    x, y = map(np.asarray, models.simulate(KEY, model))
    assert_normal(np.c_[(x[1:] + 1 - 0.9 * (x[:-1] + 1)) / 0.3, (y * np.exp(-x / 2))[1:]], np.eye(2))


def test_local_level_draws():
    variances = {"observation_variance": 4, "level_variance": 0.25, "initial_mean": 0, "initial_variance": 1}
    x, y = map(np.asarray, models.simulate(KEY, models.local_level(np.zeros(20_000), **variances)))
    assert_normal(np.c_[np.diff(x), (y - x)[1:]], np.diag([0.25, 4]))


def test_a_proposal_plays_no_part():
    y = cases.data(cases.SHARP)
    plain, adapted = (models.simulate(KEY, cases.build(form, cases.SHARP, y)) for form in ("bootstrap", "auxiliary"))
    np.testing.assert_array_equal(plain, adapted)
    assert np.isfinite(plain).all()


def last_state(particles):
    return types.SimpleNamespace(particles=particles, log_weights=jnp.full(len(particles), -np.log(len(particles))))


def test_a_forecast_follows_the_transition_and_not_the_proposal():
    model = cases.build("guided", cases.SHARP, cases.data(cases.SHARP))
    ahead = jaxpf.online.forecast(KEY, last_state(jnp.full(10_000, 5.0)), model, 2)
    covariance = np.array([[1, 0.8], [0.8, 1.64]])
    assert_normal(ahead.particles.T - np.array([4, 3.2]), covariance)
    assert_normal(ahead.observations.T - np.array([4, 3.2]), covariance + 0.09 * np.eye(2))


def test_a_forecast_takes_covariates_or_inputs():
    chain = {"initial": lambda key, u: 0.0, "transition": lambda key, x, u: x + u}
    observed = models.state_space([0.0], covariates=[0.0], log_observation=lambda x, y, u: 0, **chain)
    general = jaxpf.FeynmanKac(log_potential=lambda x_prev, x, u: 0, inputs=jnp.zeros(1), **chain)
    for model in (observed, general):
        ahead = jaxpf.online.forecast(KEY, last_state(jnp.array([0.0, 10.0])), model, [1, 2])
        np.testing.assert_array_equal(ahead.particles, [[1, 11], [3, 13]])
        assert ahead.observations is None
        with pytest.raises(ValueError, match=r"must be float32\[steps\]"):
            jaxpf.online.forecast(KEY, last_state(jnp.zeros(2)), model, 2)
    with pytest.raises(ValueError, match="needs the model's observation"):
        models.simulate(KEY, observed)
    with pytest.raises(TypeError, match="needs a state-space model"):
        models.simulate(KEY, general)
