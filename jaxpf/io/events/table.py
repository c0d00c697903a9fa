"""From rows to a table of names and data."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from statistics import mode

from jaxpf.io.events.header import counts_rows, find_header, is_named, trim
from jaxpf.io.events.names import Counting, counting, same_name
from jaxpf.io.events.options import Options, option
from jaxpf.io.events.source import MAX_COLUMNS, MAX_ROWS, check_limit
from jaxpf.io.events.spellings import Kind, clean, kind

Row = tuple[int, list[str]]  # Its number in the file, and its cells.

SAMPLE_ROWS = 200

_REMARK = re.compile(r"of|the|in|from|and|for|by|with|is|are|.*[:=]|(?:\S+ ){3}.*")


@dataclass(frozen=True)
class Table:
    """Only the first rows are held, so that a wide file costs little more memory than its time column."""

    names: list[str] | None
    sample: list[Row]
    rest: Iterator[Row]
    separator: str | None = None  # None where cells have fixed places, as in a workbook.
    typed: bool = False  # Whether the cells come from an array, where none can be a header.

    @property
    def width(self) -> int:
        if self.names is not None:
            return len(self.names)
        return (mode if self.separator else max)([len(cells) for _, cells in self.sample])

    def values(self, index: int) -> list[str]:
        """The first cells of one column."""
        return [clean(cells[index]) for _, cells in self.sample if index < len(cells)]


def find_table(
    rows: Iterator[Row],
    options: Options,
    *,
    separator: str | None = None,
    comment_above: Callable[[int], list[str]] = lambda row: [],
    quoted_labels: bool = False,
) -> Table:
    head: list[Row] = []
    for row in islice(rows, SAMPLE_ROWS):
        if head:
            check_limit(len(head[-1][1]), MAX_COLUMNS, "columns")
        head.append(row)
    if not head:
        raise ValueError("It holds no events: every row is empty, a comment or skipped.")
    header, start = find_header([cells[:MAX_COLUMNS] for _, cells in head], options.column)
    names, body = None if header is None else head[header][1], head[start:]
    if not body:
        raise ValueError(f"It holds no events: no times follow row {head[-1][0]}.")
    width = mode(len(trim(cells)) for _, cells in body)
    if (
        len(body) == 1
        and width > 1
        and (names is None or len(trim(names)) < width or (separator == " " and len(names) > width))
    ):
        return _transpose(body[0], trim(head[start - 1][1]) if start else [])
    if len(body) == 1 and width > 1 and separator == " " and not options.column and _all_numbers(body[0][1]):
        raise ValueError(
            f"Row {body[0][0]} may be one event under a header, or {width} under a title. "
            f"Give {option('column')} for the first, or {option('skip_rows', body[0][0] - 1)} for the second."
        )
    check_limit(len(head[-1][1]), MAX_COLUMNS, "columns")
    above = head[start - 1][1] if start else []
    one_short = start and separator and header in (None, start - 1) and len(above) == width - 1
    if one_short and (quoted_labels or counts_rows([cells[0] for _, cells in body])):
        names = ["", *above]  # R's write.table leaves the column of row names out of the header.
    if names is None or (len(names) != width and not any(is_named(name, options.column) for name in names)):
        # numpy.savetxt writes the header as a comment, and so do catalogues.
        comment = _join_date_and_time(comment_above(body[0][0]), width)
        if len(comment) == width and _are_names(comment, options):
            names = comment + [""] * (mode(len(cells) for _, cells in body) - width)
    return Table(None if names is None else [clean(name) for name in names], body, rows, separator)


def _join_date_and_time(names: list[str], width: int) -> list[str]:
    """Between spaces a date and its time of day are one cell, and so their two names are one."""
    for place in range(len(names) - 1) if len(names) == width + 1 else ():
        if re.fullmatch(r"(?:[ymd]+[-/.]){2}[ymd]+ h+:m+\S*", " ".join(names[place : place + 2]), re.I):
            return [*names[:place], " ".join(names[place : place + 2]), *names[place + 2 :]]
    return names


def _are_names(cells: list[str], options: Options) -> bool:
    """Whether a comment with a word for each column is a header, and not a remark."""
    if any(is_named(cell, options.column) for cell in cells):
        return True
    if any(kind(cell) is not Kind.WORD or _REMARK.fullmatch(clean(cell)) for cell in cells):
        return False
    asked = [options.count, options.exposure, options.trial, *(name for name, _ in options.where or ())]
    if any(same_name(cell, name) for cell in cells for name in asked):
        return True
    if len(cells) == 1:
        return counting(cells[0]) is Counting.YES
    return any(counting(cell) is not Counting.UNKNOWN or cell.isupper() for cell in cells)


def _all_numbers(cells: list[str]) -> bool:
    return all(kind(cell) is Kind.NUMBER for cell in cells)


def _transpose(row: Row, above: list[str]) -> Table:
    """A single row of events as a column. Its name may stand before it or above it."""
    number, cells = row
    check_limit(len(cells), MAX_ROWS, "events")
    cells = trim(cells)[next(index for index, cell in enumerate(cells) if cell.strip()) :]
    names = [clean(cells.pop(0))] if len(cells) > 1 and is_named(cells[0], None) else None
    rows = ((number, [cell]) for cell in cells)
    return Table(names or ([clean(above[0])] if len(above) == 1 else None), list(islice(rows, SAMPLE_ROWS)), rows)
