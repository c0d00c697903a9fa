"""From rows to a table: telling the title, the header, the units and the footer from the data."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress, islice
from statistics import mode

from jaxpf.io.events.date_formats import fits, shape_of
from jaxpf.io.events.names import Counting, counting, is_unit, same_name, time_rank, words
from jaxpf.io.events.options import Notes, Options, or_format, quote
from jaxpf.io.events.source import MAX_COLUMNS, MAX_ROWS, check_limit
from jaxpf.io.events.spellings import TIMES, Kind, clean, is_time, kind, lacking
from jaxpf.runtime.system.naming import option

Row = tuple[int, list[str]]  # Its number in the file, and its cells.

SAMPLE_ROWS = 200

_REMARK = re.compile(r"of|the|in|from|and|for|by|with|is|are|.*[:=]|(?:\S+ ){3}.*")

_YEAR = re.compile(r"(?:1[5-9]|20)\d\d")
_PACKED_DAY = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d")

_RULE = re.compile(r"[-=+|: ]+")
_DAMAGED_TIME = re.compile(r"\W?\d.*|\w+\.? \W?\d\S*|\S*\.\d+")  # 1.5x, about 1.5, O.5

SUMMARY = re.compile(r"(?:grand |sub ?)?totals?|sum|summe|gesamt|insgesamt|mean|average|median|sd|std|stdev|count")

_LONGEST_FOOTER = 200
_MARKUP = re.compile(
    r"</?[a-z!][^<>]*>.*|[-=+*_~| ]{3,}|\(?\d[\d,]* (?:rows?|records?|events?|results?|lines?)\b.*", re.I
)
_OPENING = re.compile(
    rf"(?:{SUMMARY.pattern}|all|end|eof|sources?|notes?|footnotes?|number of|generated|exported|created|downloaded"
    r"|printed|retrieved|(?:last )?updated|copyright|quelle|fuente|rows|records|dataset|query|caveats)(?: .*)?"
)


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

    @property
    def header(self) -> list[str]:
        """The names, which are blank where the file has none."""
        return self.names or [""] * self.width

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
    top = [cells[:MAX_COLUMNS] for _, cells in head]
    for index, dates in enumerate(top[:20]):
        if dated_columns(dates, top[index + 1 :], options):
            return Table([clean(name) for name in dates], head[index + 1 :], rows, separator)
    header, start = _find_header(_with_known_dates(top, options), options.column)
    names, body = None if header is None else head[header][1], head[start:]
    if not body:
        raise ValueError(f"It holds no events: no times follow row {head[-1][0]}. If they do, {or_format()}.")
    width = mode(len(_trim(cells)) for _, cells in body)
    one_row, above = len(body) == 1 and width > 1, head[start - 1][1] if start else []
    if one_row and (names is None or len(_trim(names)) < width or (separator == " " and len(names) > width)):
        return _transpose(body[0], _trim(above))
    if one_row and separator == " " and not options.column and set(map(kind, body[0][1])) == {Kind.NUMBER}:
        raise ValueError(
            f"Row {body[0][0]} may be one event under a header, or {width} under a title. "
            f"Give {option('column')} for the first, or {option('skip_rows', body[0][0] - 1)} for the second."
        )
    check_limit(len(head[-1][1]), MAX_COLUMNS, "columns")
    one_short = start and separator and header in (None, start - 1) and len(above) == width - 1
    if one_short and (quoted_labels or counts_rows([cells[0] for _, cells in body])):
        names = ["", *above]  # R's write.table leaves the column of row names out of the header.
    if names is None or (len(names) != width and not any(_is_named(name, options.column) for name in names)):
        # numpy.savetxt writes the header as a comment, and so do catalogues.
        comment = _join_date_and_time(comment_above(body[0][0]), width)
        if len(comment) == width and _are_names(comment, options):
            names = comment + [""] * (mode(len(cells) for _, cells in body) - width)
    return Table(None if names is None else [clean(name) for name in names], body, rows, separator)


def dated_columns(names: list[str], rows: list[list[str]], options: Options) -> list[int]:
    """The places of names that are dates or successive years, and have counts below them. Or none, if under three."""
    counted = options.count is not None and (options.count != "count" or "count" in names)
    if options.column or counted or options.trial in ("rows", "columns") or len(names) < 3 or not rows:
        return []
    places = list(compress(range(len(names)), _are_dates(names, options)))
    if by_year := len(places) < 3:
        places = [place for place, name in enumerate(names) if _YEAR.fullmatch(clean(name))]
        if not 3 <= len(places) < len(names) or not counts_rows([names[place] for place in places], anywhere=True):
            return []
        if any(time_rank(name) and is_time(cell) for name, cell in zip(names, rows[0], strict=False)):
            return []
    below = [
        clean(cells[place]) for cells in rows[:20] for place in (*places[:20], *places[-20:]) if place < len(cells)
    ]
    filled = list(compress(below, ~lacking(below)))
    alike = [bool(_YEAR.fullmatch(cell)) for cell in filled] if by_year else _are_dates(filled, options)
    return places if 2 * (sum(kind(cell) is Kind.NUMBER for cell in filled) - sum(alike)) > len(filled) else []


def _are_dates(cells: list[str], options: Options) -> list[bool]:
    if options.date_format and cells:
        return fits(cells, options.date_format).tolist()
    return [kind(cell) is Kind.DATE or bool(_PACKED_DAY.fullmatch(cell)) for cell in cells]


def _with_known_dates(rows: list[list[str]], options: Options) -> list[list[str]]:
    """With a date that every rule knows in the place of each that has the shape of `date_format`."""
    if options.date_format is None:
        return rows
    shape = re.compile(shape_of(options.date_format), re.IGNORECASE)
    return [["2000-01-01" if shape.fullmatch(clean(cell)) else cell for cell in cells] for cells in rows]


def _join_date_and_time(names: list[str], width: int) -> list[str]:
    """Between spaces a date and its time of day are one cell, and so their two names are one."""
    for place in range(len(names) - 1) if len(names) == width + 1 else ():
        if re.fullmatch(r"(?:[ymd]+[-/.]){2}[ymd]+ h+:m+\S*", " ".join(names[place : place + 2]), re.I):
            return [*names[:place], " ".join(names[place : place + 2]), *names[place + 2 :]]
    return names


def _are_names(cells: list[str], options: Options) -> bool:
    """Whether a comment with a word for each column is a header, and not a remark."""
    if any(_is_named(cell, options.column) for cell in cells):
        return True
    if any(kind(cell) is not Kind.WORD or _REMARK.fullmatch(clean(cell)) for cell in cells):
        return False
    asked = [options.count, options.exposure, options.trial, *(name for name, _ in options.where or ())]
    if any(same_name(cell, name) for cell in cells for name in asked):
        return True
    if len(cells) == 1:
        return counting(cells[0]) is Counting.YES
    return any(counting(cell) is not Counting.UNKNOWN or cell.isupper() for cell in cells)


def _transpose(row: Row, above: list[str]) -> Table:
    """A single row of events as a column. Its name may stand before it or above it."""
    number, cells = row
    check_limit(len(cells), MAX_ROWS, "events")
    cells = _trim(cells)[next(index for index, cell in enumerate(cells) if cell.strip()) :]
    names = [clean(cells.pop(0))] if len(cells) > 1 and _is_named(cells[0], None) else None
    rows = ((number, [cell]) for cell in cells)
    return Table(names or ([clean(above[0])] if len(above) == 1 else None), list(islice(rows, SAMPLE_ROWS)), rows)


def counts_rows(cells: list[str], *, anywhere: bool = False) -> bool:
    """Whether the cells go up in ones, from 0 or 1 unless they may start `anywhere`."""
    first = cells[0].strip()
    if not (first in ("0", "1") or (anywhere and first.isdecimal() and len(first) < 10)):
        return False
    return all(cell.strip() == str(number) for number, cell in enumerate(cells, int(first)))


def _trim(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _is_named(cell: str, column: str | None) -> bool:
    return kind(cell) is Kind.WORD and (time_rank(cell) > 0 or same_name(cell, column))


def _find_header(rows: list[list[str]], column: str | None) -> tuple[int | None, int]:
    """The index of the header, if there is one, and that of the first row of data.

    A doubtful row counts as data, where a fault is reported, and not as a title, which is passed over.
    """
    later = rows[len(rows) // 2 :]
    width = mode(len(_trim(row)) for row in reversed(later))
    alike = [row for row in later if len(_trim(row)) == width]
    timed = [place for place in range(width) if any(is_time(row[place]) for row in alike)]

    def named(row: list[str]) -> list[int]:
        return [place for place, cell in enumerate(row) if _is_named(cell, column)]

    def suits(row: list[str]) -> bool:
        several, same_length = sum(map(bool, row)) > 1, len(row) == len(alike[0])
        return len(_trim(row)) == width or several + same_length + bool(named(row)) >= 2

    def opens_with_time(row: list[str]) -> bool:
        return kind(next(cell for cell in chain(row, "0") if cell.strip())) is not Kind.WORD

    def is_data(row: list[str]) -> bool:
        if opens_with_time(row):
            return True
        cells = [row[place] for place in timed if place < len(row)]
        if not suits(row):
            same_kinds = (kind(a) is kind(b) for a, b in zip(row, alike[0], strict=False) if a)
            return any(map(is_time, cells)) and all(same_kinds)
        damaged = not named(row) and len(cells) == 1 and _DAMAGED_TIME.fullmatch(clean(cells[0]))
        return bool(damaged) or any(kind(cell) not in (Kind.WORD, Kind.BLANK) for cell in cells)

    def below(header: int) -> int:
        """Skips a row of units or a ruled line."""
        cells = rows[header + 1] if header + 1 < len(rows) else []
        ruled = _RULE.fullmatch("".join(cells)) and (width > 1 or len(cells[0]) > 3)  # A lone dash is a missing time.
        return header + 1 + bool(ruled or (any(map(is_unit, cells)) and not any(map(is_time, cells))))

    if len(rows[0]) > 1 and not rows[0][0] and rows[0][1] == "0" and counts_rows(rows[0][1:]):
        return 0, 1  # pandas numbers the columns that have no name.
    # A time's name with a time below it marks the header, even under details such as "Exported,2024-01-31".
    for index, row in enumerate(rows):
        if opens_with_time(row) and row != ["NaN"]:  # An empty row of one column, "", reads as NaN.
            break
        under = rows[below(index)] if below(index) < len(rows) else []
        if suits(row) and any(place < len(under) and is_time(under[place]) for place in named(row)):
            return index, below(index)
    start = next((index for index, row in enumerate(rows) if is_data(row)), len(rows))
    fitting = [index for index in range(start) if suits(rows[index])]
    if with_name := [index for index in fitting if named(rows[index])]:
        return with_name[-1], below(with_name[-1])
    if not fitting:
        above = rows[start - 1] if start else []
        lacks_time = len(above) == width and " " not in above[0] and kind(above[0]) is kind(alike[0][0]) is Kind.WORD
        return None, start - lacks_time
    # Titles have several words, so the first row of single words is the header, and what follows it is data.
    header = next((index for index in fitting if " " not in "".join(map(clean, rows[index]))), fitting[-1])
    return header, below(header)


def without_footer(table: Table, notes: Notes) -> Table:
    """The table up to its last row of data. The note is made when its rows have been read that far."""
    first = [cells for _, cells in table.sample[: max(1, min(20, len(table.sample) // 2))]]
    width = mode(map(len, first))
    kinds = [mode(kind(cells[place]) for cells in first if len(cells) == width) for place in range(min(width, 100))]
    if table.typed or not set(kinds) & set(TIMES):
        return table

    def cut(rows: list[Row]) -> list[Row]:
        end = _end_of_data(rows, kinds, table.separator == " ")
        if end < len(rows):
            top, bottom = rows[end][0], rows[-1][0]
            which = f"row {top}" if top == bottom else f"rows {top} to {bottom}"
            text = " ".join(filter(None, map(clean, rows[end][1])))
            notes.tell(f"Passed over a footer in {which}: {quote(text)}.", doubt=not _is_marked(text))
        return rows[:end]

    def held_back(rows: list[Row]) -> Iterator[Row]:
        while more := list(islice(table.rest, _LONGEST_FOOTER)):
            rows += more
            yield from rows[:-_LONGEST_FOOTER]
            rows = rows[-_LONGEST_FOOTER:]
        yield from cut(rows)

    ahead = list(islice(table.rest, _LONGEST_FOOTER))
    if len(ahead) == _LONGEST_FOOTER:
        return replace(table, rest=held_back(ahead))
    rows = cut(table.sample + ahead)
    return replace(table, sample=rows[: len(table.sample)], rest=iter(rows[len(table.sample) :]))


def _end_of_data(rows: list[Row], kinds: list[Kind], spaced: bool) -> int:
    """Of the last rows that are no events, the footer starts at the first that could not be a damaged one."""
    end, wanted = len(rows), Kind.DATE if Kind.DATE in kinds else Kind.NUMBER
    for index in range(len(rows) - 1, 0, -1):
        cells = [clean(cell) for cell in rows[index][1]]
        filled = [cell for cell in cells if cell] or [""]
        text, labelled = " ".join(filled), kinds[0] not in TIMES
        # What stands where the other rows have numbers or dates.
        values = [(usual, kind(cell), cell) for usual, cell in zip(kinds, cells, strict=False) if usual in TIMES]
        misfits = [cell for _, found, cell in values if found is Kind.WORD]
        total = any(SUMMARY.fullmatch(words(cell)) for cell in (filled[0], *misfits))
        marked = total or _is_marked(text)
        prose = _is_prose(text if spaced else filled[0], alone=len(kinds) == 1) and (spaced or len(filled) == 1)
        if any(usual is found is wanted for usual, found, _ in values):
            lacks_time = total and wanted is Kind.NUMBER and any(found is Kind.BLANK for _, found, _ in values)
            if not (lacks_time or (misfits and (total or not labelled) and (marked or (prose and len(misfits) > 1)))):
                break
        apart = rows[index][0] > rows[index - 1][0] + 1
        if marked or (prose and (apart or not labelled)):
            end = index
        elif kind(filled[0]) is not Kind.WORD and end < len(rows) and not apart:
            break
    return end


def _is_marked(text: str) -> bool:
    opens = text[:1].isalpha() and _OPENING.fullmatch(words(text))
    return bool(opens or _MARKUP.fullmatch(text) or text.startswith(("©", "*", "†")))


def _is_prose(text: str, *, alone: bool) -> bool:
    """In a single column, a phrase with a year or a time of day may be a date in an unknown spelling."""
    if text[:1].isdigit() or re.search(r"\d:\d\d" + r"|\b(?:19|20)\d\d\b" * alone, text):
        return False
    return len(re.findall(r"[^\W\d_]{2,}", text)) >= 3 or bool(re.match(r"\D+: ", text))
