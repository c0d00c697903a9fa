"""From lines of text to rows of cells: finding the separator, and splitting each line on it."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, takewhile
from statistics import mode
from typing import NamedTuple

from jaxpf.io.events.date_formats import fitting_runs
from jaxpf.io.events.names import time_rank
from jaxpf.io.events.options import Options, quote
from jaxpf.io.events.source import lines
from jaxpf.io.events.spellings import ANY_DATE, COMMENT, is_time, kind
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table, counts_rows, find_table
from jaxpf.runtime.system.naming import option

_RULE = re.compile(r"[-=#%/ ]+")

SPACES, WHOLE_LINE = " ", "\n"
DELIMITERS = ("\t", ";", "|", ",")  # Those that cells seldom contain come first.

_TRAILING_COMMENT = re.compile(r"[ \t]#(?: .*|[a-z].*)")
_NO_BREAK_SPACE = re.compile(r"[\xa0\u202f](?!\d{3}(?!\d))")  # Other than between thousands.
# Between spaces, a date stays with its time of day, and a name with its unit.
_FIELD = re.compile(
    rf"\"([^\"]*)\"|((?:{ANY_DATE}|(?:date|spike|event|origin|arrival) +times?|[^ \t]+)(?: [(\[]\w+[)\]])?)(?![^ \t])",
    re.IGNORECASE,
)
_PLAIN_NUMBERS = re.compile(r"(?:[ \t]*+[+-]?\d++(?:\.\d++)?+(?:[eE][+-]?\d++)?+(?![^ \t]))*+[ \t]*")


def first_lines(data: bytes, options: Options) -> dict[int, str]:
    """By their numbers, and without comments."""
    return dict(islice(((n, line) for n, line in _filled(data, options) if not COMMENT.match(line)), SAMPLE_ROWS))


def comment_above(data: bytes, row: int, options: Options) -> str:
    """The text of a comment that ends just above this row, where a header would be."""
    earlier = takewhile(lambda numbered: numbered[0] < row, _filled(data, options))
    above = [line for _, line in earlier if not _RULE.fullmatch(line)]
    return re.sub(r"^ *[#%/]+ *(?:Fields: *)?", "", above[-1]) if above and COMMENT.match(above[-1]) else ""


def _filled(data: bytes, options: Options) -> Iterator[tuple[int, str]]:
    # A single row of events can be megabytes long, and its start is enough to judge by.
    return ((number, line[:10_000].rstrip()) for number, line in lines(data, options) if line.strip())


def read_text(data: bytes, options: Options) -> Table:
    sample = first_lines(data, options)
    separator = _around_format(list(sample.values()), options) or _find_separator(sample, options)
    example = sample[max(sample)] if sample else ""

    def names_above(row: int) -> list[str]:
        comment = comment_above(data, row, options)
        return split(comment, separator if separator in comment + WHOLE_LINE else SPACES) if comment else []

    rows, quoted = _rows(lines(data, options), separator, split(example, separator)), example.startswith('"')
    return find_table(rows, options, separator=separator, comment_above=names_above, quoted_labels=quoted)


def _rows(numbered: Iterator[tuple[int, str]], separator: str, example: list[str]) -> Iterator[Row]:
    for number, line in numbered:
        try:
            if COMMENT.match(line):
                _check_comment(number, line, separator, example)
                continue
            if '"' in line and separator not in (SPACES, WHOLE_LINE) and line.count('"') % 2:
                cells = _split_continued(line, numbered, separator)
            else:
                cells = split(line, separator)
        except csv.Error:
            raise ValueError(f"Row {number} opens a quote that it does not close. Close or remove it.") from None
        if "".join(cells).strip():
            yield number, cells


def _split_continued(line: str, numbered: Iterator[tuple[int, str]], separator: str) -> list[str]:
    """A row in which a quoted cell may go on over the next lines."""
    following = (text + "\n" for _, text in numbered)
    cells = next(csv.reader(chain([line + "\n"], following), delimiter=separator, skipinitialspace=True, strict=True))
    # Two stray quotes, such as ditto marks, would swallow the rows between them.
    for hidden in (text.split(separator) for cell in cells for text in cell.split("\n")[1:]):
        if len(hidden) > 1 and line.count(separator) + 1 == len(cells) and any(map(is_time, hidden)):
            raise csv.Error
    return cells


def _check_comment(number: int, line: str, separator: str, example: list[str]) -> None:
    if re.match(r"#\w", line) and len(example) > 1 and not is_time(example[0]):
        cells = split(line, separator)
        if len(cells) == len(example) and list(map(kind, cells[1:99])) == list(map(kind, example[1:99])):
            raise ValueError(
                f"Row {number} may be a comment, or an event labelled {quote(cells[0])}. "
                "Put a space after the # of a comment, or quotes around a label."
            )


def split(line: str, separator: str) -> list[str]:
    if separator in DELIMITERS:
        if '"' in line:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        return line.split(separator)
    if "#" in line:
        line = _TRAILING_COMMENT.sub("", line)
    if separator == SPACES:
        if _PLAIN_NUMBERS.fullmatch(line):  # Only a shortcut.
            return line.split()
        return [quoted or bare for quoted, bare in _FIELD.findall(_NO_BREAK_SPACE.sub(" ", line))]
    line = line.strip()
    if len(line) > 1 and line[0] == '"' == line[-1]:
        return [line[1:-1] or "NaN"]  # In a single column, pandas writes NaN as "".
    return [line]


def _around_format(lines: list[str], options: Options) -> str | None:
    """The separator that leaves whole the times of `date_format`, or cuts them only at their spaces."""
    if options.date_format is None or not lines:
        return None
    for separator in WHOLE_LINE, *DELIMITERS, SPACES:
        rows = [split(line, separator) for line in lines[len(lines) // 2 :][:20]]
        if any(fitting_runs(rows, options.date_format)):
            return separator
    return None


class _Fit(NamedTuple):
    """What a separator makes of the first lines."""

    rows: list[list[str]]  # Those with a time among their cells, from the later half, which is past any title.
    above: str  # The line where the header would be.
    headed: bool  # Whether that line has as many cells as the rows.
    num_timed: int  # Of all the lines.


def _fit(lines: list[str], separator: str) -> _Fit:
    rows = [split(line, separator) for line in lines]
    timed = [i for i, row in enumerate(rows) if (len(row) > 1 or separator == SPACES) and any(map(is_time, row))]
    later = [rows[i] for i in timed if i >= len(rows) // 2]
    width = mode(len(row) for row in reversed(later)) if later else 0
    before = [i - 1 for i in timed if i and i - 1 not in timed and len(rows[i]) == width]
    headers = [i for i in before if len(rows[i]) == width]
    return _Fit(later, lines[(headers or before)[0]] if before else "", bool(headers), len(timed))


def _find_separator(sample: dict[int, str], options: Options) -> str:
    """The separator that suits these numbered lines: a delimiter, SPACES, or WHOLE_LINE for a single column."""
    lines = list(sample.values())
    fits, spaces = {delimiter: _fit(lines, delimiter) for delimiter in DELIMITERS}, _fit(lines, SPACES)
    most = max(len(fit.rows) for fit in (spaces, *fits.values()))
    if not most:
        return next((delimiter for delimiter in fits if delimiter in "".join(lines[-1:])), WHOLE_LINE)
    viable = [delimiter for delimiter, fit in fits.items() if 2 * len(fit.rows) > most or fit.headed]
    if not viable:
        return _without_delimiter(lines, spaces)
    # A wrong delimiter may take the first event for a header, and then finds fewer times.
    best = max(viable, key=lambda delimiter: fits[delimiter].headed * fits[delimiter].num_timed)
    cells = [cell for row in spaces.rows for cell in row]
    if best == "\t" and not fits[best].headed:
        lined_up = spaces.headed and "\t" in spaces.above
        mixed = len(lines) == 1 and all(map(is_time, cells))
        return SPACES if lined_up or mixed else best
    with_commas = [cell for cell in cells if "," in cell]
    if best != "," or len(spaces.rows) < len(fits[best].rows) or not with_commas or not all(map(is_time, with_commas)):
        return best
    separate = _commas_separate(fits[best], spaces, options)
    if separate is None:
        number = next(number for number, line in sample.items() if "," in line and any(map(is_time, split(line, ","))))
        raise ValueError(
            f"Row {number}: the comma in {quote(sample[number])} may be a decimal mark or a separator. "
            f"Give {option('decimal', ',')} for the first, or {option('decimal', '.')} for the second."
        )
    return best if separate else _without_delimiter(lines, spaces)


def _without_delimiter(lines: list[str], spaces: _Fit) -> str:
    if spaces.rows and mode(map(len, spaces.rows)) > 1:
        # Under the lone name "time", `2024-01-31 13h05` is one value, and must not be read in part.
        one_name = time_rank(spaces.above) == 2 and len(split(spaces.above, SPACES)) == 1
        labelled = lines[-1].startswith('"') or counts_rows([row[0] for row in spaces.rows], anywhere=True)
        return WHOLE_LINE if one_name and len(spaces.rows) > 1 and not labelled else SPACES
    # Under "time,note", most rows may leave the note out.
    header = re.fullmatch(r"([\w ()]+)([\t;|,])[^\W\d].*", lines[0])
    return header[2] if header and time_rank(header[1]) == 2 else WHOLE_LINE


def _commas_separate(commas: _Fit, spaces: _Fit, options: Options) -> bool | None:
    """Whether `1,5` is two cells, where every comma could also be part of a time. None if nothing tells."""
    row = spaces.rows[0]
    if commas.headed and ", " not in commas.above and ", " not in row[0]:
        return True
    if options.decimal == "," or any(", " in cell for cell in row) or (len(row) > 1 and all(map(is_time, row))):
        return False
    if len(commas.rows) == 1 and len(commas.rows[0]) > 2:
        return True
    indexed = len(commas.rows) > 1 and counts_rows([cells[0] for cells in commas.rows], anywhere=True)
    if time_rank(spaces.above) and "," not in spaces.above and not indexed:
        return False
    return True if options.decimal == "." or (options.column or "").isdecimal() else None
