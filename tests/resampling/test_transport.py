import dataclasses
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf.resampling import transport
from jaxpf.resampling.weights import weigh
from tests.engine.gradients.truth import differences, kalman, linear_gaussian, quick_jit

pytest.importorskip("ott")

KEY = jax.random.key(0)
Y, PARAMS = np.array([1.2, -0.4, 1.5, 0.9, 0.1]), np.array([0.2, 0.8, -0.2, 0.0])
POINTS, LOG_WEIGHTS = np.random.default_rng(0).normal(size=(7, 3)) * [1, 100, 0.01], np.r_[-np.inf, np.arange(6) / 3]


def by_sinkhorn(points, log_weights, epsilon):
    w, scaled = np.exp(log_weights) / np.exp(log_weights).sum(), points / np.maximum(points.std(axis=0), 1e-300)
    plan = np.exp(-((scaled[:, None] - scaled) ** 2).mean(axis=-1) / epsilon) * w
    for _ in range(2000):
        plan *= w / np.maximum(plan.sum(axis=0), 1e-300)
        plan /= plan.sum(axis=1, keepdims=True) * len(w)
    return len(w) * plan @ points


@quick_jit
def moved(points, log_weights, due=True):
    """The new points, and their derivative as the old ones and their weights change together."""

    def move(t):
        x = points + t * POINTS[::-1]
        particles, weights = {"a": x[:, 0], "b": x[:, 1:]}, weigh(log_weights + t * np.cos(np.arange(7)))
        new = transport(0.5, tolerance=1e-6).select(None, weights, particles, due).particles
        return jnp.column_stack([new["a"], new["b"]])

    return jax.jvp(move, (0.0,), (1.0,))


def test_points_and_their_derivatives_are_those_of_sinkhorns_plan():
    exact = lambda t: by_sinkhorn(POINTS + t * POINTS[::-1], LOG_WEIGHTS + t * np.cos(np.arange(7)), 0.5)
    (points, derivative), scale = moved(POINTS, LOG_WEIGHTS, True), POINTS.std(axis=0)
    np.testing.assert_allclose(points / scale, exact(0) / scale, atol=1e-4)
    np.testing.assert_allclose(derivative / scale, differences(exact, [0.0])[..., 0] / scale, atol=1e-3)
    np.testing.assert_allclose(points.mean(axis=0) / scale, jax.nn.softmax(LOG_WEIGHTS) @ POINTS / scale, atol=1e-4)


def test_nothing_moves_unless_it_is_due():
    np.testing.assert_array_equal(moved(POINTS, LOG_WEIGHTS, False)[0], POINTS.astype(np.float32))


@pytest.mark.parametrize("points", [np.ones((7, 3)), np.r_[np.full((1, 3), np.nan), POINTS[1:]]], ids=["equal", "NaN"])
def test_equal_points_and_dead_ones_that_are_not_numbers_do_no_harm(points):
    new, derivative = moved(points, LOG_WEIGHTS, True)
    assert np.isfinite(derivative).all()
    np.testing.assert_allclose(new.mean(axis=0), jax.nn.softmax(LOG_WEIGHTS[1:]) @ points[1:], rtol=1e-3)


def log_z(params, key=KEY, epsilon=0.5, num_particles=8, **options):
    resampler = transport(epsilon, tolerance=1e-12 if jax.config.x64_enabled else 1e-3)
    return jaxpf.particle_filter(key, linear_gaussian(params, Y), num_particles, resampler=resampler, **options).log_z


def test_for_one_key_the_gradient_is_the_slope_of_log_z(x64):
    both = quick_jit(jax.value_and_grad(log_z))
    np.testing.assert_allclose(both(PARAMS)[1], differences(lambda p: both(p)[0], PARAMS), atol=1e-5)


@pytest.mark.slow
def test_and_the_hessian_is_the_slope_of_the_gradient(x64):
    gradient = quick_jit(jax.grad(log_z))
    np.testing.assert_allclose(quick_jit(jax.hessian(log_z))(PARAMS), differences(gradient, PARAMS), atol=1e-5)


@pytest.mark.slow
def test_the_bias_of_z_shrinks_with_epsilon():
    many = jax.jit(lambda epsilon: jaxpf.replicate(lambda key: log_z(PARAMS, key, epsilon, 32), KEY, 1000))
    coarse, fine = (np.exp(many(epsilon) - kalman(PARAMS, Y).log_z) for epsilon in (5.0, 0.1))
    error = (coarse.std() + fine.std()) / np.sqrt(1000)
    assert abs(fine.mean() - 1) + 3 * error < abs(coarse.mean() - 1)


@pytest.mark.slow
def test_vmap_with_a_threshold_agrees_with_replicate_and_lowers_for_cuda():
    one = lambda key: jax.grad(functools.partial(log_z, key=key, ess_threshold=0.6))(PARAMS)
    traced = jax.jit(jax.vmap(one)).trace(keys := jax.random.split(KEY, 4))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    np.testing.assert_allclose(traced.lower().compile()(keys), jaxpf.replicate(one, KEY, 4), atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"keep_history": True}, {"gradient": "score"}, {"gradient": "marginal"}, {"discount": 0.9}], ids=str
)
def test_what_needs_a_genealogy_is_refused(options):
    with pytest.raises(ValueError, match="copy of a parent"):
        log_z(PARAMS, **options)


def test_pmmh_is_refused_since_z_is_biased():
    build, prior = lambda p: linear_gaussian(p, Y), lambda p: 0.0
    with pytest.raises(ValueError, match="copy of a parent"):
        jaxpf.pmmh(KEY, build, prior, PARAMS, num_iterations=10, num_particles=4, resampler=transport())


def test_discrete_states_are_refused():
    model = dataclasses.replace(linear_gaussian(PARAMS, Y), initial=lambda key, u: 0, transition=lambda noise, x, u: x)
    with pytest.raises(TypeError, match="must be real"):
        jaxpf.particle_filter(KEY, model, 4, resampler=transport())


def test_bad_arguments_and_a_missing_extra_are_named(monkeypatch):
    with pytest.raises(ValueError, match="epsilon"):
        transport(0.0)
    monkeypatch.setitem(sys.modules, "ott", None)
    with pytest.raises(ImportError, match=r"jaxpf\[transport\]"):
        transport()
