"""The intervals that rounded times stand for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxpf.io.events import read_events, rounding_of

START, END = pd.Timestamp("2010-01-01"), pd.Timestamp("2020-01-01")


def uniform(seed, size=5000, end=END):
    return START + pd.to_timedelta(np.sort(np.random.default_rng(seed).random(size)) * (end - START).days, "D").floor(
        "us"
    )


def decimal_years(dates):
    return dates.year + (dates - dates.to_period("Y").start_time) / pd.Timedelta(days=1) / (365 + dates.is_leap_year)


def first_days(dates, unit):
    return dates.to_period(unit).start_time


ROUNDED = {
    "1st": ("month", lambda dates: first_days(dates, "M")),
    "15th": ("month", lambda dates: first_days(dates, "M") + pd.Timedelta(days=14)),
    "last day": ("month", lambda dates: dates.to_period("M").end_time.normalize()),
    "1 January": ("year", lambda dates: first_days(dates, "Y")),
    "31 December": ("year", lambda dates: dates.to_period("Y").end_time.normalize()),
    "quarter": ("quarter", lambda dates: first_days(dates, "Q")),
    "week": ("week", lambda dates: first_days(dates, "W")),
    "day": ("day", lambda dates: dates.normalize()),
    "noon": ("day", lambda dates: dates.normalize() + pd.Timedelta(hours=12)),
    "six hours": ("6 hours", lambda dates: dates.floor("6h")),
    "year": ("year", lambda dates: dates.year),
    "mid-year": ("year", lambda dates: dates.year + 0.5),
    "twelfths": ("month", lambda dates: dates.year + (dates.month - 1) / 12),
    "mid-twelfths": ("month", lambda dates: np.round(dates.year + (dates.month - 0.5) / 12, 2)),
    "decimal 1st": ("month", lambda dates: np.round(decimal_years(first_days(dates, "M")), 4)),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_each_interval_holds_the_true_time(name):
    unit, round_off = ROUNDED[name]
    events = read_events(round_off(dates := uniform(0)))
    rounding = rounding_of(events)
    true = (dates - events.origin) / pd.Timedelta(days=1) if events.origin else decimal_years(dates)
    assert rounding.unit == unit and ((rounding.starts <= true) & (true < rounding.ends)).all()
    starts, first = np.unique(rounding.starts, return_index=True)
    assert (rounding.ends[first][:-1] <= starts[1:] + 0.002 * (name in ("twelfths", "decimal 1st"))).all()


@pytest.mark.parametrize("name", ["1st", "15th", "last day"])
def test_events_dated_by_month_pass_the_test_of_fit_at_its_nominal_rate(name):
    runs, rejected = 40, 0
    for seed in range(runs):
        rounding = rounding_of(read_events(ROUNDED[name][1](uniform(seed))))
        spread = np.sort(np.random.default_rng([1, seed]).uniform(rounding.starts, rounding.ends))
        gaps = np.diff(spread) * 5000 / (END - START).days
        rejected += stats.kstest(gaps, "expon").pvalue < 0.05
    assert rejected <= stats.binom.ppf(0.999, runs, 0.05)


@pytest.mark.parametrize(("unit", "end", "size"), [("D", "2010-02-10", 200), ("M", "2020-01-01", 2000)])
@pytest.mark.parametrize("every", [199, 3])
def test_finer_times_keep_their_place(unit, end, size, every):
    dates = uniform(1, size, pd.Timestamp(end)).floor("min")
    fine = np.arange(size) % every == 1
    events = read_events(dates.where(fine, first_days(dates, unit)))
    rounding, fine = rounding_of(events), fine[events.rows - 1]
    assert rounding.unit == {"D": "day", "M": "month"}[unit] and ((rounding.starts == rounding.ends) == fine).all()
    assert (rounding.starts[fine] == events.times[fine]).all()


@pytest.mark.parametrize("step", [1, 0.5, 0.1, 0.001, 5, 250])
@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_numbers(step, shift):
    times = np.round(shift + step * np.random.default_rng(2).integers(0, 300, 400), 3)
    rounding = rounding_of(read_events([*times, shift + 7.3123 * step]))
    lengths = np.sort(rounding.ends - rounding.starts)
    assert rounding.unit == f"{step:g}" and lengths[0] == 0 and np.allclose(lengths[1:], step, rtol=1e-3)


def test_frames_of_a_film():
    assert rounding_of(read_events(np.round(np.random.default_rng(3).integers(0, 300, 900) / 30, 3))).unit == "0.03333"


def test_a_burst_on_a_round_date_is_no_rounding():
    dates = [*uniform(4, 200, pd.Timestamp("2010-06-01")).normalize(), *[pd.Timestamp("2010-03-01")] * 1000]
    assert rounding_of(read_events(dates)).unit == "day"


def test_too_few_ties():
    assert rounding_of(read_events([*range(400), *range(9)])) is None
    assert rounding_of(read_events([*range(400), *range(11)])).unit == "1"
    assert rounding_of(read_events([5] * 9)) is None


@pytest.mark.parametrize("written", [True, False])
def test_days_are_those_of_the_wall_clock(written):
    dates = pd.date_range("2021-03-26", periods=5).repeat(3)
    events = read_events(dates.tz_localize("Europe/Paris")) if written else read_events(dates, timezone="Europe/Paris")
    rounding = rounding_of(events)
    np.testing.assert_allclose(24 * (rounding.ends - rounding.starts)[::3], [24, 24, 23, 24, 24])
    assert (rounding.starts == events.times).all()
