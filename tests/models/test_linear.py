import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxpf
from jaxpf import models
from tests.models.cases import assert_score, assert_unbiased, log_zs, values_and_gradients

PLANE = {
    "transition_matrix": np.array([[0.9, 0.3], [-0.2, 0.7]]),
    "transition_covariance": np.array([[0.5, 0.3], [0.3, 0.4]]),
    "observation_matrix": np.array([[1, 0], [0.5, 1], [-1, 0.3]]),
    "observation_covariance": np.array([[2, 1.2, 0.4], [1.2, 1.5, -0.3], [0.4, -0.3, 1]]),
    "initial_mean": np.array([1, -1]),
    "initial_covariance": np.array([[1, -0.6], [-0.6, 2]]),
}
Y = np.random.default_rng(0).normal(size=(12, 3))
Y[0, 1] = Y[3] = Y[6, :2] = Y[8, 2] = np.nan


def test_likelihood_with_missing_rows_and_parts_of_rows():
    assert_unbiased(log_zs(models.linear_gaussian(Y, **PLANE), 200, 500), jaxpf.exact.kalman_filter(Y, **PLANE).log_z)


@pytest.mark.slow
def test_a_singular_transition_filters():
    arguments = PLANE | {"transition_covariance": np.outer([0.3, 0.7], [0.3, 0.7])}
    log_z = log_zs(models.linear_gaussian(Y, **arguments), 200, 500)
    assert_unbiased(log_z, jaxpf.exact.kalman_filter(Y, **arguments).log_z)


def scaled(theta):
    return {name: factor * value for factor, (name, value) in zip(theta, PLANE.items(), strict=True)}


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_score_in_every_argument(gradient):
    build = lambda theta: models.linear_gaussian(Y, **scaled(theta))
    estimates = values_and_gradients(build, np.ones(6), 200, 1000, gradient=gradient)
    assert_score(*estimates, lambda theta: jaxpf.exact.kalman_filter(Y, **scaled(theta)).log_z, np.ones(6))


@pytest.mark.slow
def test_a_score_through_a_singular_covariance_is_not_a_number():
    build = lambda theta: models.linear_gaussian(Y, **PLANE | {"transition_covariance": theta * jnp.ones((2, 2))})
    assert np.isnan(values_and_gradients(build, 1.0, 20, 2, gradient="score")[1]).all()


def test_densities():
    model, x_prev, x = models.linear_gaussian(Y, **PLANE), jnp.array([0.3, -1.0]), jnp.array([1.0, 0.5])
    move = multivariate_normal(PLANE["transition_matrix"] @ x_prev, PLANE["transition_covariance"])
    start = multivariate_normal(PLANE["initial_mean"], PLANE["initial_covariance"])
    densities = jax.jit(lambda: (model.log_transition(x_prev, x, Y[1]), model.log_initial(x, Y[1])))()
    np.testing.assert_allclose(densities, [move.logpdf(x), start.logpdf(x)], rtol=1e-5)


def test_a_singular_covariance_has_no_density():
    model = models.linear_gaussian(Y, **PLANE | {"transition_covariance": np.diag([1, 0])})
    assert model.log_transition is None and model.log_initial is not None


def test_scalar_arguments_give_a_scalar_state():
    model = models.linear_gaussian(Y[:, 0], **dict.fromkeys(PLANE, 1))
    simulated = jax.eval_shape(models.simulate, jax.random.key(0), model)
    assert model.noise_shape == () and simulated.states.shape == simulated.observations.shape == (12,)
    noise, before, x = jnp.array([0.25, 2.0, 0.5])
    assert model.transition(noise, before, Y[0, 0]) == pytest.approx(2.25)
    assert model.log_transition(before, x, Y[0, 0]) == pytest.approx(multivariate_normal.logpdf(0.5, 2))
    assert model.log_initial(x, Y[0, 0]) == pytest.approx(multivariate_normal.logpdf(0.5, 1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation_matrix": np.ones((2, 3))}, r"must be \(3, 2\)"),
        ({"transition_covariance": [[1, 2], [2, 1]]}, "semidefinite"),
        ({"transition_covariance": [[1, 0], [0.5, 1]]}, "symmetric"),
        ({"observation_covariance": np.ones((3, 3))}, "singular"),
        ({"initial_mean": [0, np.nan]}, "finite"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(ValueError, match=message):
        models.linear_gaussian(Y, **PLANE | change)
