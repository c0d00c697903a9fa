"""Streams that are reported at different times, and covariates that jump or belong to the observations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpf
from jaxpf import models, online
from jaxpf.distributions import log_binomial, log_poisson

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
DAYS = np.array([*range(1, 8), *range(7, 18)])
# Day 7 has a second row, with no deaths in it.
REPORTS = pd.DataFrame({"cases": 10.0, "deaths": np.where(np.isin(range(18), [6, 14]), 14, np.nan)})
EXACT = 18 * stats.poisson.logpmf(10, 10) + 2 * stats.poisson.logpmf(14, 14)
OWN_COLUMNS = {"cases": None, "deaths": "deaths"}


def reported(y=REPORTS, accumulators=OWN_COLUMNS):
    """Each day has 10 cases and 2 deaths."""
    return models.markov_process(
        DAYS,
        y,
        start=0,
        dt=1,
        accumulators=accumulators,
        initial=lambda key, u: {"cases": 0.0, "deaths": 0.0},
        step=lambda noise, x, u, t, dt: {"cases": x["cases"] + 10 * dt, "deaths": x["deaths"] + 2 * dt},
        log_observation=lambda x, y, u: {name: log_poisson(y[name], x[name]) for name in x},
    )


def test_each_accumulator_counts_until_its_own_report_in_a_filter_a_panel_and_a_forecast():
    run = jaxpf.particle_filter(KEY, model := reported(), 1)
    in_panel = jaxpf.particle_filter(KEY, models.panel(reported, [REPORTS]), 1)
    np.testing.assert_allclose([run.log_z, in_panel.log_z], EXACT, rtol=1e-5)
    ahead = online.forecast(KEY, run, model, [21, 28]).particles
    assert (ahead["deaths"].ravel().tolist(), ahead["cases"].ravel().tolist()) == ([14, 14], [40, 70])


def test_online_too():
    state = online.init(KEY, model := reported(), 1, REPORTS.iloc[0])
    for k in range(1, 18):
        state = online.step(state, model, REPORTS.iloc[k], time=DAYS[k])
        if k == 14:
            assert online.forecast(KEY, state, model, [17]).particles["deaths"] == 6
    np.testing.assert_allclose(state.log_z, EXACT, rtol=1e-5)


def test_a_list_of_accumulators_beside_a_sparser_column_is_warned_of(recwarn):
    reported(REPORTS.assign(deaths=[np.nan, *[2] * 17]), ["cases", "deaths"])
    reported(accumulators={"cases": None, "deaths": None})
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="'deaths' of y is reported less often"):
        reported(accumulators=["cases", "deaths"])


def schools(times, **options):
    """It adds up a covariate, and a rate that the other one picks."""
    table = [0, 0.45, 0.9], {"open": [1.0, 0, 0], "term": [1, 0, 2], "ramp": [0, 45, 90]}
    step = lambda z, x, u, t, dt: x + dt * jax.numpy.stack([u["open"], jax.numpy.array([2.0, 4])[u["term"]], u["ramp"]])
    arguments = {"start": 0, "dt": 0.01, "covariates": table, "interpolation": {"open": "constant", "term": "constant"}}
    functions = {"initial": lambda k, u: np.zeros(3), "step": step, "log_observation": lambda x, y, u: 1.0 * u["term"]}
    return models.markov_process(times, np.zeros(len(times)), **arguments | functions | options)


def test_a_constant_covariate_holds_until_its_next_time_and_stays_an_integer():
    run = jaxpf.particle_filter(KEY, schools([0.3, 0.9]), 1)
    np.testing.assert_allclose(run.particles[0], [0.45, 0.45 * (4 + 2), np.arange(90).sum() / 100], rtol=1e-5)
    assert run.log_z == 1 + 2
    series = models.panel(lambda times: schools(times, max_sub_steps=70), [[0.3, 0.9], [0.3, 0.95]])
    traced = jaxpf.particle_filter(KEY, series, 1)
    np.testing.assert_allclose(traced.particles[0], run.particles, rtol=1e-5)
    np.testing.assert_array_equal(traced.series_log_z, [3, np.nan])


def test_a_long_dt_reads_no_later_value():
    table = {"covariates": (np.arange(7), np.arange(7)), "interpolation": "constant"}
    rows = schools([1, 2, 3], dt=100, **table).inputs[1]
    assert (rows.during.ravel().tolist(), rows.at_end.tolist()) == ([0, 1, 2], [1, 2, 3])


def surveys(step, times=(1, 2, 3)):
    return models.markov_process(
        [1, 2, 3],
        [6, np.nan, 9],
        start=0,
        dt=0.5,
        covariates=(times, {"tested": [30, np.nan, 40]}),
        initial=lambda key, u: 0.25,
        step=step,
        log_observation=lambda x, y, u: log_binomial(y, u["tested"], x),
    )


def test_a_covariate_of_the_observations_alone_is_needed_only_where_they_are():
    run = jaxpf.particle_filter(KEY, model := surveys(lambda noise, x, u, t, dt: x), 1)
    np.testing.assert_allclose(run.log_z, stats.binom.logpmf([6, 9], [30, 40], 0.25).sum(), rtol=1e-5)
    with pytest.raises(ValueError, match="Extend them"):
        online.forecast(KEY, run, model, [4])
    with pytest.raises(ValueError, match="not finite at time 2"):
        surveys(lambda noise, x, u, t, dt: x * u["tested"])
    with pytest.raises(ValueError, match="needed at 1"):
        surveys(lambda noise, x, u, t, dt: x, [2, 2.5, 3])
