"""A gap that is far longer than the rest, such as a burn-in, takes no room in the other rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf
from jaxpf import models, online
from tests.models.test_processes import counting
from tests.two_states import KEY, assert_exact, repeat

TIMES, Y = np.array([300.0, 301, 302, 702, 703, 704]), np.array([0.5, 0.7, 0.4, -0.8, -0.6, -0.7])


def walk(sd=0.05, noise_shape=()):
    draw = lambda noise: noise if noise_shape == () else jax.random.normal(noise)
    return models.markov_process(
        TIMES,
        Y,
        start=0,
        dt=1,
        noise_shape=noise_shape,
        initial=lambda key, u: 0.0,
        step=lambda noise, x, u, t, dt: x + sd * jnp.sqrt(dt) * draw(noise),
        log_observation=lambda x, y, u: norm.logpdf(y, x),
    )


def exact_z(sd=0.05):
    return stats.multivariate_normal.pdf(Y, cov=sd**2 * np.minimum.outer(TIMES, TIMES) + np.eye(len(Y)))


def test_rows_have_room_only_for_the_usual_gap():
    assert counting(np.arange(417), start=-312, dt=1 / 7, noise_shape=(2,)).noise_shape == (7, 2)
    assert counting(np.arange(417), start=-312, dt=1 / 7, noise_shape=(), max_sub_steps=2184).noise_shape == (2184,)
    assert counting(np.arange(417), start=-30, dt=1 / 7, noise_shape=()).noise_shape == (210,)


def test_each_sub_step_is_taken_once_with_its_own_covariates_in_a_filter_and_online():
    step = lambda noise, x, u, t, dt: {"steps": x["steps"] + 1, "elapsed": x["elapsed"] + u * dt, "clock": t + dt}
    model = counting(TIMES, dt=1, step=step, covariates=([0, 800], np.array([0.0, 800])))
    means = jaxpf.particle_filter(KEY, model, 1, keep_means=lambda x: x).means
    np.testing.assert_array_equal([means["steps"], means["clock"]], [TIMES, TIMES])
    np.testing.assert_allclose(means["elapsed"], np.diff(TIMES * (TIMES - 1) / 2, prepend=0), rtol=1e-5)
    assert model.clock.first_steps(300.0).num_steps.tolist() == [300]
    assert model.clock.steps_to(704.0, 709.0, "time")[0].num_steps.tolist() == [2, 2, 1]
    assert online.init(KEY, model, 1, 1.0).particles["steps"] == 300


@pytest.mark.parametrize("noise_shape", [(), pytest.param(None, marks=pytest.mark.slow)])
def test_z_is_exact(noise_shape):
    model = walk(noise_shape=noise_shape)
    assert_exact(np.exp(repeat(lambda key: jaxpf.particle_filter(key, model, 8).log_z, 4000)) / exact_z(), 1, 0.02)


@pytest.mark.slow
def test_the_score_is_exact():
    slope = lambda key: jax.grad(lambda sd: jnp.exp(jaxpf.particle_filter(key, walk(sd), 32).log_z))(0.05)
    assert_exact(repeat(slope, 4000) / exact_z(), (exact_z(0.05001) - exact_z(0.04999)) / 2e-5 / exact_z(), 0.5)


def test_a_start_that_is_surely_a_slip_is_warned_of_and_a_twist_is_refused():
    with pytest.warns(RuntimeWarning, match="from 0 to 2010 takes 733,650 sub-steps.*Check start"):
        counting(2010 + np.arange(52) / 52, dt=1 / 365)
    with pytest.raises(ValueError, match="more than a twist can fit"):
        jaxpf.twist(KEY, walk())
