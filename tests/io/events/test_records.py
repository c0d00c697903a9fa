"""JSON, Parquet, and a column for each date: each reads as the CSV file of the same table."""

import gzip
import io
import json
import sys

import numpy as np
import pandas as pd
import pytest

from jaxpf.io.events import ReadingWarning, read_events, records, wide
from tests.io.events.test_counts import COUNTS, days

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*'epoch'")

FRAME = pd.DataFrame({"date": pd.to_datetime(days()), "cases": COUNTS})
RECORDS = [{"date": day, "cases": count} for day, count in zip(days(), COUNTS, strict=True)]
BY_TOWN = np.random.default_rng(0).poisson(4, (3, 20))


def assert_is_the_table(events):
    assert events.periods.counts.tolist() == COUNTS and events.origin.date().isoformat() == "2021-03-01"
    assert events.periods.ends.tolist() == list(range(1, 13))


@pytest.mark.parametrize("dates", ["iso", "epoch"])
@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize("orient", ["records", "lines", "columns", "index", "split", "table"])
def test_what_pandas_writes(read, orient, indexed, dates):
    frame = FRAME.set_index("date") if indexed and orient not in ("records", "lines") else FRAME
    form = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    assert_is_the_table(read(frame.to_json(date_format="iso" if orient == "table" else dates, **form)))


@pytest.mark.parametrize(
    "document",
    [
        {"length": 12, "meta": {"links": [{"href": "x"}]}, "data": RECORDS},
        [{"page": 1}, RECORDS],
        {"name": "x", "tags": ["a"], "date": days(), "cases": COUNTS},
        {"cases": dict(zip(days(), COUNTS, strict=True))},
        {"bbox": [0, 1], "features": [{"properties": record, "geometry": {"at": [1.5, 2]}} for record in RECORDS]},
    ],
    ids=range(5),
)
def test_a_table_inside_a_document(read, document):
    text = json.dumps(document, indent=1)
    for data in text, text.encode("utf-16"), gzip.compress(text.encode("utf-8-sig")):
        assert_is_the_table(read(data, count="properties.cases" if "features" in document else None))


def test_lists_of_times(read):
    assert read("[7, 1.5,\n 2.25]").times.tolist() == [1.5, 2.25, 7]
    assert read('{"time": 1.5, "tag": "a"}\n').times.tolist() == [1.5]
    assert read('{"date": "2021-03-01", "spikes": [0.1, 0.5]}').times.tolist() == [0.1, 0.5]
    with pytest.warns(ReadingWarning, match="a list of others under 'events'"):
        read(json.dumps([{"date": day, "events": [{"time": 1}]} for day in days([0, 9])]))
    assert (
        read("[[0.1, 0.5], [0.2]]", trial="rows").num_trials
        == read("[0.1, 0.5]\n[0.2]\n", trial="rows").num_trials
        == 2
    )


def test_several_tables_ask(read, refusal):
    text = json.dumps({"Chad": RECORDS[:5], "Peru": RECORDS})
    assert "Choose among 'Chad', 'Peru' with sheet=" in refusal(text)
    assert_is_the_table(read(text, sheet="peru"))


def test_damaged_json(refusal):
    lines = list(map(json.dumps, RECORDS))
    assert refusal("\n".join([*lines[:4], lines[4][:-3], *lines[5:]])).startswith("Row 5 is not valid JSON")
    assert "not valid JSON" in refusal(json.dumps(RECORDS)[:-1]) and "too deeply" in refusal('{"a":' * 100_000)
    assert "no events" in refusal("[]") and "no events" in refusal("{}")


def test_parquet(read, refusal, monkeypatch):
    for frame in FRAME, FRAME.set_index("date"), FRAME.assign(date=FRAME.date.dt.date):
        assert_is_the_table(read(data := frame.to_parquet()))
    assert "damaged" in refusal(data[:-20])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install 'jaxpf[parquet]'" in refusal(data)


@pytest.mark.parametrize(("limit", "value"), [("MAX_ROWS", 11), ("MAX_COLUMNS", 1), ("MAX_BYTES", 40)])
def test_limits(refusal, monkeypatch, limit, value):
    monkeypatch.setattr(records, limit, value)
    for data in FRAME.to_parquet(), json.dumps(RECORDS), "\n".join(map(json.dumps, RECORDS)):
        assert "over the limit" in refusal(data)


def test_parquet_that_unpacks_to_too_much(refusal, monkeypatch):
    monkeypatch.setattr(records, "MAX_BYTES", 100_000)
    assert "when unpacked" in refusal(pd.DataFrame({"time": 1.5, "note": ["x" * 1000] * 1000}).to_parquet())


def across(counts, names):
    towns = pd.DataFrame({"town": ["a", "b", "c"], "lat": [10.5, -3.25, 41.0], "pop": [100, 200, 300]})
    return pd.concat([towns, pd.DataFrame(counts, columns=names)], axis=1)


def workbook(frame):
    frame.to_excel(stream := io.BytesIO(), index=False)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (days(range(20), "%m/%d/%y"), {}),
        (pd.date_range("2021-03-01", periods=20), {}),
        ([f"2021-W{week:02}" for week in range(1, 21)], {}),
        (range(2001, 2021), {}),
        (days(range(20), "X%m.%d.%y"), {"date_format": "X%m.%d.%y"}),
    ],
    ids=range(5),
)
def test_a_column_for_each_date(read, names, options):
    frame = across(BY_TOWN, names)
    files = (
        frame.to_csv(index=False),
        "Cases by town\n\n" + frame.to_csv(sep=";") + "Source: a survey\n",
        workbook(frame),
    )
    for events in [*(read(file, **options) for file in files), read_events(frame, **options)]:
        assert events.periods.counts.tolist() == BY_TOWN.sum(axis=0).tolist()
    events = read_events(frame, where={"town": "b"}, exposure="pop", **options)
    assert events.periods.counts.tolist() == BY_TOWN[1].tolist() and set(events.periods.exposure) == {200}


def test_running_totals_across_the_columns(read, refusal, monkeypatch):
    text = across(BY_TOWN.cumsum(axis=1), days(range(20))).to_csv(index=False)
    with pytest.warns(ReadingWarning, match="running totals"):
        read(text)
    assert read(text, cumulative=True).periods.counts.tolist() == BY_TOWN.sum(axis=0).tolist()
    assert (
        len(read_events(pd.DataFrame(BY_TOWN.cumsum(axis=1), columns=days(range(20))), cumulative=True))
        == BY_TOWN.sum()
    )
    assert refusal(text + "d,1,2,3\n").startswith("Row 5 has 4 cells")
    monkeypatch.setattr(wide, "MAX_ROWS", 59)
    assert "over the limit" in refusal(text)


def test_years_do_not_overrule_a_column_of_dates(read):
    assert len(read("id,date,2019,2020,2021\n1,2021-03-04,1,0,1\n2,2021-03-19,1,1,0\n")) == 2


def test_a_marked_column_is_not_dropped_in_silence(read):
    with pytest.warns(ReadingWarning, match=r"Left out '2020 \(p\)'"):
        read(across(BY_TOWN, [*range(2001, 2020), "2020 (p)"]).to_csv(index=False))
