import itertools

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxpf.models import log_gaussian
from jaxpf.models.gaussian import semidefinite_root

COVARIANCE = np.array([[2, 1.2, 0.4], [1.2, 1.5, -0.3], [0.4, -0.3, 1]])
with_gradients = jax.jit(jax.value_and_grad(log_gaussian, (1, 2)))
root = jax.jit(semidefinite_root)


@pytest.mark.parametrize("seen", list(np.array(list(itertools.product([False, True], repeat=3)))))
def test_missing_components_are_integrated_out(seen):
    y, mean, block = np.array([0.5, -1, 2]), np.array([1.0, 0, -1]), np.ix_(seen, seen)
    value, (by_mean, by_covariance) = with_gradients(np.where(seen, y, np.nan), mean, COVARIANCE)
    expected = multivariate_normal(mean[seen], COVARIANCE[block]).logpdf(y[seen]) if seen.any() else 0
    assert value == pytest.approx(expected, rel=1e-5, abs=1e-6)
    pull = np.linalg.solve(COVARIANCE[block], (y - mean)[seen])
    np.testing.assert_allclose(by_mean[seen], pull, rtol=1e-4)
    spread = (np.outer(pull, pull) - np.linalg.inv(COVARIANCE[block])) / 2
    np.testing.assert_allclose(by_covariance[block], spread, rtol=1e-4, atol=1e-5)
    assert not by_mean[~seen].any() and not by_covariance[~seen].any()


@pytest.mark.parametrize("rank", range(4))
def test_roots_of_any_rank_and_scale(rank):
    generator, scales = np.random.default_rng(rank), np.array([1e-4, 1, 1e4])
    for _ in range(200):
        factor = generator.normal(size=(3, rank))
        found = np.asarray(root(np.outer(scales, scales) * (factor @ factor.T))) / scales[:, None]
        norms = np.linalg.norm(factor, axis=1)
        assert (np.abs(found @ found.T - factor @ factor.T) <= 2e-3 * np.outer(norms, norms)).all()


@pytest.mark.parametrize("matrix", [np.diag([1.0, -1, 1]), np.ones((3, 3)) - np.eye(3), 2 - np.eye(3)])
def test_no_root_for_what_is_no_covariance(matrix):
    assert np.isnan(root(matrix)).all()


@pytest.mark.unoptimised
@pytest.mark.parametrize("size", [1, 4, 5, 17])
def test_the_density_is_scipys_in_each_way_of_factorising(size):
    generator = np.random.default_rng(size)
    factor, y = generator.normal(size=(size, 2 * size)), generator.normal(size=size)
    covariance, density = factor @ factor.T, jax.jit(log_gaussian)
    assert density(y, 0 * y, covariance) == pytest.approx(multivariate_normal(0 * y, covariance).logpdf(y), rel=1e-5)
    assert np.isnan(density(y, 0 * y, covariance - 100 * np.eye(size)))
