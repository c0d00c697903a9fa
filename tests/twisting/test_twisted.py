"""A twisted model has its own model's Z, score, paths and means, under coefficients that are nowhere near a fit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf
from jaxpf import models
from jaxpf.twisting.twisted import with_twist
from tests import short_walk
from tests.short_walk import THETA, poor_twist

KEY = jax.random.key(0)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def twisted(theta):
    return with_twist(short_walk.build(theta), poor_twist())


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"gradient": "score", "ess_threshold": 0.9}),
        slow({"gradient": "marginal"}),
        slow({"quasi": True}),
    ],
    ids=str,
)
def test_z_its_derivative_and_paths_are_unbiased_with_two_particles(options):
    short_walk.assert_unbiased(twisted, 400_000, **options)


@pytest.mark.slow
def test_a_start_whose_draws_cannot_be_opened_is_unbiased():
    def hidden(theta):
        initial = lambda key, y: theta + jax.lax.cond(y > 0, jax.random.normal, jax.random.uniform, key)
        return with_twist(dataclasses.replace(short_walk.build(theta), initial=initial), poor_twist())

    short_walk.assert_unbiased(hidden, 300_000)


def assert_near(values, exact, precision):
    assert stats.sem(values).max() < precision
    np.testing.assert_array_less(np.abs(np.mean(values, axis=0) - exact), 4.5 * stats.sem(values))


@pytest.mark.slow
def test_means_weights_and_smoothed_paths_are_those_of_the_model():
    model = twisted(THETA)

    def one(key):
        run = jaxpf.particle_filter(key, model, 20_000, keep_means=lambda x: x, keep_history=True)
        weights = jnp.exp(models.filtering_log_weights(model, run.history))
        paths = jaxpf.smooth(key, model, 20_000, num_paths=20_000).paths
        return jnp.r_[run.means, (weights * run.history.particles).sum(axis=1), paths.mean(axis=0)]

    exact = np.r_[short_walk.filtering_means(), short_walk.filtering_means(), short_walk.smoothing_means()]
    assert_near(np.asarray(jaxpf.replicate(one, KEY, 100)), exact, 0.003)


def level(y):
    return models.local_level(y, observation_variance=1, level_variance=0.1, initial_mean=0, initial_variance=1)


@pytest.mark.slow
def test_means_before_a_jump_are_right_although_the_twist_has_seen_it():
    y = np.r_[np.zeros(20), np.full(20, 12.0)]
    run = jaxpf.particle_filter(KEY, jaxpf.twist(KEY, level(y)), 1000, keep_means=lambda x: x)
    # The twisted particles of step 19 lie near 5. The filtering mean is 0 and its sd 0.5, so the error is near 0.03.
    assert np.abs(run.means[:20]).max() < 0.15


@pytest.mark.slow
def test_other_methods_see_the_model_itself():
    own = level(np.float32([0.5, np.nan, 1]))
    model, same = with_twist(own, poor_twist()), lambda a, b: jax.tree.map(np.testing.assert_array_equal, a, b)
    run = jaxpf.particle_filter(KEY, model, 8)
    same(*(models.simulate(KEY, x) for x in (model, own)))
    same(*(jaxpf.online.forecast(KEY, run, x, 2) for x in (model, own)))
    same(*(jaxpf.conditional_filter(KEY, x, jnp.zeros(3), 4).path for x in (model, own)))
    with pytest.warns(RuntimeWarning, match="without its twist"):
        state, trace = jaxpf.online.run(KEY, model, 8)
    same(trace, jaxpf.online.run(KEY, own, 8)[1])
    same(*(jaxpf.online.step(state, x, 2.0).log_z for x in (model, own)))


def test_the_twist_does_not_hide_a_jump_from_the_gradients_warning():
    def log_z(theta):
        model = dataclasses.replace(short_walk.build(theta), log_potential=lambda _, x, y: jnp.where(x > y, 0.0, -1))
        return jaxpf.particle_filter(KEY, with_twist(model, poor_twist()), 2).log_z

    with pytest.warns(RuntimeWarning, match="only through a comparison"):
        jax.eval_shape(jax.grad(log_z), THETA)


def test_adapting_comes_before_twisting():
    with pytest.raises(TypeError, match="Apply auxiliary first"):
        models.auxiliary(with_twist(level(np.zeros(3)), poor_twist()), log_look_ahead=lambda x, y, u: norm.logpdf(y, x))
