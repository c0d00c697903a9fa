"""With nothing to sample, a Rao–Blackwellised model is a Kalman filter, which must hold up in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import exact, models

KEY = jax.random.key(0)
NOTHING = {"initial": lambda key, u: 0, "transition": lambda noise, s, u: s, "noise_shape": ()}
TREND = {
    "transition_matrix": np.array([[1.0, 1], [0, 1]]),
    "transition_covariance": np.diag([0, 1e-4]),
    "observation_matrix": np.array([[1.0, 0], [1, 0]]),
    "observation_covariance": np.array([[1, 0.3], [0.3, 2]]),
    "initial_mean": np.zeros(2),
    "initial_covariance": np.eye(2),
}
LEVEL = dict.fromkeys(TREND, 1.0)


def run(y, given, **options):
    return jaxpf.particle_filter(KEY, models.rao_blackwellised(y, **NOTHING, **given), 1, **options)


def moments(x):
    return x.mean, x.covariance


@pytest.mark.parametrize(
    "changes",
    [
        {"initial_covariance": 1e8 * np.eye(2)},
        {"initial_covariance": 1e12 * np.eye(2)},
        {
            "initial_covariance": 1e12 * np.array([[1.3, 0.4], [0.4, 0.9]]),
            "transition_matrix": np.array([[0.9, 0.7], [-0.2, 0.8]]),
            "observation_matrix": np.array([[1, 0.3], [0.4, 1.1]]),
        },
        {"initial_covariance": np.zeros((2, 2))},
        {"transition_covariance": np.zeros((2, 2)), "transition_matrix": 0.5 * np.eye(2)},
        {"transition_covariance": np.outer([1, 0.4], [1, 0.4]), "observation_covariance": np.diag([0, 1.0])},
    ],
    ids=["vague", "vaguer", "vague and oblique", "known", "dying away", "no observation noise"],
)
def test_float32_follows_the_exact_filter_over_a_long_series(changes):
    rng = np.random.default_rng(0)
    y = (5 * np.sin(np.arange(3000) / 50)[:, None] + rng.normal(size=(3000, 2))).astype(np.float32)
    y[2:][rng.random((2998, 2)) < 0.2] = np.nan
    result, truth = run(y, TREND | changes, keep_means=moments), exact.kalman_filter(y, **TREND | changes)
    (means, covariances), sd = result.means, np.sqrt(np.einsum("tii->ti", truth.covariances))
    assert means.dtype == np.float32
    np.testing.assert_allclose(result.log_z, truth.log_z, rtol=2e-6)
    np.testing.assert_array_less(np.abs(means - truth.means), 1e-3 * sd + 1e-5)
    np.testing.assert_array_less(np.abs(covariances - truth.covariances), 1e-3 * sd[:, None] * sd[..., None] + 1e-6)


def arma(xp, theta):
    """Its state has three components, noise of rank one, and a start that is known. It is seen with no noise."""
    loading = xp.array([1, theta[0], theta[1]])
    return {
        "transition_matrix": xp.array([[theta[2], 1, 0], [0, 0, 1], [0, 0, 0]]),
        "transition_covariance": xp.outer(loading, loading),
        "observation_matrix": np.array([1.0, 0, 0]),
        "observation_covariance": 0.0,
        "initial_mean": np.zeros(3),
        "initial_covariance": xp.outer(loading, loading),
    }


def lagged(xp, theta):
    """The first component is last step's y, and so is known exactly unless that was missing."""
    return {
        "transition_matrix": xp.array([[0, 1, 0.3], [theta[1], theta[0], 0], [0, 0, theta[2]]]),
        "transition_covariance": np.diag([0, 1, 0.5]),
        "observation_matrix": np.array([0, 1, 0.3]),
        "observation_covariance": 0.0,
        "initial_mean": np.zeros(3),
        "initial_covariance": np.eye(3),
    }


@pytest.mark.slow
@pytest.mark.parametrize("given", [arma, lagged])
@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_hold_where_covariances_are_singular(order, given):
    y, theta, step = np.random.default_rng(0).normal(size=12), np.array([0.6, -0.3, 0.5]), 1e-4
    y[4] = np.nan
    slopes = lambda fn: lambda x: np.array([fn(x + h) - fn(x - h) for h in step * np.eye(3)]) / (2 * step)
    found, truth = lambda x: run(y, given(jnp, x)).log_z, lambda x: exact.kalman_filter(y, **given(np, x)).log_z
    found, truth = (jax.grad(found), slopes(truth)) if order == 1 else (jax.hessian(found), slopes(slopes(truth)))
    np.testing.assert_allclose(jax.jit(found)(theta), truth(theta), rtol=1e-3)


@pytest.mark.slow
def test_named_columns_and_a_missing_error_bar_with_a_scalar_state():
    y = pd.DataFrame({"a": [1.0, None, 2.5, None], "b": pd.array([2, 3, None, None], "Int64")})
    covariates = pd.DataFrame({"bar": [2.0, None, 2.0, None], "shift": 1.0})
    given = LEVEL | {
        "observation_matrix": [1, 1],
        "observation_covariance": lambda s, u: jnp.diag(jnp.array([u["bar"], 1])),
        "observation_offset": lambda s, u: u["shift"],
    }
    result = run(y, given | {"covariates": covariates}, keep_means=moments)
    fixed = LEVEL | {"observation_matrix": [[1], [1]], "observation_covariance": np.diag([2, 1])}
    truth = exact.kalman_filter(y.astype(float) - 1, **fixed)
    np.testing.assert_allclose(np.r_[result.log_z, *result.means], np.r_[*truth], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition_matrix": np.ones((2, 2, 2))}, r"transition_matrix has shape \(2, 2, 2\).*lambda s, u"),
        ({"transition_covariance": np.ones(2)}, "transition_covariance has shape.*square matrix"),
        ({"transition_covariance": -np.eye(2)}, "transition_covariance must be symmetric"),
        ({"observation_covariance": lambda s, u: 1.0}, r"observation_covariance returned shape \(\).*\(2, 2\)"),
        ({"observation_offset": np.ones(3)}, "observation_offset has shape"),
        ({"initial_mean": np.zeros((2, 2))}, "initial_mean has shape"),
        ({"initial_mean": [np.nan, 0]}, "initial_mean contains NaN"),
    ],
)
def test_bad_coefficients_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        run(np.zeros((3, 2)), TREND | changes)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [[[1.0, 0], [0.5, 1]], [[1.0, 2], [2, 1]]], ids=["a factor", "indefinite"])
def test_a_function_that_returns_no_covariance_fails_the_run(matrix):
    result = run(np.zeros((3, 2)), TREND | {"transition_covariance": lambda s, u: jnp.array(matrix)})
    with pytest.raises(ValueError, match="step 1"):
        result.check()
