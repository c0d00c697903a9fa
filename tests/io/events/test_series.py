"""A table of periods is never read as a list in silence, in whatever language; and a list stays one."""

import numpy as np
import pandas as pd
import pytest

from jaxpf.io.events import ReadingWarning, read_events
from tests.io.events.test_counts import COUNTS, POSITIVE, days, spans, table
from tests.io.events.test_parts import MOMENTS, SECOND, shown, written

pytestmark = pytest.mark.filterwarnings("error")


def surveillance(mean=3.0, size=6, step=1):
    """Its zeros are left out. Beside the counts are a code, a population and a rate."""
    index = pd.MultiIndex.from_product([days(range(0, 60 * step, step)), range(size)], names=["päivä", "koodi"])
    frame = index.to_frame(index=False).assign(tapaukset=np.random.default_rng(0).poisson(mean, len(index)))
    frame = frame.assign(alue=frame.koodi.map(lambda k: f"alue{k}"), väestö=5000 + 731 * frame.koodi)
    return frame.assign(koodi=1001 + 13 * frame.koodi, osuus=frame.tapaukset / frame.väestö).query("tapaukset > 0")


@pytest.mark.parametrize("order", ["päivä", "alue"])
@pytest.mark.parametrize("without", [[], ["alue"], ["koodi", "väestö"]])
def test_counts_by_region_are_found_beside_codes_and_populations(read, order, without):
    frame = surveillance().sort_values(order, kind="stable").drop(columns=without)
    with pytest.warns(ReadingWarning, match="Column 'tapaukset' is read as the number of events in each day"):
        assert len(read(frame.to_csv(index=False))) == frame.tapaukset.sum()


def test_only_what_could_be_counts_is_offered(read):
    frame = surveillance()
    frame = frame.assign(kuolleet=frame.tapaukset // 2, viikko=pd.to_datetime(frame.päivä).dt.isocalendar().week)
    with pytest.raises(ValueError, match="columns 'tapaukset', 'kuolleet' could each be the counts"):
        read(frame.to_csv(index=False))


@pytest.mark.parametrize(("mean", "size"), [(0.1, 40), (0.7, 1)])
def test_a_sparse_table_is_pointed_out(read, mean, size):
    with pytest.warns(ReadingWarning, match="If column 'tapaukset' counts events"):
        read(surveillance(mean, size)[["päivä", "alue", "tapaukset"]].to_csv(index=False))


@pytest.mark.parametrize("step", [1, 7])
def test_a_table_of_rates_is_pointed_out(read, step):
    text = surveillance(step=step).drop(columns="tapaukset").to_csv(index=False)
    with pytest.warns(ReadingWarning, match="no column looks like counts"):
        read(text)
    assert read(text, count="none").notes == ()


@pytest.mark.parametrize("per_day", [0.5, 3, 30])
def test_a_list_of_cases_is_left_alone(per_day):
    rng, size = np.random.default_rng(0), int(100 * per_day)
    columns = {"id": [f"c{n}" for n in range(size)], "date": days(np.sort(rng.integers(0, 100, size)))}
    frame = pd.DataFrame(columns | {"sex": rng.choice(["f", "m"], size), "contacts": rng.poisson(3, size)})
    events = read_events(frame)
    assert (len(events), events.notes) == (size, ())


@pytest.mark.parametrize(
    ("header", "spelling", "column"), [("ev,sz", "2022,{}", "ev+sz"), ("periode", "2022{:02}", None)]
)
def test_a_number_that_could_be_a_week_or_a_month(read, header, spelling, column):
    text = table(f"{header},cases", map(spelling.format, range(1, 13)), COUNTS)
    with pytest.warns(ReadingWarning, match="read as months, and could be weeks"):
        assert read(text, column).periods.unit == "month"
    space = " " * bool(column)
    assert read(text, column, date_format=f"%Y{space}%m").periods.unit == "month"
    assert spans(read(text, column, date_format=f"%G{space}%V"))[0] == ("2022-01-03", "2022-01-10")


def test_the_name_or_the_numbers_may_settle_it(read):
    weeks = table("år,veckonummer,cases", [2022] * 12, range(1, 13), COUNTS)
    assert spans(read(weeks, "år+veckonummer"))[0] == ("2022-01-03", "2022-01-10")
    assert read(table("a,b,cases", [2022] * 12, range(5, 17), COUNTS), "a+b").periods.unit == "week"
    assert read(table("gauge_month,cases", range(202201, 202213), COUNTS)).periods.unit == "month"
    months = [*range(202107, 202113), *range(202201, 202207)]
    assert read(table("time,antal", months, COUNTS), count="antal").periods.unit == "month"
    with pytest.warns(ReadingWarning, match="'antal' is read as the number of events in each month"):
        read(table("time,antal", months, COUNTS))


def test_a_week_beside_its_year_is_not_dropped_in_silence(read):
    with pytest.warns(ReadingWarning, match="'hét' could be the week or month"):
        read(table("year,hét,cases", [2021] * 6 + [2022] * 6, [*range(47, 53), *range(1, 7)], COUNTS), count="cases")


def test_seconds_in_any_language(read):
    spelling = "%Y %m %d %H %M %S.0 4.5"
    assert shown(read(written("YR MO DY HR MI SC MAG", spelling)), SECOND) == [m.strftime(SECOND) for m in MOMENTS]
    for header, column in ("YR MO DY HR MI DETIK MAG", None), ("a b c e f DETIK MAG", "a+b+c+e+f"):
        with pytest.warns(ReadingWarning, match="'DETIK' could be the seconds") as caught:
            read(written(header, spelling), column)
        joined = str(caught[0].message).split("'")[-2]
        assert shown(read(written(header, spelling), joined), SECOND) == [m.strftime(SECOND) for m in MOMENTS]
    assert read(written("YR MO DY HR MI MAG", "%Y %m %d %H %M 4.5")).notes == ()


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("year", [1992, 1993, 2001, 2005, 2007])
def test_weeks_under_the_year_of_one_of_their_days(read, year, order):
    starts = pd.date_range(f"{year}-11-26", f"{year}-12-31", freq="7D").union(
        pd.date_range(f"{year + 1}-01-01", periods=6, freq="7D")
    )
    starts = starts[starts.isocalendar().week.diff().fillna(1).ne(0).to_numpy(bool)][::order]
    events = read(table("year,week,cases", starts.year, starts.isocalendar().week, POSITIVE[: len(starts)]))
    mondays = starts - pd.to_timedelta(starts.day_of_week, "D")
    assert events.to_dates(events.periods.starts).tolist() == sorted(mondays.to_pydatetime())


def test_a_date_that_is_a_word_may_be_dropped(read, refusal):
    text = table("Datum,cases", [*days(range(3)), "Uppgift saknas", "不明"], [1, 2, 3, 4, 5])
    assert "--drop-missing" in refusal(text)
    events = read(text, drop_missing=True)
    assert len(events) == 6 and "row 5, 'Uppgift saknas'). That leaves out 9 events" in events.notes[0]
    assert len(read("year,cases\n2019,4\nokänt,3\n2020,1\n", drop_missing=True)) == 5
    assert len(read("year,month,day\n2020,1,unbekannt\n2020,2,3\n2020,2,9\n", drop_missing=True)) == 2
    assert "Row 3" in refusal("date\n2021-03-01\n2021-03-4x\n", drop_missing=True)


def test_a_week_53_after_its_own_week_52_stays(refusal):
    assert "Row 4" in refusal("year,week,cases\n2021,51,1\n2021,52,2\n2021,53,3\n2022,1,4\n")


def test_a_name_says_that_a_dash_leads_to_a_week(read):
    assert spans(read("year_week,cases\n2021-01,2\n2021-02,0\n"))[1] == ("2021-01-11", "2021-01-18")


def test_seconds_after_a_time_of_day(read):
    text = written("date,time,Sek", "%Y-%m-%d,%H:%M,%S")
    with pytest.warns(ReadingWarning, match=r"column='date\+time\+Sek'"):
        read(text)
    assert shown(read(text, "date+time+Sek"), SECOND) == [m.strftime(SECOND) for m in MOMENTS]
    assert read(written("date,time,SC", "%Y-%m-%d,%H:%M,%w")).column == "date+time"
