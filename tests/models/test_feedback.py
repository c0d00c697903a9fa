"""Functions that read the last observation: from the data in a filter, and from their own draws in a simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf
from jaxpf import models, online
from tests.models.cases import assert_mean

pytestmark = pytest.mark.unoptimised
KEY, Y = jax.random.key(0), np.array([1.0, 3.0, -2.0, 4.0])
# The state is half the last observation, so y is an autoregression, and every filter is exact.
EXACT = stats.norm.logpdf(Y, 0.5 * np.r_[6, Y[:-1]])
LAW = {
    "log_observation": lambda x, y, u: norm.logpdf(y, x),
    "observation": lambda key, x, u: x + jax.random.normal(key),
    "initial": lambda key, u: 0.5 * u.y_prev,
    "y_before": 6,
}


def in_steps(y, **changes):
    return models.state_space(y, transition=lambda noise, x, u: 0.5 * u.y_prev, **LAW | changes)


def in_time(y, **changes):
    step = lambda noise, x, u, t, dt: u.covariates * u.y_prev
    rate = [0, 99], np.array([0.5, 0.5])
    return models.markov_process(np.arange(len(y)), y, start=0, dt=0.5, step=step, covariates=rate, **LAW | changes)


BUILDERS = [in_steps, pytest.param(in_time, marks=pytest.mark.slow)]


@pytest.mark.parametrize("build", BUILDERS)
def test_a_filter_a_panel_and_an_online_filter_read_the_data(build):
    at = lambda k: {"time": k} if build is in_time else {}
    state = online.init(KEY, blank := build(np.zeros(4)), 1, Y[0])
    for k in range(1, 4):
        state = online.step(state, blank, Y[k], **at(k))
    np.testing.assert_allclose(state.log_z, EXACT.sum(), rtol=1e-6)
    np.testing.assert_allclose(online.run(KEY, build(Y), 1)[1].log_z, EXACT.cumsum(), rtol=1e-6)
    run = jaxpf.particle_filter(KEY, models.panel(build, [Y, Y[:2]]), 1)
    np.testing.assert_allclose(run.series_log_z, EXACT.cumsum()[[3, 1]], rtol=1e-6)
    assert online.forecast(KEY, state, blank, [4] if build is in_time else 1).particles == 2


@pytest.mark.parametrize("build", BUILDERS)
def test_a_simulation_feeds_back_its_own_draws(build):
    states, y = models.simulate(KEY, build(Y))
    np.testing.assert_allclose(states, 0.5 * np.r_[6, y[:-1]])
    assert len(set(np.round(y - states, 4).tolist())) == 4


@pytest.mark.parametrize(("build", "future", "steps"), [(in_steps, 3, [1, 2, 3]), (in_time, [4, 7, 8], [1, 2, 3])])
def test_each_future_feeds_back_its_own_draws_and_none_from_between_its_times(build, future, steps):
    model, steps = build(Y), np.array(steps)
    ahead = online.forecast(KEY, jaxpf.particle_filter(KEY, model, 4000), model, future)
    np.testing.assert_allclose(ahead.particles[1:], 0.5 * ahead.observations[:-1])
    errors = ahead.observations.T - 4 * 0.5**steps
    assert_mean(errors, 0)
    assert_mean(errors**2, (1 - 0.25**steps) / 0.75)


def test_a_forecast_to_the_last_time_keeps_the_real_report():
    state = jaxpf.FilterResult(0, jnp.zeros(1), jnp.zeros(1), -1)
    assert online.forecast(KEY, state, in_time(Y), [3, 4]).particles[1] == 2


def test_named_columns_hold_their_last_reports_in_the_likelihood_and_in_a_simulation():
    y, weather = pd.DataFrame({"a": [1, 2, 3, 4], "b": [np.nan, 5, np.nan, 7]}), pd.DataFrame({"rain": [0, 1, 2, 3]})
    read = lambda u: jnp.stack([u.y_prev["a"], u.y_prev["b"], u.covariates["rain"]])
    with pytest.warns(RuntimeWarning, match=r"y\[0\] has a missing value"):
        model = models.state_space(
            y,
            covariates=weather,
            y_before={"a": -1, "b": -2},
            initial=lambda key, u: read(u),
            transition=lambda noise, x, u: read(u),
            log_observation=lambda x, y, u: 0.0,
            observation=lambda key, x, u: {"b": 20 + x[2], "a": 10 + x[2]},
        )
    means = jaxpf.particle_filter(KEY, model, 1, keep_means=lambda x: x).means
    np.testing.assert_array_equal(means.T, [[-1, 1, 2, 3], [-2, -2, 5, 5], range(4)])
    np.testing.assert_array_equal(models.simulate(KEY, model).states.T[:2], [[-1, 10, 11, 12], [-2, -2, 21, 21]])


def test_refusals():
    for y_before in (np.nan, [1, 2]):
        with pytest.raises(ValueError, match="y_before must be one finite number"):
            in_steps(Y, y_before=y_before)
    with pytest.raises(ValueError, match="must be a dict too"):
        in_steps({"z": Y, "a": Y}, y_before=[1, 2])
    state = jaxpf.FilterResult(0, jnp.zeros(1), jnp.zeros(1), -1)
    with pytest.raises(ValueError, match="a forecast needs observation"):
        online.forecast(KEY, state, in_steps(Y, observation=None), 2)
