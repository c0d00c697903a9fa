"""Logs: text with no columns, in which each line that holds a timestamp is one event."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from statistics import mode

from jaxpf.io.events.date_formats import fits, fitting_runs, shape_of
from jaxpf.io.events.options import Notes, Options, several
from jaxpf.io.events.source import lines
from jaxpf.io.events.spellings import COMMENT, TIMESTAMP, Kind, kind, match_date
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table
from jaxpf.io.events.text import DELIMITERS, SPACES, first_lines, split
from jaxpf.runtime.system.naming import option

Stamp = re.Match[str]

_MOST_FIELDS = 12
_REACH = 1000  # How far into a line its timestamp may lie.
_MILLISECONDS = re.compile(r":\d\d,\d{3}[ \t\]:|]")  # As Python's logging writes them.


def read_log(data: bytes, options: Options, notes: Notes) -> tuple[Table, Options] | None:
    """The log as a table, with the options that read it. None if the text is no log."""
    sample, spelling = list(first_lines(data, options).values()), options.date_format
    pattern = re.compile(rf"(?<![^\W_])(?:{shape_of(spelling) if spelling else TIMESTAMP})(?![^\W_])", re.IGNORECASE)
    stamps = [stamp for line in sample if (stamp := pattern.search(line, 0, _REACH))]
    # A time that a message mentions, or a line of a traceback, is no event.
    latest = 1 if 10 * sum(stamp.start() <= 1 for stamp in stamps) >= 8 * len(stamps) else _REACH
    if not (stamps := [stamp for stamp in stamps if stamp.start() <= latest]) or not _is_log(sample, stamps, options):
        return None
    place = mode(len(split(stamp.string[: stamp.start()].rstrip("[("), SPACES)) for stamp in stamps)
    # CRIT, or the EXIT that starts a message, would pass for the name of a zone.
    zoned = spelling or all(_zone_name(stamp[0]) for stamp in stamps)
    has_fields = _names_columns(options)

    def rows() -> Iterator[Row]:
        passed = []
        for number, line in lines(data, options):
            if not line.strip() or COMMENT.match(line):
                continue
            if (stamp := pattern.search(line, 0, _REACH)) is None or stamp.start() > latest:
                passed.append(number)
                continue
            time = stamp[0] if zoned or not stamp[0][-1].isalpha() else stamp[0].removesuffix(_zone_name(stamp[0]))
            yield number, _fields(stamp, time, place) if has_fields else [time]
        if passed:
            text = f"Passed over {several(len(passed), 'line')} with no timestamp (first: row {passed[0]})."
            fix = f" If that is right, {option('drop_missing', True)} says so."
            notes.tell(text + fix * (not options.drop_missing), doubt=not options.drop_missing)

    notes.tell("It is read as a log, in which each line is one event.")
    every, column = rows(), options.column or str(place + 1)
    table = Table(None if has_fields else [column], list(islice(every, SAMPLE_ROWS)), every, typed=True)
    return table, replace(options, column=column, count=options.count or "none")


def _is_log(sample: list[str], stamps: list[Stamp], options: Options) -> bool:
    """Whether the lines are text around timestamps, and no table in which the times have a column."""
    stamped = [stamp.string for stamp in stamps]
    above = sample[: sample.index(stamped[0])]
    others = [stamp.string.replace(stamp[0], "") for stamp in stamps]
    if (above and 2 * len(stamps) < len(sample)) or 2 * sum(any(map(str.isalpha, x)) for x in others) < len(stamps):
        return False
    if options.date_format and fits([stamp[0] for stamp in stamps], options.date_format).mean() < 0.5:
        return False
    milliseconds = all(_MILLISECONDS.search(line) for line in stamped)
    for delimiter in DELIMITERS:
        widths = {len(split(line, delimiter)) for line in (*above[-1:], stamped[0])}
        if above and len(widths) == 1 and widths != {1}:
            return False
    separators = [separator for separator in (*DELIMITERS, SPACES) if not (milliseconds and separator == ",")]
    separator = next((each for each in separators if _has_column(stamped, each, options)), None)
    if separator is None:
        return True
    if _names_columns(options) and (separator != SPACES or not (milliseconds or options.date_format)):
        return False
    if any(line[0].isspace() and not stamps[0].re.search(line) for line in sample[len(above) :]):
        return True  # It has tracebacks.
    if separator != SPACES:
        return False
    rows = [split(line, SPACES) for line in stamped]
    even = len(set(map(len, rows))) == 1
    if above:
        return bool(milliseconds or options.date_format) and not (
            even and len(split(above[-1], SPACES)) == len(rows[0])
        )
    # Numbers beside the times may be counts.
    followed = all(kind("".join(stamp.string[stamp.end() :].split()[:1])) is Kind.NUMBER for stamp in stamps)
    on_minutes = not any(re.search(r":\d\d:(?!00)", stamp[0]) for stamp in stamps)
    numbered = followed or ((even or on_minutes) and all(kind(row[-1]) is Kind.NUMBER for row in rows))
    return milliseconds or not numbered


def _has_column(lines: list[str], separator: str, options: Options) -> bool:
    rows = [split(line, separator) for line in lines[:20]]
    if options.date_format:
        return any(fitting_runs(rows, options.date_format))
    return all(Kind.DATE in map(kind, row[:100]) for row in rows)


def _names_columns(options: Options) -> bool:
    return any(
        [options.column, options.where, options.trial, options.needs_counts, options.count not in (None, "none")]
    )


def _zone_name(time: str) -> str:
    """With the space before it. Those that every reader knows are not in doubt."""
    zone = (match := match_date(time)) and match.groupdict().get("zone")
    return f" {zone}" if zone and zone.upper() not in ("Z", "UTC", "GMT") else ""


def _fields(stamp: Stamp, time: str, place: int) -> list[str]:
    """The words of a line, with its timestamp as the one at `place`."""
    before = split(stamp.string[: stamp.start()].rstrip("[("), SPACES) + [""] * place
    after = split(stamp.string[stamp.start() + len(time) : _REACH].lstrip("])"), SPACES) + [""] * _MOST_FIELDS
    return [*before[:place], time, *after[:_MOST_FIELDS]]
