import chex
import numpy as np
import pytest
from scipy import linalg, stats

from jaxpf import exact

MODEL = dict(
    transition_matrix=np.array([[0.9, 0.3, 0], [-0.2, 0.7, 0.1], [0, 0, 1]]),
    transition_covariance=np.array([[1, 0.3, 0], [0.3, 0.5, 0.1], [0, 0.1, 0.2]]),
    observation_matrix=np.array([[1, 0, 0.5], [0.4, -1, 0]]),
    observation_covariance=np.array([[0.6, -0.2], [-0.2, 0.9]]),
    initial_mean=np.array([1, -2, 0.5]),
    initial_covariance=np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]),
)
KNOWN_COMPONENT = dict(transition_covariance=np.diag([1, 0.5, 0]), initial_covariance=np.diag([2, 0, 0]))
Y = np.array([[0.3, 1.2], [np.nan, -0.4], [np.nan, np.nan], [2.0, np.nan], [1.1, 0.7], [np.nan, np.nan]])


def local_level(observation_variance, level_variance, initial_variance=1e5):
    return dict(
        transition_matrix=1,
        transition_covariance=level_variance,
        observation_matrix=1,
        observation_covariance=observation_variance,
        initial_mean=1000,
        initial_covariance=initial_variance,
    )


def condition_jointly(y, model):
    """Conditions the joint Gaussian of all states on all observations at once."""
    f, q, h, r, initial_mean, initial_covariance = model.values()
    n, d = len(y), len(f)
    spread = np.block([[np.linalg.matrix_power(f, abs(t - s)) * (s <= t) for s in range(n)] for t in range(n)])
    mean = spread[:, :d] @ initial_mean
    covariance = spread @ linalg.block_diag(initial_covariance, *[q] * (n - 1)) @ spread.T
    seen = ~np.isnan(y.ravel())
    h, r, y = np.kron(np.eye(n), h)[seen], np.kron(np.eye(n), r)[seen][:, seen], y.ravel()[seen]
    predictive = h @ covariance @ h.T + r
    gain = covariance @ h.T @ np.linalg.inv(predictive)
    return (
        stats.multivariate_normal.logpdf(y, h @ mean, predictive),
        (mean + gain @ (y - h @ mean)).reshape(n, d),
        np.einsum("titj->tij", (covariance - gain @ h @ covariance).reshape(n, d, n, d)),
    )


@pytest.mark.parametrize("model", [MODEL, MODEL | KNOWN_COMPONENT])
def test_matches_conditioning_the_joint_gaussian(model):
    smoothed = tuple(exact.kalman_smoother(Y, **model))
    chex.assert_trees_all_close(smoothed, condition_jointly(Y, model), rtol=1e-7, atol=1e-10)
    filtered = exact.kalman_filter(Y, **model)
    for t in range(len(Y)):
        log_z, means, covariances = condition_jointly(Y[: t + 1], model)
        np.testing.assert_allclose(filtered.means[t], means[t], atol=1e-10)
        np.testing.assert_allclose(filtered.covariances[t], covariances[t], atol=1e-10)
    assert filtered.log_z == pytest.approx(log_z, abs=1e-10)


def test_units_of_the_components_do_not_matter():
    units = np.array([1e8, 1, 1e-8])
    rescaled = MODEL | dict(
        transition_matrix=MODEL["transition_matrix"] * np.outer(units, 1 / units),
        transition_covariance=MODEL["transition_covariance"] * np.outer(units, units),
        observation_matrix=MODEL["observation_matrix"] / units,
        initial_mean=MODEL["initial_mean"] * units,
        initial_covariance=MODEL["initial_covariance"] * np.outer(units, units),
    )
    means = exact.kalman_smoother(Y, **rescaled).means / units
    np.testing.assert_allclose(means, exact.kalman_smoother(Y, **MODEL).means, atol=1e-9)


def test_a_vague_prior_leaves_the_sample_mean():
    result = exact.kalman_smoother([np.nan, 1.0, 2.0, 6.0], **local_level(1, 0, initial_variance=1e18))
    assert result.means.shape == result.covariances.shape == (4,)
    np.testing.assert_allclose(result.means, 3, rtol=1e-9)
    np.testing.assert_allclose(result.covariances, 1 / 3, rtol=1e-9)


def test_matches_the_reference_values_for_the_nile(shared):
    flow = np.loadtxt(shared("data/nile.csv"), skiprows=1, delimiter=",")[:, 1]
    result = exact.kalman_filter(flow, **local_level(15099, 1469.1))
    assert result.log_z == pytest.approx(-639.3007, abs=1e-4)
    assert (result.means[-1], result.covariances[-1]) == pytest.approx((798.37, 4032.16), abs=0.01)
    flow[20:40] = flow[60:80] = np.nan
    assert exact.kalman_filter(flow, **local_level(15099, 1469.1)).log_z == pytest.approx(-387.3418, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(y=[]), "at least one observation"),
        (dict(y=[[0, 0], [0, np.inf]]), r"y\[1\] is infinite"),
        (dict(initial_mean=np.eye(3)), "initial_mean"),
        (dict(transition_matrix=1), r"transition_matrix has shape \(\).*\(3, 3\)"),
        (dict(observation_matrix=np.ones((3, 2))), r"observation_matrix has shape \(3, 2\).*\(2, 3\)"),
        (dict(transition_covariance=np.full((3, 3), np.nan)), "transition_covariance contains NaN"),
        (dict(initial_covariance=-np.eye(3)), "initial_covariance must be symmetric and positive"),
        (dict(observation_covariance=[[1, 0], [0.5, 1]]), "observation_covariance must be symmetric"),
        (dict(observation_covariance=np.zeros((2, 2)), initial_covariance=np.zeros((3, 3))), r"y\[0\] has a singular"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        exact.kalman_smoother(**dict(y=Y) | MODEL | change)
