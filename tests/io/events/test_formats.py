"""`date_format`, and logs. The standard library writes the times."""

import io
import logging
from datetime import datetime, timedelta, timezone

import pandas as pd
import pytest

from jaxpf.io.events import ReadingWarning, read_events
from tests.io.events.test_counts import spans
from tests.io.events.test_parts import MOMENTS, SECOND, shown, written

pytestmark = pytest.mark.filterwarnings("error")

EXPECTED = [moment.strftime(SECOND) for moment in MOMENTS]
MESSAGES = ["started", "lost a peer, will retry", 'sent "a"; b | c', "due at 2030-01-01 00:00:00", "GET 12"]


def log(spelling, moments=MOMENTS):
    return "".join(m.strftime(spelling).replace("MESSAGE", MESSAGES[n % 5]) + "\n" for n, m in enumerate(moments))


@pytest.mark.parametrize(
    "layout", ["\n{}", "time\n{}", "Run 5\n\nid;wann;note\n%j;{};x", "\n%j\t{}\tx", "\nhost <{}> MESSAGE"]
)
@pytest.mark.parametrize(
    "spelling",
    ["%y%m%d %H%M%S", "%d.%m.%Y klo %H.%M.%S", "%Y_%j_%H%M%S", "%d%m%Y%H%M%S", "%I:%M:%S %p, %d %B %Y", "%G-W%V-%u %T"],
)
def test_any_spelling(read, layout, spelling):
    header, _, row = layout.rpartition("\n")
    assert shown(read(header + "\n" + log(row.format(spelling)), date_format=spelling), SECOND) == EXPECTED


def test_a_spelling_over_several_columns(read):
    text = written("Date,Time,Level", "%y%m%d,%H%M%S,INFO")
    for data in text, pd.read_csv(io.StringIO(text)).to_csv(index=False):  # The second has lost its leading zeros.
        events = read(data, date_format="%y%m%d %H%M%S")
        assert (events.column, shown(events, SECOND)) == ("Date+Time", EXPECTED)
    assert events.parse_window("210302 000000", "2021-03-04") == (0, 2)
    text = written("a,b,c", "%H.%M.%S,x,%d-%m-%Y")
    assert shown(read(text, "c+a", date_format="%d-%m-%Y %H.%M.%S"), SECOND) == EXPECTED


@pytest.mark.parametrize(
    ("spelling", "cell", "options", "expected"),
    [
        ("%d.%m.%Y %Hh%M %z", "01.07.2021 12h00 +0200", {}, "2021-07-01T10:00:00Z"),
        ("%d.%m.%Y %Z %Hh", "01.07.2021 CEST 12h", {}, "2021-07-01T10:00:00Z"),
        ("%d.%m.%Y %Hh", "01.07.2021 12h", {"timezone": "Asia/Tokyo"}, "2021-07-01T03:00:00Z"),
        ("%Y/%W", "2021/10", {}, "2021-03-08"),
        ("%Y/%U", "2021/10", {}, "2021-03-07"),
        ("KW %V/%G", "KW 53/2020", {}, "2020-12-28"),
        ("%d/%m", "29/02", {"year": 2024}, "2024-02-29"),
        ("%-d.%-m.%y", "1.7.99", {}, "1999-07-01"),
        ("%s", "1625133600.25", {}, "2021-07-01T10:00:00.25Z"),
        ("%s", "1625133600250", {"timezone": "Asia/Tokyo"}, "2021-07-01T10:00:00.25Z"),
    ],
)
def test_zones_weeks_and_unix_time(read, spelling, cell, options, expected):
    events = read(f"time\n{cell}\n", date_format=spelling, **options)
    assert events.format_time(events.times[0]) == expected


@pytest.mark.parametrize(
    ("spelling", "cell", "cause"),
    [
        ("%Y%m%d", "2021111", "does not fit"),
        ("%Y%m%d", "today", "does not fit"),
        ("%d %b %Y", "5 Mai 2021", "in English"),
        ("%d/%m/%y", "01/02/55", "century"),
        ("%d/%m", "01/02", "has no year"),
        ("%H:%M", "10:00", "needs a year or a month"),
        ("%Y-%M-%d", "2021-01-02", "The month is %m"),
        ("%Y-%m-%d %I", "2021-01-02 03", "%I and %p"),
        ("%Y-%Q", "2021-1", "no strptime format"),
        ("YYYY-MM-DD", "2021-01-02", "needs a year"),
    ],
)
def test_what_does_not_fit(refusal, spelling, cell, cause):
    assert cause in refusal(f"time\n{cell}\n{cell}\n", date_format=spelling)


@pytest.mark.parametrize(
    "text",
    [
        "time\n2024-01-31 13h05\n2024-02-01 14h10\n",
        "date\n2024-01-31\n2024-31-01\n",
        "date\n01/02/2024\n",
        "date\n13/02/2024\n02/14/2024\n",
        "date\n20240131\n",
        "date\n31/01/55\n",
        "date\n2024-01-31 25:00\n",
        "Date,Time\n230402,014218\n",
        "wann,ort\nx3y,a\n",
        "Q3-21\nQ4-21\n",
    ],
)
def test_every_refusal_of_a_date_shows_the_option(refusal, text):
    assert "date_format='%" in refusal(text)


def test_a_format_reads_counts(read):
    events = read("Woche;Fälle\n52/2020;4\n53/2020;0\n01/2021;2\n", date_format="%V/%G")
    assert spans(events)[1] == ("2020-12-28", "2021-01-04") and len(events) == 6


@pytest.mark.parametrize(
    "spelling",
    [
        '192.0.2.%d - - [%d/%b/%Y:%H:%M:%S +0000] "GET /a HTTP/1.1" 200 5 "-" "Mozilla/5.0 (X11; Linux, like Gecko)"',
        "[%a %b %d %H:%M:%S.000000 %Y] [core:error] MESSAGE",
        "%Y/%m/%d %H:%M:%S [error] 71#71: MESSAGE",
        "%Y-%m-%d %H:%M:%S,000 - INFO - MESSAGE",
        "%Y-%m-%d %H:%M:%S,000 INFO up",
        "INFO:root:%Y-%m-%d %H:%M:%S,000:MESSAGE",
        "%Y-%m-%d %H:%M:%S POST /a 200 %j",
        "%Y-%m-%d %H:%M:%S MESSAGE",
        "\x1b[32m%Y-%m-%d %H:%M:%S\x1b[0m MESSAGE",
        "%Y-%m-%d %H:%M:%S 4242 [Note] MESSAGE",
        "%Y-%m-%d %H:%M:%S am_proc_start MESSAGE",
        "%d/%m/%Y, %H:%M:%S - Ann: MESSAGE",
        'level=info ts=%Y-%m-%dT%H:%M:%SZ msg="MESSAGE"',
        "[%d/%b/%Y %H:%M:%S] MESSAGE",
        "%b %e %H:%M:%S 10.0.0.%d sshd[%j]: MESSAGE",
    ],
)
def test_logs_need_no_option(read, spelling):
    assert shown(read(log(spelling), year=2021), SECOND) == EXPECTED


def test_what_pythons_logging_writes(read):
    handler = logging.StreamHandler(stream := io.StringIO())
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    try:
        raise RuntimeError("as of 2030-01-01 00:00:00")
    except RuntimeError as error:
        for n, moment in enumerate(MOMENTS):
            fields = {
                "created": moment.timestamp(),
                "msecs": 250,
                "msg": MESSAGES[n % 5],
                "levelname": "CRIT" if n == 3 else "INFO",
            }
            handler.emit(
                logging.makeLogRecord(fields | {"exc_info": (None, error, error.__traceback__) if n == 3 else None})
            )
    with pytest.warns(ReadingWarning, match="Passed over 4 lines with no timestamp .first: row 5"):
        events = read(stream.getvalue())
    assert events.to_dates(events.times).tolist() == [moment + timedelta(seconds=0.25) for moment in MOMENTS]
    assert len(read(stream.getvalue(), where="2=INFO", drop_missing=True)) == 13


def test_a_log_may_be_chosen_from_by_its_words(read):
    zoned = [moment.replace(tzinfo=timezone(timedelta(hours=2))) for moment in MOMENTS]
    text = log('h - - [%d/%b/%Y:%H:%M:%S %z] "GET / HTTP/1.1" 200 5', zoned).replace(" 200 ", " 404 ", 3)
    assert shown(read(text, where={6: 404}), SECOND) == [(m - timedelta(hours=2)).strftime(SECOND) for m in MOMENTS[:3]]


@pytest.mark.parametrize("order", [1, -1])
def test_a_log_without_years(read, refusal, order):
    moments = [datetime(2023, 12, 20, 8, 10, 7) + timedelta(days=7 * n + n % 2) for n in range(12)]
    text = log("%b %d %H:%M:%S host cron[4]: MESSAGE", moments[::order])
    assert "has no year" in refusal(text) and "--year" in refusal(text)
    events = read(text, year=2023)
    assert events.to_dates(events.times).tolist() == moments
    with pytest.warns(ReadingWarning, match="not in order"):
        read(log("%b %d %H:%M:%S host MESSAGE", [moments[n] for n in (5, 9, 3, 11, 7)]), year=2024)


@pytest.mark.parametrize(
    "spelling", ['h - - [%d/%b/%Y:%H:%M:%S] "GET / HTTP/1.1" 200 %j', "%b %d %H:%M:%S h cron[7]: MESSAGE"]
)
def test_a_log_of_round_times(read, spelling):
    assert len(read(log(spelling, pd.date_range("2021-03-01", periods=24, freq="h")), year=2021)) == 24


def test_counts_by_the_hour_are_no_log(read):
    hours = pd.date_range("2021-03-01", periods=24, freq="h")
    with pytest.warns(ReadingWarning, match="number of events in each hour"):
        assert len(read("".join(f"{hour} gate {n * 7 % 5} ok\n" for n, hour in enumerate(hours)))) == 47


def test_a_frame_of_text():
    assert (
        shown(read_events([m.strftime("%d~%m~%Y~%X") for m in MOMENTS], date_format="%d~%m~%Y~%X"), SECOND) == EXPECTED
    )


@pytest.mark.parametrize(
    ("header", "spelling", "column"),
    [
        ("# updated time place", "2030-01-01T00:00:07 %Y-%m-%dT%H:%M:%S Chile", "time"),
        ("# time,file", "%j.5,rec_%Y%m%dT%H%M%S.wav", "time"),
    ],
)
def test_a_table_with_timestamps_is_no_log(read, header, spelling, column):
    assert read(written(header, spelling)).column == column


def test_rows_with_a_plain_date_are_not_passed_over(read):
    assert len(read("2021-03-01 00:08:11 eruption\n2021-03-05 eruption\n2021-04-02 eruption\n")) == 3


def test_a_time_in_a_second_line_is_no_event(read):
    text = (
        "Starting up\n" + log("ERROR %Y-%m-%d %H:%M:%S,000 MESSAGE") + "  DETAIL: (at)=(1999-01-01 00:00:01) exists\n"
    )
    assert shown(read(text, drop_missing=True), SECOND) == EXPECTED


def test_a_late_line_at_new_year(read):
    stamps = ["Dec 30 10:00:01", "Jan 1 00:00:01", "Dec 31 23:59:59", "Jan 1 00:00:02", "Jan 2 10:00:01"]
    events = read("".join(f"{stamp} host up\n" for stamp in stamps), year=2021)
    assert shown(events, "%y%m%d") == ["211230", "211231", "220101", "220101", "220102"]


def test_what_a_format_leaves_out_is_pointed_out(read):
    with pytest.warns(ReadingWarning, match="'time' looks like a part"):
        read(written("date,time", "%d/%m/%Y,%H:%M"), date_format="%d/%m/%Y")
    with pytest.warns(ReadingWarning, match="'day' looks like a part"):
        read(written("year,month,day", "%Y,%m,%d"), date_format="%Y %m")
    with pytest.warns(ReadingWarning, match="follow what may be others"):
        read(log("%y%m%d %H%M%S expires 2030-01-01 00:00:07 ok"))
    with pytest.warns(ReadingWarning, match="go on with ' PM'"):
        read(log("%d/%m/%Y %I:%M:%S %p MESSAGE"), date_format="%d/%m/%Y %H:%M:%S")


def test_a_format_finds_its_column(read):
    assert read("ts,response_time\n1614631740,15\n1614639911,7\n", date_format="%s").column == "ts"
    assert (
        shown(read(log("I%m%d %H:%M:%S.000 7 a.cc:1] MESSAGE"), date_format="%m%d %H:%M:%S.%f", year=2021), SECOND)
        == EXPECTED
    )
    assert shown(read_events(pd.Series(MOMENTS), date_format="%d/%m/%Y"), SECOND) == EXPECTED
