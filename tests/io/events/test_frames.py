"""Data in memory reads as its file does."""

from datetime import date, datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxpf.io.events import ReadingWarning, read_events

pytestmark = pytest.mark.filterwarnings("error")

NUMBERS = np.random.default_rng(0).random(300) * 10.0 ** np.arange(-150, 150)
DAYS = pd.date_range("2021-03-26", periods=6)
COUNTS = [3, 0, 7, 2, 9, 4]
FRAME = pd.DataFrame(
    {
        "onset": pd.to_datetime(
            ["2021-03-02 10:00:00.000001", None, "2021-03-01", "2021-04-01 06:30"], format="ISO8601"
        ),
        "site": pd.Categorical(["a", "a", "b", "a"]),
        "age": pd.array([3, None, 50, 7], "Int64"),
        "sure": [True, True, False, True],
    }
)


@pytest.mark.parametrize("form", [np.asarray, list, tuple, iter, pd.Series, pd.Index, pd.DataFrame, pd.array])
def test_numbers_keep_every_bit(form):
    assert (read_events(form(NUMBERS)).times == np.sort(NUMBERS)).all()


def test_other_numbers():
    assert read_events(jnp.array([0.1, 2.0])).times.tolist() == [float(np.float32(0.1)), 2]
    assert read_events([0, 9, 9, 9, 8, 9, 7]).times[0] == 0  # No first value is a header.
    assert read_events(pd.to_timedelta([1.5, 60], unit="s")).times.tolist() == [1.5, 60]
    assert read_events(np.ma.array([1.5, 2, 3], mask=[0, 1, 0]), drop_missing=True).times.tolist() == [1.5, 3]
    assert read_events(pd.Series([5.0, 1.5, 9.0])[[True, False, True]]).times.tolist() == [5, 9]


@pytest.mark.parametrize("form", [pd.DatetimeIndex, pd.Series, list, lambda values: np.array(values, "M8[ns]")])
def test_dates(form):
    events = read_events(form([datetime(2024, 1, 2, 6), datetime(2024, 1, 1)]))
    assert (events.origin, events.times.tolist()) == (datetime(2024, 1, 1), [0, 1.25])


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (FRAME, {"drop_missing": True}),
        (FRAME, {"where": {"site": "a", "sure": True}, "drop_missing": True, "period": (date(2021, 3, 1), "2021-04")}),
        (FRAME, {"where": {"age": [3, 50]}}),
        (FRAME.assign(onset=FRAME.onset.dt.tz_localize("America/St_Johns")), {"drop_missing": True}),
        (pd.DataFrame({"date": DAYS, "cases": COUNTS, "pop": 1e5 / 3}), {"exposure": "pop"}),
        (pd.DataFrame({"date": DAYS.tz_localize("Europe/Paris"), "cases": [1, None, 2, 3, 0, 1]}), {}),
        (pd.DataFrame({"month": pd.period_range("2020-01", periods=6, freq="M"), "n": COUNTS}), {}),
        (pd.DataFrame({"date": DAYS, "time": [day.replace(hour=5).time() for day in DAYS]}), {"count": False}),
    ],
)
def test_a_frame_reads_as_its_file(read, frame, options):
    found, expected = read_events(frame, **options), read(frame.to_csv(index=False), **options)
    assert (found.describe(), found.period, len(found.notes)) == (
        expected.describe(),
        expected.period,
        len(expected.notes),
    )
    assert (found.times == expected.times).all() and (found.rows == expected.rows - 1).all()
    assert repr(found.periods) == repr(expected.periods)


def test_an_index_may_hold_the_times():
    series = pd.Series(COUNTS, DAYS, name="cases")
    dates = pd.Series(DAYS.repeat(COUNTS))
    for data in (series, series.to_frame(), series.rename_axis("day"), dates.value_counts()):
        assert read_events(data).times.tolist() == np.repeat(range(6), COUNTS).tolist()
    assert len(read_events(dates.set_axis(dates))) == len(read_events(pd.DataFrame(index=dates))) == sum(COUNTS)
    with pytest.warns(ReadingWarning, match="number of events in each day"):
        assert len(read_events(pd.Series(COUNTS, DAYS))) == sum(COUNTS)


@pytest.mark.parametrize(
    ("data", "cause"),
    [([], "no events"), (pd.DataFrame(), "no events"), ([1, None], "Row 2.*missing"), (np.ones((2, 2, 2)), "shape")],
)
def test_bad_data(data, cause):
    with pytest.raises(ValueError, match=rf"^The \w+: .*{cause}"):
        read_events(data)


def test_what_is_no_data():
    with pytest.raises(TypeError, match="not NoneType"):
        read_events(None)
