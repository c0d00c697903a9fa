"""No part of a date is dropped in silence, and what surrounds a table is not taken for it."""

from contextlib import nullcontext
from datetime import datetime, timedelta

import pytest

from jaxpf.io.events import ReadingWarning, read_events

pytestmark = pytest.mark.filterwarnings("error")

MOMENTS = [
    datetime(2021, 3, 2, 22, 10, 38) + (n + n**2 // 9) * timedelta(days=2, hours=2, seconds=425) for n in range(14)
]
DAY, MINUTE, SECOND = "%Y-%m-%d", "%Y-%m-%dT%H:%M", "%Y-%m-%dT%H:%M:%S"


def written(header, spelling):
    """`~` stands before a number that is written without leading zeros."""
    rows = [
        moment.strftime(spelling).replace("~000", "~").replace("~00", "~0").replace("~0", "~") for moment in MOMENTS
    ]
    return "\n".join([header, *rows]).replace("~,", "0,").replace("~", "") + "\n"


def shown(events, spelling):
    return [moment.strftime(spelling) for moment in events.to_dates(events.times).tolist()]


@pytest.mark.parametrize(
    ("header", "spelling", "kept"),
    [
        ("Date,Time,AM/PM", "%Y-%m-%d,%I:%M,%p", MINUTE),
        ("when,ampm", "%Y-%m-%d %I:%M:%S,%p", SECOND),
        ("", "%Y-%m-%d,%I:%M,%p", MINUTE),
        ("date,hour,minute,period", "%Y-%m-%d,%I,%M,%p", MINUTE),
        ("Date,Time,Class", "%Y-%m-%d,%H%M,M1.0", MINUTE),
        ("DATE OCC,TIME OCC,x", "%m/%d/%Y 00:00:00,~%H%M,a", MINUTE),
        ("date,time", "%Y-%m-%d,%H%M%S", SECOND),
        ("", "%Y-%m-%d %H%M", MINUTE),
        ("year,month,day,hhmm", "%Y,%m,%d,%H%M", MINUTE),
        ("date,clock", "%Y-%m-%d,%H:%M", MINUTE),
        ("date,time,sec", "%Y-%m-%d,%H:%M,%S", SECOND),
        ("year,month,day_of_month,day_of_week", "%Y,~%m,~%d,%w", DAY),
        ("volcano,start_year,start_month,start_day", "Mt A,%Y,~%m,~%d", DAY),
        ("YearOnset,MonthOnset,DayOnset,HourOnset", "%Y,%m,%d,%H", "%Y-%m-%dT%H"),
        ("iyear,imonth,iday", "%Y,%m,%d", DAY),
        ("Jahr,Monat,Tag", "%Y,%m,%d", DAY),
        ("YYYY,MM,DD,hh,mm,ss", "%Y,%m,%d,%H,%M,%S", SECOND),
        ("y,m,d", "%Y,%m,%d", DAY),
        ("BEGIN_YEARMONTH,BEGIN_DAY,BEGIN_TIME", "%Y%m,%d,%H%M", MINUTE),
        ("onset_date,onset_hour", "%Y-%m-%d,%H", "%Y-%m-%dT%H"),
        ("date,year,month,day_of_week,duration", "%Y-%m-%d,%Y,%m,%a,1:30", DAY),
        ("timestamp,date_only,hour", "%Y-%m-%d %H:%M:%S,x,%H", SECOND),
    ],
)
def test_parts_are_joined(read, header, spelling, kept):
    events = read(text := written(header, spelling))
    expected = [datetime.strptime(moment.strftime(kept), kept).strftime(SECOND) for moment in MOMENTS]
    assert shown(events, SECOND) == shown(read(text, events.column), SECOND) == expected


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("", "%a %b ~%d %H:%M:%S %Y +0200"),
        ("", "%a %b %d %H:%M:%S %Y CEST"),
        ("time,offset", "%Y-%m-%d %H:%M:%S,+02:00"),
        ("time,gmt_offset", "%Y-%m-%d %H:%M:%S,2"),
        ("date,time,AM/PM,zone", "%Y-%m-%d,%I:%M:%S,%p,+0200"),
    ],
)
def test_offsets_are_applied(read, header, spelling):
    events = read(written(header, spelling))
    assert events.origin.tzinfo and shown(events, SECOND) == [
        (m - timedelta(hours=2)).strftime(SECOND) for m in MOMENTS
    ]


def test_day_of_the_year(read, refusal):
    text = written("year,doy", "%Y,%j")
    assert "'year+doy'" in refusal(text) and shown(read(text, "year+doy"), DAY) == [m.strftime(DAY) for m in MOMENTS]
    assert "Row 2" in refusal("year,doy\n2021,366\n", "year+doy")


@pytest.mark.parametrize(
    ("header", "spelling", "column", "unused"),
    [
        ("Date,Time", "%Y-%m-%d,%H:%M", "Date", "Time"),
        ("Date,Time,AM/PM", "%Y-%m-%d,%I:%M,%p", "Date+Time", "AM/PM"),
        ("date,OT", "%Y-%m-%d,%H:%M", None, "OT"),
        ("year,month,day", "%Y,%m,%d", "year+month", "day"),
        ("year,month,event_day", "%Y,%m,%d", None, "event_day"),
        ("year,month", "%Y,%m", "year", "month"),
        ("time,utc_offset", "%Y-%m-%d %H:%M,120", None, "utc_offset"),
        ("time,tz", "%Y-%m-%d %H:%M,Asia/Tokyo", None, "tz"),
        ("", "%Y-%m-%d %H:%M +02", None, "2"),
        ("", "%Y-%m-%d %I %p", None, "3"),
    ],
)
def test_a_part_that_is_not_used_is_named(read, header, spelling, column, unused):
    with pytest.warns(ReadingWarning, match=f"Column '{unused}' looks like a part of the date"):
        read(written(header, spelling), column)


def test_run_times_are_not_taken_over_timestamps(read, refusal):
    assert "'time', 'started' could each be" in refusal(written("started,time,job", "%Y-%m-%d %H:%M:%S,%M.5,a"))
    assert read(written("recorded,time", "2021-03-02,%M.5")).column == "time"


def test_a_header_in_a_comment(read):
    assert read(written("#ID,OT,Lat", "p%j,%Y-%m-%dT%H:%M:%S.5Z,-38.5")).column == "OT"
    assert read("# a remark here\n0 a 1.5\n1 b 2.5\n").column == "3"


@pytest.mark.parametrize("repeats", [1, 15, 50])
def test_a_catalogue_from_a_search_page(read, repeats):
    rows = written("", "%Y/%m/%d %H:%M:%S.50 eq 3.60 %j")[1:] * repeats
    text = f"Search Results\n<PRE>\n#YYY/MM/DD HH:mm:SS.ss ET MAG EVID\n{rows}\n# Number of events: 14\n</PRE>\n"
    events = read(text)
    assert len(events) == 14 * repeats and events.format_time(events.times[0]) == "2021-03-02T22:10:38.5"
    assert events.notes == (f"Passed over a footer in row {14 * repeats + 6}: '</PRE>'.",)
    assert len(read(text, where="ET=eq")) == len(events)


@pytest.mark.parametrize(
    ("header", "spelling"),
    [("time", SECOND), ("time", "%j.5"), ("place,time,mag", f"Fiji,{SECOND},4"), ("id time mag", "%j %j.5 4.5")],
)
@pytest.mark.parametrize(
    "footer",
    [
        "(14 rows)",
        "------\nTotal",
        "\nSource: Office for Statistics, 2021\nLicence\nAll rights reserved",
        "\nThese figures are provisional",
        "</pre></body>",
        "Number of events: 14",
        "END",
    ],
)
def test_footers(read, header, spelling, footer):
    with pytest.warns(ReadingWarning) if "provisional" in footer else nullcontext():  # Prose could be anything.
        events = read(written(header, spelling) + footer)
    assert len(events) == 14 and "Passed over a footer" in events.notes[0]


def test_a_total_is_not_a_count(read):
    assert len(read("year,cases\n2019,4\n2020,1\n2021,3\nTotal,8\n")) == 8
    assert len(read("region,date,cases\na,2021-03-01,4\na,2021-03-02,1\nTotal,,5\n")) == 5


@pytest.mark.parametrize("last", ["Off the coast of Peru,,4", "Fiji,2021-13-45,4", "Fiji,early in the morning,4"])
def test_a_damaged_last_event_is_no_footer(refusal, last):
    assert refusal(written("place,time,mag", f"Fiji,{SECOND},4") + last + "\nEnd of file\n").startswith("Row 16")


def test_real_catalogue(shared):
    assert len(read_events(shared("data/scedc_catalogue.txt"))) == 2150


@pytest.mark.parametrize(
    "text",
    [
        "kind,time,note\nopened,1.5,x\nclosed,2.5,y\ncreated,4.5,\n",
        "Mon Mar 1 22:10:38 2021 disk full\nTue Mar 2 22:10:38 2021 all clear\nWed Mar 3 22:10:38 2021 all clear\n",
        "Start 2021-03-02T22:10\nStop 2021-03-03T22:10\nEnd 2021-03-05T22:10\n",
    ],
)
def test_a_wordy_last_event_is_no_footer(read, text):
    assert len(read(text)) == 3


@pytest.mark.parametrize(
    ("header", "spelling", "column"),
    [
        ("dateRep,day,month,year", "%d/%m/%Y,~%d,~%m,%Y", "dateRep"),
        ("time,birth_year,birth_month", "%j.5,1950,3", "time"),
        ("year,quarter", "%Y,Latin", "year"),
        ("year,month,tag", "%Y,%m,abc", "year+month"),
        ("date,response_time", "%Y-%m-%d,1%M", "date"),
    ],
)
def test_what_is_no_further_part_is_left_alone(read, header, spelling, column):
    assert read(written(header, spelling)).column == column
