import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from tests.models import test_autoregressive as levels
from tests.models import test_linear as plane
from tests.models.cases import BLURRED, FORMS, build, data, matrices

KEY, Y = jax.random.key(0), data(BLURRED)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def assert_smoothed(paths, exact):
    variances = exact.covariances if exact.means.ndim == 1 else np.einsum("tii->ti", exact.covariances)
    assert np.mean(np.abs(np.mean(paths, axis=0) - exact.means) / np.sqrt(variances)) < 0.08
    assert np.mean(np.abs(np.std(paths, axis=0) / np.sqrt(variances) - 1)) < 0.06


def smooth_level(y, method):
    exact = jaxpf.exact.kalman_smoother(
        y,
        transition_matrix=1,
        transition_covariance=1469.1,
        observation_matrix=1,
        observation_covariance=15099,
        initial_mean=1000,
        initial_covariance=1e5,
    )
    result = jaxpf.smooth(KEY, jaxpf.models.local_level(y, **levels.NILE), 2000, num_paths=1000, method=method)
    return np.asarray(result.paths), exact


@pytest.mark.parametrize("method", ["mcmc", slow("exact")])
def test_the_nile(shared, method):
    y = levels.column(shared("data/nile.csv"))
    assert_smoothed(*smooth_level(y, method))
    assert_smoothed(*smooth_level(levels.with_gaps(y), method))


@pytest.mark.slow
def test_backward_draws_part_the_paths_that_genealogy_merges():
    y = levels.with_gaps(levels.river())
    paths, exact = smooth_level(y, "mcmc")
    assert_smoothed(paths, exact)
    assert np.unique(paths[:, 0]).size > 2 * np.unique(smooth_level(y, "genealogy")[0][:, 0]).size


@pytest.mark.slow
@pytest.mark.parametrize("ess_threshold", [1.0, 0.3])
@pytest.mark.parametrize(("form", "method"), [*itertools.product(FORMS, ["mcmc", "exact"]), ("auxiliary", "genealogy")])
def test_every_form_and_method(form, method, ess_threshold):
    model, exact = build(form, BLURRED, Y), jaxpf.exact.kalman_smoother(Y, **matrices(BLURRED))
    result = jaxpf.smooth(KEY, model, 2000, num_paths=1000, method=method, ess_threshold=ess_threshold)
    assert_smoothed(np.asarray(result.paths), exact)
    assert result.log_z == pytest.approx(exact.log_z, abs=0.4) and result.failed_at == -1


@pytest.mark.slow
def test_vector_states_under_jit_and_vmap():
    model = jaxpf.models.linear_gaussian(plane.Y, **plane.PLANE)
    result = jax.jit(jax.vmap(lambda key: jaxpf.smooth(key, model, 1000, num_paths=500)))(jax.random.split(KEY, 4))
    result.check()
    assert_smoothed(result.paths.reshape(-1, 12, 2), jaxpf.exact.kalman_smoother(plane.Y, **plane.PLANE))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mcmc", "exact", "genealogy"])
def test_one_step_one_particle_and_a_pytree_state(method):
    initial = lambda key, u: {"count": 3, "place": jnp.ones(2)}
    model = jaxpf.FeynmanKac(initial, lambda key, x, u: x, lambda *_: 0, jnp.zeros(1), log_transition=lambda *_: 0)
    paths = jaxpf.smooth(KEY, model, 1, num_paths=2, method=method).paths
    assert paths["count"].tolist() == [[3], [3]] and paths["place"].shape == (2, 1, 2)


@pytest.mark.slow
def test_log_z_has_the_filters_derivative_and_paths_have_none():
    smoothed = lambda theta: jaxpf.smooth(KEY, build("bootstrap", theta, Y), 16, num_paths=4)
    filtered = lambda theta: jaxpf.particle_filter(KEY, build("bootstrap", theta, Y), 16).log_z
    both = jax.grad(lambda theta: (result := smoothed(theta)).log_z + result.paths.sum())
    np.testing.assert_allclose(both(BLURRED), jax.grad(filtered)(BLURRED), rtol=1e-3)


def test_a_failed_filter_is_a_value():
    y = np.where(np.arange(100) == 7, 1e30, levels.river())
    result = jaxpf.smooth(KEY, jaxpf.models.local_level(y, **levels.NILE), 2000, num_paths=1000)
    assert result.failed_at == 7 and np.isnan(result.paths).all()
    with pytest.raises(ValueError, match="Every weight is zero at step 7"):
        result.check()


def test_a_failed_backward_draw_is_a_value():
    model = jaxpf.models.local_level(levels.river(), **levels.NILE | {"level_variance": 0})
    result = jaxpf.smooth(KEY, model, 2000, num_paths=1000)
    assert np.isfinite(result.log_z) and np.isnan(result.paths).all()
    with pytest.raises(ValueError, match="Backward sampling failed at step 99"):
        result.check()


def test_mistakes():
    model = build("bootstrap", BLURRED, Y)
    with pytest.raises(ValueError, match="Choose from mcmc"):
        jaxpf.smooth(KEY, model, 10, num_paths=1, method="ffbs")
    with pytest.raises(ValueError, match="log_transition"):
        jaxpf.smooth(KEY, dataclasses.replace(model, log_transition=None), 10, num_paths=1)
    with pytest.raises(ValueError, match="num_paths is 0"):
        jaxpf.smooth(KEY, model, 10, num_paths=0)
