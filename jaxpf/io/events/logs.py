"""Logs: text with no columns, in which each line that holds a timestamp is one event."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from statistics import mode

from jaxpf.io.events.date_formats import as_iso, fits, fitting_runs, shape_of
from jaxpf.io.events.names import time_rank
from jaxpf.io.events.options import Notes, Options, or_format, quote, several
from jaxpf.io.events.source import lines
from jaxpf.io.events.spellings import ANY_DATE, COMMENT, TIMESTAMP, Kind, kind, match_date
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table
from jaxpf.io.events.text import DELIMITERS, SPACES, comment_above, first_lines, split
from jaxpf.io.events.times import ZONE_HOURS
from jaxpf.runtime.system.naming import option

Stamp = re.Match[str]

_MOST_FIELDS = 12
_REACH = 1000  # How far into a line its timestamp may lie.
_MILLISECONDS = re.compile(r":\d\d,\d{3}[ \t\]:|]")  # As Python's logging writes them.
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # A terminal's codes.
_DATE = re.compile(rf"(?<!\S)(?:{ANY_DATE})(?![^\s,;|])", re.IGNORECASE)
# Before a timestamp and after one: signs that it is not the line's own, or not whole.
_PART_OF_A_TIME = re.compile(r"\d\d:\d\d:\d\d\s|\b\d{6}[ T]\d{6}\b|^\d{10}\b")
_MORE_OF_A_TIME = re.compile(r"[ T]?\d?\d?:\d\d| ?(?:[AP]M\b|[+-]\d\d:?\d\d\b)")


def read_log(data: bytes, options: Options, notes: Notes) -> tuple[Table, Options] | None:
    """The log as a table, with the options that read it. None if the text is no log."""
    numbered, spelling = first_lines(data, options), options.date_format
    form = rf"(?<!\d)(?:{shape_of(spelling)})(?!\d)" if spelling else rf"(?<!\w)(?:{TIMESTAMP})(?!\w)"
    pattern, sample = re.compile(form, re.IGNORECASE), list(map(_plain, numbered.values()))
    if not (stamps := [stamp for line in sample if (stamp := pattern.search(line, 0, _REACH))]):
        return None
    indented, usual = mode(stamp.string[0].isspace() for stamp in stamps), mode(map(_words_before, stamps))

    def is_in_place(stamp: Stamp) -> bool:
        """A time that a traceback or a message's second line mentions is no event."""
        return abs(_words_before(stamp) - usual) <= bool(usual) and stamp.string[0].isspace() <= indented

    stamps, comment = list(filter(is_in_place, stamps)), comment_above(data, min(numbered), options)
    if not stamps or not _is_log(sample, stamps, comment, options):
        return None
    if spelling and (more := _MORE_OF_A_TIME.match(stamps[0].string, stamps[0].end())):
        notes.doubt(f"The times go on with {quote(more[0])}, which is not used. Add it to {option('date_format')}.")
    if _PART_OF_A_TIME.search(stamps[0].string, 0, stamps[0].start()):
        notes.doubt(f"The times, such as {quote(stamps[0][0])}, follow what may be others. For those, {or_format()}.")
    place = mode(len(split(stamp.string[: stamp.start()].rstrip("[("), SPACES)) for stamp in stamps)
    # CRIT, or the EXIT that starts a message, would pass for the name of a zone.
    zoned = spelling or all(_zone_name(stamp[0]) for stamp in stamps)
    has_fields = _names_columns(options)

    def rows() -> Iterator[Row]:
        passed = []
        for number, line in lines(data, options):
            if not line.strip() or COMMENT.match(line):
                continue
            if (stamp := pattern.search(_plain(line), 0, _REACH)) is None or not is_in_place(stamp):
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


def _plain(line: str) -> str:
    return _COLOUR.sub("", line).replace("\xa0", " ")


def _words_before(stamp: Stamp) -> int:
    return len(stamp.string[: stamp.start()].lstrip("[(").split())


def _is_log(sample: list[str], stamps: list[Stamp], comment: str, options: Options) -> bool:
    """Whether the lines are text around timestamps, and no table in which the times have a column."""
    stamped, others = [stamp.string for stamp in stamps], [stamp.string.replace(stamp[0], " ") for stamp in stamps]
    above, unstamped = sample[: sample.index(stamped[0])], set(sample) - set(stamped)
    if 2 * sum(any(map(str.isalpha, text)) for text in others) < len(stamps) or len(above) > len(stamps):
        return False
    if options.date_format and fits([stamp[0] for stamp in stamps], options.date_format).mean() < 0.5:
        return False
    # Plain dates before the timestamps, or in their place, may be the times.
    if _DATE.search(stamped[0][: stamps[0].start()]) or any(map(_DATE.match, unstamped)):
        return False
    if any(map(time_rank, re.split(r"[\s,;|]", comment))):  # The comment above is a header.
        return False
    milliseconds = all(_MILLISECONDS.search(line) for line in stamped)
    widths = lambda separator: {len(split(line, separator)) for line in (*above[-1:], stamped[0])}
    if above and any(len(widths(each)) == 1 and widths(each) != {1} for each in DELIMITERS):
        return False
    has_comma = milliseconds or ", " in stamps[0][0]
    separators = [separator for separator in (*DELIMITERS, SPACES) if not (has_comma and separator == ",")]
    if (separator := next((each for each in separators if _has_column(stamped, each, options)), None)) is None:
        return True
    if not milliseconds and _may_hold_counts(stamps, separator, options):
        return False
    is_plain = separator != SPACES or not (milliseconds or options.date_format)
    if any(line[:1].isspace() for line in sample[len(above) :] if line in unstamped):  # It has tracebacks.
        return not (is_plain and _names_columns(options))
    if is_plain:
        return separator == SPACES and not above and not _names_columns(options)
    return not (above and len(widths(SPACES)) == 1)


def _may_hold_counts(stamps: list[Stamp], separator: str, options: Options) -> bool:
    """Whether the times are all round, to five seconds, and one place in every line has a number."""
    times = [stamp[0] for stamp in stamps]
    times = as_iso(times, options.date_format).tolist() if options.date_format else times
    if any(re.search(r":\d\d:\d[^05]|:\d\d:\d\d[.,]0*[1-9]|T\d{5}[1-46-9]", time) for time in times):
        return False
    rows = [split(stamp.string.replace(stamp[0], "time"), separator) for stamp in stamps]
    columns = *zip(*rows, strict=False), [row[-1] for row in rows]
    return any(set(map(kind, cells)) == {Kind.NUMBER} for cells in columns)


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
    """With the space before it. A zone whose offset is known is not in doubt."""
    zone = (match := match_date(time)) and match.groupdict().get("zone")
    return f" {zone}" if zone and zone.upper() not in ZONE_HOURS else ""


def _fields(stamp: Stamp, time: str, place: int) -> list[str]:
    """The words of a line, with its timestamp as the one at `place`."""
    before = split(stamp.string[: stamp.start()].rstrip("[("), SPACES) + [""] * place
    after = split(stamp.string[stamp.start() + len(time) : _REACH].lstrip("])"), SPACES) + [""] * _MOST_FIELDS
    return [*before[:place], time, *after[:_MOST_FIELDS]]
