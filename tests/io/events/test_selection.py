"""Choosing rows: by value, by period and by trial."""

import argparse
import inspect
import io

import numpy as np
import pandas as pd
import pytest

from jaxpf.cli.cox import add_reading_arguments, reading_options
from jaxpf.io.events import ReadingWarning, read_events

pytestmark = pytest.mark.filterwarnings("error")

SITES = "time,site,mag\n1,a,2.0\n2,B,2\n3,c,3\n4,a,3.5\n5,,2\n"
SPIKES = "trial,stimulus,unit,time\n1,x,1,0.5\n1,x,2,0.3\n2,y,1,0.2\n3,x,2,0.7\n3,x,2,0.1\n4,y,1,0.9\n4,y,2,0.4\n"
BY_ROW = [[0.051], [0.052, 0.151], [0.056], [0.003, 0.049], [0.059], [], [0.046, 0.06, 0.075], [0.055]]


@pytest.mark.parametrize(
    ("where", "times"),
    [
        ("site=a", [1, 4]),
        (["site=a", "SITE = b"], [1, 2, 4]),
        ({"site": ["a", "c"], "mag": 3}, [3]),
        ({"mag": 2}, [1, 2, 5]),
        (["3=2.00"], [1, 2, 5]),
        ("site=", [5]),
    ],
)
def test_where(read, where, times):
    events = read(SITES, where=where)
    assert events.times.tolist() == times and (events.rows == events.times + 1).all()
    assert events.notes[0].startswith(f"Kept {len(times)} of 5 rows, where")


def test_where_without_a_match(read, refusal):
    assert "values there are 'a', 'B', 'c', ''" in refusal(SITES, where="site=z")
    assert "values there are '2.0', '3.5'" in refusal(SITES, where=["site=a", "mag=3"])
    assert "one of 'time', 'site', 'mag'" in refusal(SITES, where="place=a")
    assert "COLUMN=VALUE" in refusal(SITES, where="mag>=3")
    with pytest.warns(ReadingWarning, match="No row has 'z'"):
        read(SITES, where=["site=a", "site=z"])


def test_long_identifiers_stay_apart(read):
    assert len(read("time,id\n1,90071992547409921\n2,90071992547409922\n", where="id=90071992547409922")) == 1


def test_other_rows_show_how_dates_are_written_but_may_be_bad(read):
    assert read("date,k\n01/02/2024,a\n13/02/2024,b\n", where="k=a").origin.month == 2
    assert len(read("date,k\n2024-01-02,a\nsoon,b\n,b\n2024-01-05,a\n", where="k=a")) == 2
    daily = "".join(f"2021-03-{day:02},{'ab'[day % 7 == 1]},{day % 4 + 1}\n" for day in range(1, 20))
    with pytest.warns(ReadingWarning, match="12 days with no row"):
        assert read("date,k,cases\n" + daily, where="k=b").periods.unit == "day"


def test_period(read, refusal):
    events = read(SITES, period=(2, 4))
    assert (events.times.tolist(), events.period) == ([2, 3], (2, 4)) and "1 event at the end" in events.notes[0]
    dates = "date\n13/02/2024\n03/03/2024 06:00\n09/04/2024\n"
    events = read(dates, period=("01/03/2024", pd.Timestamp("2024-04-01")))
    assert (events.origin.day, events.times.tolist(), events.period) == (3, [0.25], (-2, 29))
    assert "from 1 to 5" in refusal(SITES, period=(7, 9))
    for period in [(4, 2), ("soon", 3), (1, 2, 3)]:
        assert "--period" in refusal(SITES, period=period)
    assert "takes dates" in refusal(dates, period=(2024, 2025))


def test_period_keeps_whole_periods(read):
    events = read("month,cases\n2021-01,3\n2021-02,1\n2021-03,4\n2021-04,1\n", period=("2021-01-20", "2021-04-01"))
    assert (events.periods.counts.tolist(), events.period) == ([1, 4], (-12, 59)) and "only partly" in events.notes[0]


def test_rows_without_a_time(read, refusal):
    onsets = ["NA" if row in (4, 9, 14) else f"2021-03-{row:02}" for row in range(1, 15)]
    text = '"","case","date_of_onset"\n' + "".join(f'"{n + 1}","c{n}",{cell}\n' for n, cell in enumerate(onsets))
    assert "--drop-missing" in refusal(text)
    events = read(text, drop_missing=True)
    assert len(events) == 11 and events.notes == ("Dropped 3 rows that had no time (the first is row 5).",)
    assert len(read("year,month,day\n2020,1,NA\n2020,2,3\n2020,,\n", drop_missing=True)) == 1
    assert "Row 3" in refusal("time\n1\nfive\n3\n", drop_missing=True)
    assert "no events" in refusal("time,a\nNA,x\n,y\n", drop_missing=True)


def test_pooling_is_pointed_out(read):
    with pytest.warns(ReadingWarning) as caught:
        events = read(SPIKES)
    assert (len(events), events.num_trials) == (7, 1) and [str(w.message) for w in caught] == list(events.notes)
    assert "--trial trial" in events.notes[0] and "--where unit=1" in events.notes[1]
    assert caught[0].filename.endswith("conftest.py")


@pytest.mark.parametrize(
    ("where", "count", "num_trials"),
    [({"unit": 1}, 3, 4), ({"unit": 1, "stimulus": "x"}, 1, 2), ({"unit": 2, "trial": [1, 2]}, 1, 2)],
)
def test_a_silent_unit_keeps_its_trials(read, where, count, num_trials):
    events = read(SPIKES, trial="trial", where=where)
    assert (len(events), events.num_trials) == (count, num_trials)


def test_empty_trials(read, refusal):
    text = "trial,time\n1,0.5\n2,0.1\n4,0.2\n4,0.3\n"
    with pytest.warns(ReadingWarning, match="--num-trials 4"):
        assert read(text, trial="trial").num_trials == 3
    assert read(text, trial="trial", num_trials=6).num_trials == 6
    assert read(text + "3,\n", trial="trial").num_trials == 4
    assert read("1.5\n2.5\n", num_trials=20).num_trials == 20
    assert "has 3 trials" in refusal(text, trial="trial", num_trials=2)
    assert "Row 6 has no trial" in refusal(text + ",0.4\n", trial="trial")
    assert read("block,trial,time\n1,1,0.5\n1,2,0.1\n2,1,0.2\n", trial="block+trial").num_trials == 3


def written(trials, separator=",", padding=None, label=""):
    rows = [[*map(str, times), *[padding] * (3 - len(times)) * (padding is not None)] for times in trials]
    return "".join(label.format(n) + separator.join(row) + "\n" for n, row in enumerate(rows, 1))


def workbook(trials):
    pd.DataFrame(trials).to_excel(stream := io.BytesIO(), header=False, index=False)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        written(BY_ROW),
        written(BY_ROW, " "),
        written(BY_ROW, "\t", "NaN"),
        written(BY_ROW, ",", ""),
        written(BY_ROW, ";").replace(".", ","),
        written(BY_ROW, " ", label="trial {}: "),
        "# cell 3\n" + written(BY_ROW),
        "Spikes of one cell\n\n" + written(BY_ROW),
        workbook(BY_ROW),
    ],
    ids=range(9),
)
def test_a_trial_on_each_row(read, content):
    events = read(content)
    assert (events.times.tolist(), events.num_trials) == (sorted(np.concatenate(BY_ROW)), 8)
    assert "8 trials, 1 of them empty" in events.notes[-1]


def test_trials_in_memory_and_by_name(read, refusal):
    assert read_events([np.array(times) for times in BY_ROW]).num_trials == read_events(BY_ROW).num_trials == 8
    square = "0.1,0.5,0.7\n0.2,0.3,0.9\n"
    assert "--trial rows" in refusal(square)
    assert (read(square, trial="rows").num_trials, read(square, trial="columns").num_trials) == (2, 3)
    events = read("a,b,c\n0.1,,0.2\n0.3,,\n", trial="columns")
    assert (events.times.tolist(), events.num_trials) == ([0.1, 0.2, 0.3], 3)
    with pytest.warns(ReadingWarning, match="--num-trials 9"):
        read(written([*BY_ROW, []]))
    assert "Row 2" in refusal("0.1,0.2\n0.3,x\n", trial="rows")


def test_every_option_has_a_flag():
    add_reading_arguments(parser := argparse.ArgumentParser())
    assert vars(parser.parse_args([])) == dict.fromkeys(list(inspect.signature(read_events).parameters)[1:])
    given = parser.parse_args(["--where", "a=1", "--where", "a=2", "--period", "1", "3", "--drop-missing"])
    assert reading_options(given) == {"where": ["a=1", "a=2"], "period": ["1", "3"], "drop_missing": True}
    assert read_events({"time": [1, 2, None, 2.5], "a": [1, 3, 2, 2]}, **reading_options(given)).times.tolist() == [
        1,
        2.5,
    ]


def test_another_spelling_of_a_value_is_pointed_out(read):
    with pytest.warns(ReadingWarning, match="also has 'North', 'north.'"):
        assert len(read("time,site\n1,north\n2,North\n4,north.\n", where="site=north")) == 1


def test_a_damaged_trial_is_refused_by_its_row(refusal):
    for cell in ("inf", "#DIV/0!", "0.1x"):
        assert refusal(written(BY_ROW).replace("0.056", cell)).startswith("Row 3")
