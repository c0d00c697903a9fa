"""Tables of counts, and the lists of events that look like them."""

import pickle
import tracemalloc
from contextlib import nullcontext
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from jaxpf.io.events import Events, ReadingWarning, read_events, rounding_of

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = [3, 0, 7, 2, 9, 4, 1, 8, 5, 6, 2, 11]
POSITIVE = [count + 1 for count in COUNTS]


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def days(numbers=range(12), spelling="%Y-%m-%d"):
    return [(date(2021, 3, 1) + timedelta(int(number))).strftime(spelling) for number in numbers]


def spans(events):
    periods = events.periods
    return [tuple(map(events.format_time, pair)) for pair in zip(periods.starts, periods.ends, strict=True)]


def test_counts_per_day(read):
    counts = np.rint(40 * np.exp(-(((np.arange(30) - 15) / 4) ** 2))).astype(int)
    events = read(table("Date,Cases", days(range(30), "%d/%m/%Y"), counts))
    periods = events.periods
    assert (len(events), periods.counts.tolist(), periods.exposure) == (counts.sum(), counts.tolist(), None)
    assert (periods.starts.dtype, periods.ends.dtype, periods.counts.dtype) == ("f8", "f8", "i8")
    assert spans(events)[periods.counts.argmax()] == ("2021-03-16", "2021-03-17")
    assert (events.times == np.repeat(np.arange(30), counts)).all() and (events.rows == events.times + 2).all()
    assert events.describe() == (
        f"{counts.sum()} events in column 'Cases', counted in 30 days, from 2021-03-01 to 2021-03-31 (30 days)"
    )
    assert events.notes == () and rounding_of(events) is None


def test_billions_cost_no_more_than_their_rows(read):
    tracemalloc.start()
    events = read(table("date,count", days(), [count * 10**12 + 1 for count in COUNTS]))
    events = pickle.loads(pickle.dumps(events))
    events.describe(), repr(events), events.check_window((0, 12)), rounding_of(events)
    with pytest.raises(ValueError, match=r"^Row 13: the period from 2021-03-12 to 2021-03-13 .*--window"):
        events.check_window((0, 11))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(events) == sum(COUNTS) * 10**12 + 12 and peak < 20e6


def test_events_as_released_still_work():
    events = Events(np.array([1.0, 2.0]), None, "t", np.array([1, 2]))
    old = object.__new__(Events)  # As a pickle of the release is opened.
    old.__dict__.update({name: events.__dict__[name] for name in ("times", "origin", "column", "rows", "_options")})
    assert (len(old), old.periods, old.num_trials, old.period, old.notes) == (2, None, 1, None, ())
    assert old.describe() == events.describe() and rounding_of(old) is None


MONTHS = [("2020-01-01", "2020-02-01"), ("2020-02-01", "2020-03-01"), ("2020-03-01", "2020-04-01")]
WEEKS = [("2020-12-21", "2020-12-28"), ("2020-12-28", "2021-01-04"), ("2021-01-04", "2021-01-11")]
YEARS = [("2019-01-01", "2020-01-01"), ("2020-01-01", "2021-01-01"), ("2021-01-01", "2022-01-01")]
QUARTERS = [("2020-07-01", "2020-10-01"), ("2020-10-01", "2021-01-01"), ("2021-01-01", "2021-04-01")]
TENTHS = [("0.1", "0.2"), ("0.2", "0.3"), ("0.3", "0.4")]


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("month", "2020-01|2020-02|2020-03", MONTHS),
        ("month", "2020M01|2020M02|2020M03", MONTHS),
        ("month", "202001|202002|202003", MONTHS),
        ("date", "2020-01-15|2020-02-15|2020-03-15", MONTHS),
        ("date", "2020-01-31|2020-02-29|2020-03-31", MONTHS),
        ("year,month", "2020,Jan|2020,Feb|2020,Mar", MONTHS),
        ("date", "2020-12-21|2020-12-28|2021-01-04", WEEKS),
        ("week_ending", "2020-12-27|2021-01-03|2021-01-10", WEEKS),
        ("week", "2020-W52|2020-W53|2021-W01", WEEKS),
        ("epiweek", "202052|202053|202101", WEEKS),
        ("iso_year,iso_week", "2020,52|2020,53|2021,1", WEEKS),
        ("start,end", "2020-12-21,2020-12-27|2020-12-28,2021-01-03|2021-01-04,2021-01-10", WEEKS),
        ("start_date,end_date", "2020-01-01,2020-02-01|2020-02-01,2020-03-01|2020-03-01,2020-04-01", MONTHS),
        ("date", "2019-01-01|2020-01-01|2021-01-01", YEARS),
        ("date", "2019-07-01|2020-07-01|2021-07-01", YEARS),
        ("date", "2019-12-31|2020-12-31|2021-12-31", YEARS),
        ("quarter", "2020Q3|2020Q4|2021Q1", QUARTERS),
        ("year,quarter", "2020,Q3|2020,Q4|2021,Q1", QUARTERS),
        ("year", "2019|2020|2021", [("2019", "2020"), ("2020", "2021"), ("2021", "2022")]),
        ("week", "1|2|3", [("1", "2"), ("2", "3"), ("3", "4")]),
        ("t", "0.1|0.2|0.3", TENTHS),
        ("bin_centre", "0.15|0.25|0.35", TENTHS),
        ("bin_start,bin_end", "0,1|1,3|4,8", [("0", "1"), ("1", "3"), ("4", "8")]),
    ],
)
def test_periods_have_their_true_lengths(read, header, times, expected):
    events = read(table(f"{header},count", times.split("|"), [4, 0, 2]))
    assert (spans(events), events.periods.counts.tolist()) == (expected, [4, 0, 2])


def test_a_week_53_that_only_the_cdc_has(read):
    events = read("year,week,cases\n2014,52,3\n2014,53,1\n2015,1,4\n")
    assert [start for start, _ in spans(events)] == ["2014-12-21", "2014-12-28", "2015-01-04"]


def test_months_as_decimal_years(read):
    periods = read(table("time,cases", np.round(2020 + np.arange(12) / 12, 3), COUNTS)).periods
    np.testing.assert_allclose((periods.ends - periods.starts)[:3] * 366, [31, 29, 31])


@pytest.mark.parametrize("written", [True, False])
def test_a_day_is_that_of_the_wall_clock(read, written):
    index = pd.date_range("2021-03-26", periods=5, tz="Europe/Paris")
    text = table("date,count", index if written else index.date, COUNTS[:5])
    periods = read(text, timezone=None if written else "Europe/Paris").periods
    np.testing.assert_allclose(24 * (periods.ends - periods.starts), [24, 24, 23, 24, 24])


def test_uneven_periods_last_until_the_next(read):
    thirds = [f"2021-{month:02}-{day:02}" for month in (1, 2, 3, 4) for day in (1, 11, 21)]
    with pytest.warns(ReadingWarning, match="unevenly spaced"):
        periods = read(table("date,cases", thirds, POSITIVE)).periods
    assert (periods.ends - periods.starts)[:6].tolist() == [10, 10, 11, 10, 10, 8]


@pytest.mark.parametrize(
    ("counts", "given", "zero"),
    [(COUNTS, None, False), (POSITIVE, None, True), (COUNTS, "zero", True), (POSITIVE, "unobserved", False)],
)
def test_periods_with_no_row(read, counts, given, zero):
    present = [0, 1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13]
    events = read(table("date,cases", days(present), counts), missing_periods=given)
    assert events.periods.starts.tolist() == (list(range(14)) if zero else present) and len(events) == sum(counts)
    (note,) = events.notes
    assert note.startswith(f"2 days with no row are taken as {'having no events' if zero else 'unobserved'}")
    assert f"--missing-periods {'unobserved' if zero else 'zero'}" in note


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_blank_count_is_unobserved(read, blank):
    events = read(table("date,cases", days(range(4)), [2, blank, 5, 1]), missing_periods="zero")
    assert events.periods.starts.tolist() == [0, 2, 3] and "row 3" in events.notes[0]


def test_rows_of_one_period_are_summed(read):
    rows = "date,region,cases,pop\n2021-03-02,a,1,10\n2021-03-01,a,2,10\n2021-03-01,b,3,30\n2021-03-02,b,{},30\n"
    events = read(rows.format(4), exposure="pop")
    assert (events.periods.counts.tolist(), events.periods.exposure.tolist()) == ([5, 5], [40, 40])
    assert events.rows.tolist() == [3, 3, 4, 4, 4, 2, 5, 5, 5, 5] and "summed" in events.notes[0]
    # One region's blank leaves the sum unknown, unless the exposure says how much was seen.
    assert read(rows.format("")).periods.counts.tolist() == [5]
    assert read(rows.format(""), exposure="pop").periods.exposure.tolist() == [40, 10]
    assert "--exposure pop" in read(rows.format(4)).notes[-1]


def test_a_total_among_the_regions_is_pointed_out(read):
    with pytest.warns(ReadingWarning, match="counted twice"):
        read(table("date,region,cases", np.repeat(days(range(4)), 3), ["a", "b", "Total"] * 4, COUNTS))


def test_exposure(read, refusal):
    text = table("year,deaths,people", [2000, 2001, 2003, 2004], [5, 2, 6, 1], [100, "{}", 400, 500])
    assert read(text.format(200), exposure="people").periods.exposure.tolist() == [100, 200, 300, 400, 500]
    assert 2001 not in read(text.format(""), count="deaths", exposure="people").periods.starts
    assert "Row 3 has events but an exposure of zero" in refusal(text.format(0), exposure="people")
    assert "Row 3, column 'people': '-1' is negative" in refusal(text.format(-1), exposure="people")
    assert "list of events" in refusal("time,pop\n0.31,5\n1.77,6\n", exposure="pop")


def test_counts_of_trials(read):
    text = "trial,time,count\n1,0,2\n1,1,0\n2,0,3\n2,1,1\n1,2,4\n"
    events = read(text, trial="trial")
    assert (events.num_trials, events.periods.counts.tolist()) == (2, [5, 1, 4])
    assert events.periods.exposure.tolist() == [1, 1, 0.5]  # The second trial stopped early.


@pytest.mark.parametrize(
    ("cell", "cause"),
    [("-2", "is negative"), ("2.5", "not a whole number"), ("<5", "is not a number"), ("1e300", "takes the total")],
)
def test_bad_counts(refusal, cell, cause):
    message = refusal(table("date,cases", days(), [*COUNTS[:-1], cell]))
    assert message.startswith("Row 13, column 'cases'") and cause in message


def test_grouped_thousands(read, refusal):
    assert len(read('date,cases\n2021-03-01,"1,234"\n2021-03-02,987\n')) == 2221
    assert len(read("date;cases\n2021-03-01;1.234\n2021-03-02;987\n")) == 2221
    assert "--decimal" in refusal("date,cases\n2021-03-01,1.000\n2021-03-02,987\n")


def test_running_totals(read, refusal):
    totals = np.cumsum(COUNTS)
    for name in ("cumulative_cases", "total_cases"):
        assert "running totals" in refusal(table(f"date,{name}", days(), totals))
    with pytest.warns(ReadingWarning, match="running totals"):
        read(table("date,cases", days(), totals))
    assert len(read(table("date,cum_cases,new_cases", days(), totals, COUNTS))) == sum(COUNTS)


def test_several_candidates_ask(read, refusal):
    text = table("date,cases,deaths,temperature", days(), COUNTS, POSITIVE, COUNTS[::-1])
    assert "'cases', 'deaths' could each be the counts" in refusal(text) and "--count" in refusal(text)
    assert len(read(text, count="Deaths")) == len(read(text, count=3)) == sum(POSITIVE)
    assert len(read(text, count="none")) == len(read(text, count=False)) == 12
    assert "no column 'dead'" in refusal(text, count="dead")


def test_counts_under_other_names(read):
    assert "--count none" in read(table("date,deaths", days(), COUNTS)).notes[0]
    for text in (table("date,dengue", days(), COUNTS), table("", days(), COUNTS)):
        with pytest.warns(ReadingWarning, match="--count none"):
            assert len(read(text)) == sum(COUNTS)
    assert read(table("count", COUNTS)).periods.counts.tolist() == COUNTS
    assert len(read(table("date,n", days([0, 40, 41, 97]), [1, 2, 1, 1]), missing_periods="zero")) == 5


@pytest.mark.parametrize("name", ["mag", "age", "id", "deaths", "vehicles", "number_of_casualties"])
@pytest.mark.parametrize("mean_gap", [0.3, 1, 20])
def test_a_list_with_a_numeric_column_stays_a_list(read, name, mean_gap):
    rng = np.random.default_rng(0)
    times = np.floor(np.cumsum(rng.exponential(mean_gap, 60)))
    events = read(table(f"date,{name}", days(times), rng.integers(0, 90, 60)))
    assert events.periods is None and (events.times == times - times[0]).all() and events.notes == ()


def test_a_series_of_measurements_is_pointed_out(read):
    with pytest.warns(ReadingWarning, match="evenly spaced"):
        assert len(read(table("year,flow", range(1871, 1883), POSITIVE))) == 12


def test_counts_at_exact_times(read):
    text = "time,count\n0.3137,2\n1.7713,1\n9.2001,3\n"
    with pytest.warns(ReadingWarning, match="--count count"):
        assert len(read(text)) == 3
    with pytest.warns(ReadingWarning, match="at one instant"):
        assert read(text, count="count").rows.tolist() == [2, 2, 3, 4, 4, 4]


@pytest.mark.parametrize(
    ("name", "column"),
    [("zika_girardot", "Cases"), ("consett_measles_1948", "cases"), ("dacca_cholera", "deaths"), ("nile", None)],
)
def test_real_tables(shared, name, column):
    frame = pd.read_csv(path := shared(f"data/{name}.csv"))
    with nullcontext() if column else pytest.warns(ReadingWarning, match="evenly spaced"):
        events = read_events(path)
    assert len(events) == (frame[column].sum() if column else len(frame))


def test_large_counts_do_not_fall_to_zero(read):
    events = read(table("date,cases", days([0, 1, 3, 4]), [950, 1010, 990, 970]))
    assert events.periods.starts.tolist() == [0, 1, 3, 4] and "no count is below 10" in events.notes[0]


def test_counts_are_never_the_times(read, refusal):
    assert spans(read("month,cases\nJan-20,4\nFeb-20,0\nMar-20,2\n")) == MONTHS
    assert "No column holds times" in refusal("site,cases\na,4\nb,0\n")
    assert "zero or blank" in refusal(table("date,cases", days(), [""] * 12))


def test_weeks_that_start_again_are_pointed_out(read):
    with pytest.warns(ReadingWarning, match="start again"):
        read(table("week,cases", [*range(47, 53), *range(1, 7)], COUNTS), missing_periods="zero")
