"""Times as users have them: rounded, in calendar years, or as dates."""

import datetime
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import models, online
from tests.models.test_clock import brownian
from tests.models.test_processes import counting

KEY = jax.random.key(0)
WEEKS = np.arange(1, 105) / 52
ROUNDED = {
    "float32": (0, np.float32(WEEKS)),
    "calendar years in float32": (2010, np.float32(2010 + WEEKS)),
    "15 digits": (2010, [float(f"{t:.15g}") for t in 2010 + WEEKS]),
    "4 decimals": (2010, (2010 + WEEKS).round(4)),
    "3 decimals": (2010, (2010 + WEEKS).round(3)),
}


@pytest.mark.parametrize(("start", "times"), ROUNDED.values(), ids=ROUNDED)
def test_rounding_adds_no_step_now_or_later(start, times):
    model = counting(times[:52], start=start, dt=1 / 52, step=lambda noise, x, u, t, dt: x)
    assert model.inputs[1].num_steps.tolist() == [1] * 52
    for now, then in itertools.pairwise(times[51:]):
        assert model.clock.steps_to(float(now), float(then), "time")[0].num_steps.tolist() == [1]
    assert models.sde_mesh(times, 1 / 52).observed.tolist() == list(range(104))


def test_nor_does_it_in_times_that_are_traced():
    options = {"dt": 1 / 52, "max_sub_steps": 60, "step": lambda noise, x, u, t, dt: x}
    counts = jax.jit(lambda start, times: counting(times, start=start, **options).inputs[1].num_steps)
    for start, times in [*ROUNDED.values(), (0, WEEKS.round(3))]:
        assert counts(float(start), jnp.array(times)).tolist() == [1] * 104
    irregular = np.random.default_rng(0).uniform(0.2, 1, 104).cumsum().round(3)
    np.testing.assert_array_equal(counts(0.0, irregular), np.ceil((52 * np.diff(irregular, prepend=0)).round(9)))


def test_irregular_times_are_taken_at_their_word():
    times = np.random.default_rng(0).uniform(0.2, 1, 300).cumsum().round(3)
    steps = np.ceil((64 * np.diff(times)).round(9))
    np.testing.assert_array_equal(np.diff(models.sde_mesh(times, 1 / 64).observed), steps)
    np.testing.assert_array_equal(np.diff(models.sde_mesh([*range(20), 20.001], 1).observed), [1] * 19 + [2])
    np.testing.assert_array_equal(np.diff(models.sde_mesh(np.arange(0, 200, 10), 9.1).observed), 2)


@pytest.mark.parametrize("start", [0, 2010])
def test_sub_steps_tile_the_time_so_that_a_pulse_fires_once(start):
    days = start + np.arange(1, 365) / 365
    fire = lambda noise, x, u, t, dt: {
        "fired": x["fired"] + ((t <= days) & (days < t + dt)),
        "elapsed": x["elapsed"] + dt,
    }
    initial = lambda key, u: {"fired": jnp.zeros(364), "elapsed": 0}
    model = counting(start + WEEKS[:52], start=start, dt=1 / 365, initial=initial, step=fire, accumulators=())
    last = jaxpf.particle_filter(KEY, model, 1).particles
    np.testing.assert_array_equal(last["fired"], 1)
    np.testing.assert_allclose(last["elapsed"], 1, rtol=1e-5)


def test_so_do_the_steps_of_a_path_integral():
    times, pulses = 0.1 * np.arange(101), np.float32(0.1 * np.arange(100))
    fire = lambda noise, x, t, dt: x + ((t <= pulses) & (pulses < t + dt))
    model = models.path_integral(times, initial=lambda key: jnp.zeros(100), transition=fire, potential=lambda x, t: 0.0)
    np.testing.assert_array_equal(jaxpf.particle_filter(KEY, model, 1).particles, 1)


def test_dates_are_days_from_the_start_in_the_model_its_covariates_and_its_future():
    dates = pd.to_datetime(["2020-02-27", "2020-03-01"])
    table = np.array(["2020-02-20", "2020-03-21"], "datetime64[D]"), np.array([0.0, 30])
    options = {"start": datetime.date(2020, 2, 26), "dt": pd.Timedelta("12h"), "covariates": table}
    model, numeric = counting(dates, **options), counting([1, 4], dt=0.5, covariates=([-6, 24], table[1]))
    jax.tree.map(np.testing.assert_array_equal, model.inputs, numeric.inputs)
    state = online.step(online.init(KEY, model, 1, 1.0, time=dates[0]), model, 1.0, time=dates[1])
    ahead = online.forecast(KEY, state, model, [np.datetime64("2020-03-03")]).particles
    assert (ahead["steps"], ahead["clock"]) == (12, 6)


def test_a_gap_between_zoned_times_is_the_time_that_passed():
    spring = pd.to_datetime(["2020-03-28 12:00", "2020-03-29 12:00"]).tz_localize("Europe/London")
    np.testing.assert_allclose(models.sde_mesh(spring, np.timedelta64(1, "h")).times, np.arange(24) / 24)
    clock = brownian(spring, np.zeros(2)).clock
    assert clock.steps_to(23 / 24, spring[1] + pd.Timedelta("1h"), "time")[0].time == pytest.approx([1])
