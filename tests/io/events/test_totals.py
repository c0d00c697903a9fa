"""Running totals, corrections, and rows that are the sum of others."""

import numpy as np
import pandas as pd
import pytest

from jaxpf.io.events import ReadingWarning, read_events
from tests.io.events.test_counts import COUNTS, days, spans, table

pytestmark = pytest.mark.filterwarnings("error")

TOTALS = np.cumsum(COUNTS)


def by_region(counts, names="abc"):
    """A row for each day and region, from counts with axes (day, region)."""
    rows = [(days([day])[0], names[place], count) for (day, place), count in np.ndenumerate(counts)]
    return pd.DataFrame(rows, columns=["date", "region", "cases"])


@pytest.mark.parametrize("name", ["cases", "cumulative_cases", "累計"])
@pytest.mark.parametrize("order", [1, -1])
def test_totals_become_the_counts_that_made_them(read, name, order):
    events = read(table(f"date,{name}", days()[::order], TOTALS[::order]), cumulative=True)
    assert events.periods.counts.tolist() == COUNTS and events.notes == ()
    assert (events.times == np.repeat(range(12), COUNTS)).all()


def test_the_totals_are_chosen_over_the_new_cases(read):
    events = read(table("date,new_cases,total_cases", days(), COUNTS, TOTALS), cumulative=True)
    assert (events.periods.column, events.periods.counts.tolist()) == ("total_cases", COUNTS)


@pytest.mark.parametrize("name", ["cases", "Fallzahl"])
def test_counts_that_nearly_always_rise_are_pointed_out(read, name):
    totals = np.cumsum(np.arange(5, 45)) - 50 * np.isin(range(40), [12, 20, 28, 36])
    text = table(f"date,{name}", days(range(40)), totals)
    with pytest.warns(ReadingWarning) as caught:
        read(text)
    assert "cumulative=True (--cumulative)" in str(caught[-1].message)
    assert len(read(text, count=name, cumulative=False)) == totals.sum()


def test_a_fall_takes_back_the_latest_events(read):
    events = read(table("date,cases", days(range(6)), [4, 9, 10, 7, 12, 11]), cumulative=True)
    assert events.periods.counts.tolist() == [4, 3, 0, 0, 4, 0] and len(events.rows) == 11
    assert events.notes[0].startswith("2 corrections of 4 events in all (first: row 5)")


def test_negative_daily_counts(read, refusal):
    text = table("date,cases", days(range(6)), [4, 5, 1, -3, 5, -1])
    assert "corrections='earlier'" in refusal(text)
    assert read(text, corrections="earlier").periods.counts.tolist() == [4, 3, 0, 0, 4, 0]
    events = read(text, corrections="unobserved")
    assert (events.periods.starts.tolist(), events.periods.counts.tolist()) == ([0, 1, 2, 4], [4, 5, 1, 5])
    assert "left 2 days unobserved" in events.notes[0] and len(events.rows) == 15
    assert "no way to take corrections" in refusal(text, corrections="zero")
    assert read(table("date,cases", days(range(3)), [-2, 1, 4]), corrections="earlier").periods.counts.tolist() == [
        0,
        0,
        3,
    ]


def test_a_correction_that_empties_many_periods_is_pointed_out(read):
    with pytest.warns(ReadingWarning, match="lowered 5 earlier days"):
        read(table("date,cases", days(range(8)), [9, 2, 2, 2, 2, 2, -10, 3]), corrections="earlier")


def test_a_total_that_starts_again_is_not_taken_back(read, refusal):
    text = table("date,cases", days(range(8)), [10, 20, 30, 40, 9, 20, 31, 40])
    assert refusal(text, cumulative=True).startswith("Row 6: the total falls from 40 to 9")
    assert read(text, cumulative=True, corrections="unobserved").periods.counts.tolist() == [10] * 4 + [11, 11, 9]
    assert "hardly running totals" in refusal(table("date,cases", days(), COUNTS), cumulative=True)


@pytest.mark.parametrize("rows", [([0, 1, 4, 5], [3, 5, 14, 15]), (range(6), [3, 5, "", "NA", 14, 15])])
def test_days_without_a_total_are_joined_to_the_next(read, rows):
    events = read(table("date,cases", days(rows[0]), rows[1]), cumulative=True)
    assert events.periods.counts.tolist() == [3, 2, 9, 1] and spans(events)[2] == ("2021-03-03", "2021-03-06")


def test_a_table_that_writes_only_the_changes(read):
    events = read(table("date,cases", days([0, 1, 4]), [3, 5, 14]), cumulative=True, missing_periods="zero")
    assert events.periods.counts.tolist() == [3, 2, 0, 0, 9]


def test_a_period_is_cut_after_the_differences_are_taken(read):
    text = table("date,cases", days(), TOTALS + 5000)
    with pytest.warns(ReadingWarning, match="The first total, 5,003"):
        read(text, cumulative=True)
    assert read(text, cumulative=True, period=("2021-03-02", "2021-04")).periods.counts.tolist() == COUNTS[1:]


def test_a_counter_that_is_read_at_uneven_times(read):
    events = read("time,count\n0.3137,100\n1.7713,104\n9.2001,111\n", cumulative=True)
    assert (spans(events), events.periods.counts.tolist()) == ([("0.3137", "1.7713"), ("1.7713", "9.2001")], [4, 7])


def test_each_series_has_its_own_total():
    counts = np.random.default_rng(0).poisson(5, (20, 3))
    counts[:6, 2] = 0
    frame = by_region(counts.cumsum(axis=0)).query("cases > 0").sample(frac=1, random_state=0)
    assert read_events(frame, cumulative=True).periods.counts.tolist() == counts.sum(axis=1).tolist()
    with pytest.warns(ReadingWarning, match="A series has no total for the period before row"):
        assert len(read_events(frame.drop(31), cumulative=True)) == counts.sum()
    with pytest.raises(ValueError, match="no column says which"):
        read_events(frame.drop(columns="region"), cumulative=True)


@pytest.mark.parametrize("form", ["national", "zeros left out", "two levels", "a part", "and unknowns", "no labels"])
def test_rows_that_are_the_sum_of_others(form):
    counts = np.random.default_rng(1).poisson(2 if form == "zeros left out" else 20, (25, 4))
    part = counts[:, :2].sum(axis=1)
    totals = {"two levels": [part, counts.sum(axis=1) - part, counts.sum(axis=1)], "a part": [part]}
    totals["and unknowns"] = [counts.sum(axis=1) + np.arange(25) % 4]
    frame = by_region(np.c_[counts, *totals.get(form, [counts.sum(axis=1)])[::-1]], "abcdZYX").query("cases > 0")
    with pytest.warns(
        ReadingWarning, match="is the sum" if form == "no labels" else "rows for 'Z' are the sum.*region=Z"
    ):
        read_events(frame.drop(columns=["region"] * (form == "no labels")))


@pytest.mark.parametrize("mean", [0.5, 2, 30])
@pytest.mark.parametrize("size", [2, 3, 5])
def test_independent_regions_are_no_sums(mean, size):
    for seed in range(20):
        counts = np.random.default_rng(seed).poisson(mean * np.r_[size - 1, [1] * (size - 1)], (5 + seed, size))
        assert len(read_events(by_region(counts, "abcde"), cumulative=False)) == counts.sum()


def test_series_that_start_late_or_stop_early_are_pointed_out():
    frame = by_region(np.random.default_rng(0).poisson(5, (20, 2)).cumsum(axis=0) + np.array([0, 5000]))
    with pytest.warns(ReadingWarning, match="starts later than others"):
        read_events(frame.drop(range(1, 12, 2)), cumulative=True)
    with pytest.warns(ReadingWarning, match="ends before others"):
        read_events(frame.drop(range(30, 40, 2)), cumulative=True, period=("2021-03-02", "2021-04"))


def test_totals_are_noticed_in_each_series_and_when_slow(read):
    frame = by_region(np.random.default_rng(0).poisson(5, (20, 2)).cumsum(axis=0)).drop(range(5, 40, 4))
    for data in frame.to_csv(index=False), table("date,cases", days(range(18)), np.repeat([100, 101, 103], 6)):
        with pytest.warns(ReadingWarning) as caught:
            read(data)
        assert "never fall" in str(caught[0].message)
    assert read(table("date,new_cases", days(), TOTALS)).notes == ()


def test_two_totals_for_one_day_are_not_added(refusal):
    assert "no column says which" in refusal(table("date,cases", days([0, 0, 1, 1]), [2, 5, 6, 10]), cumulative=True)


def test_a_first_total_covers_the_blanks_before_it(read):
    events = read(table("date,cases", days(range(3)), ["", 9, 14]), cumulative=True)
    assert (events.periods.starts.tolist(), events.periods.counts.tolist()) == ([0, 2], [9, 5])


def test_series_that_never_share_a_day_are_pointed_out(read):
    with pytest.warns(ReadingWarning, match="though column 'site' changes"):
        read(table("date,site,cases", days(), "aaaaaabbbbbb", TOTALS), cumulative=True)
