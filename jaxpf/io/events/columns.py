"""Choosing the time column and taking its cells."""

import re
from collections.abc import Callable
from itertools import chain
from statistics import mode
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.header import counts_rows
from jaxpf.io.events.names import Counting, counting, is_label, is_period, same_name, time_rank, words
from jaxpf.io.events.notes import Notes
from jaxpf.io.events.numbers import marks_shown
from jaxpf.io.events.options import Options, listing, option, quote
from jaxpf.io.events.spellings import Kind, clean, is_time, kind
from jaxpf.io.events.spread import find_spread_dates, find_zone, join_date
from jaxpf.io.events.table import Table

_DAY_OF_YEAR = {"day", "doy", "jday", "yday", "day of year", "julian day"}
_SUMMARY = re.compile(r"(?:grand )?totals?|sum|summe|mean|average|median|sd|std|stdev|count")
_TIME_LIKE = re.compile(r"\W?\d|.*\b\d{4}\b")


class Column(NamedTuple):
    name: str
    places: tuple[int, ...]  # Several, when a date is spread over columns.
    join: Callable[[list[str]], str] = join_date
    spell: Callable[[list[str]], list[str]] = lambda cells: cells  # Rewrites what only the whole column explains.


class Cells(NamedTuple):
    """Every row's number and time, and its cells in some other columns."""

    rows: NDArray[np.int64]
    times: list[str]
    others: dict[int, list[str]]
    names: list[str]
    marks: set[str]  # The decimal marks that the file suggests.

    def column(self, place: int) -> list[str]:
        cleaned = {cell: clean(cell) for cell in set(self.others[place])}
        return [cleaned[cell] for cell in self.others[place]]


def column_names(table: Table) -> list[str]:
    return [name or str(place + 1) for place, name in enumerate(table.names or [""] * table.width)]


def choose_column(table: Table, options: Options, taken: set[int], notes: Notes, *, counted: bool) -> Column:
    """The time column, which is none of those `taken`. `counted` says that some column seems to hold counts."""
    header, names = table.names or [""] * table.width, column_names(table)
    if options.column is None:
        places = _infer(table, header, names, taken, counted)
    else:
        places = look_up(options.column, names, "column")
    return Column("+".join(names[place] for place in places), places)


def look_up(wanted: str, names: list[str], name: str) -> tuple[int, ...]:
    """The places of the columns that the option `name` asks for."""
    places = [place for place, found in enumerate(names) if found == wanted]
    places = places or [place for place, found in enumerate(names) if same_name(found, wanted)]
    if len(places) > 1:
        positions = option(name, *(place + 1 for place in places[:3]))
        raise ValueError(f"Several columns are called {quote(wanted)}. Choose one by position: {positions}.")
    if places:
        return (places[0],)
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return (int(wanted) - 1,)
    if "+" in wanted and name != "where":
        return tuple(look_up(part.strip(), names, name)[0] for part in wanted.split("+"))
    garbled = (
        "" if "".join(names).isascii() or wanted.isascii() else f" If they are garbled, give {option('encoding')}."
    )
    raise ValueError(
        f"It has no column {quote(wanted)}. Give {option(name)} a position from 1, or one of {listing(names)}.{garbled}"
    )


def _infer(table: Table, header: list[str], names: list[str], taken: set[int], counted: bool) -> tuple[int, ...]:
    if table.width == 1:
        return (0,)
    values = [table.values(place) for place in range(table.width)]
    kinds = [mode([kind(cell) for cell in cells if cell] or [Kind.BLANK]) for cells in values]
    # A column in an unknown spelling stays a candidate, lest its neighbour be taken as the only one.
    ranks: dict[tuple[int, ...], int] = {
        (place,): time_rank(name)
        for place, (name, cells) in enumerate(zip(header, values, strict=True))
        if time_rank(name) or (_may_be_times(cells) and not _is_index(name, cells, place, named=bool(table.names)))
    }
    dates: set[tuple[int, ...]] = {(place,) for place in range(table.width) if kinds[place] is Kind.DATE}
    for places in find_spread_dates(header, values, kinds):
        ranks[places] = max(1, *(ranks.pop((place,), 0) for place in places))
        dates.add(places)
    if _DAY_OF_YEAR & set(map(words, header)):  # The year alone would then lose most of the date.
        ranks |= {(place,): 0 for place, name in enumerate(header) if words(name) == "year" and (place,) in ranks}
    ranks = {places: rank for places, rank in ranks.items() if not taken & set(places)}
    dates &= set(ranks)
    if not dates and not any(ranks.values()):
        # Beside `week`, `cases` are not times, although the weeks go up in ones as an index does.
        periods = [p for p, name in enumerate(header) if is_period(name) and p not in taken and kinds[p] is Kind.NUMBER]
        named = any(counting(name) >= Counting.MAYBE for name in header)
        if len(periods) == 1 and (
            counted or named or (len(values[periods[0]]) > 5 and counts_rows(values[periods[0]]))
        ):
            return (periods[0],)
        if counted:
            ranks = {p: rank for p, rank in ranks.items() if counting(header[p[0]]) is not Counting.YES} or ranks
    best = max(ranks.values(), default=0)
    likely = [places for places, rank in ranks.items() if rank == best]
    if best == 1 or (best == 2 and not dates & set(likely)):
        # Beside dates, `repair_time` may be a duration; beside year, month and day, `time` may be 1305 for 13:05.
        likely += [p for p in ranks if p in dates and p not in likely and (best == 1 or len(p) > 1)]
    elif best == 0:
        # A date wins over numbers, but not over text such as 13h05 that may belong to it.
        likely = [
            p for p in likely if p in dates or (dates and kinds[p[0]] is Kind.WORD and (p[0] - 1,) in dates)
        ] or likely
        likely = [places for places in likely if not counts_rows(values[places[0]] or [""])] or likely
    likely = [places for places in likely if _may_be_times(values[places[0]])] or likely
    if len(likely) == 1:
        return likely[0] + find_zone(header, values, likely[0])
    row = table.sample[0][0]
    if not likely:
        raise ValueError(
            f"No column holds times from row {row} on. Choose among {listing(names)} with {option('column')}."
        )
    found = listing(["+".join(names[place] for place in places) for places in likely])
    raise ValueError(f"From row {row} on, columns {found} could each be the times. Choose with {option('column')}.")


def _may_be_times(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell and kind(cell) is not Kind.MISSING]
    return bool(filled) and 2 * sum(bool(is_time(cell) or _TIME_LIKE.match(cell[:99])) for cell in filled) >= len(
        filled
    )


def _is_index(name: str, cells: list[str], place: int, *, named: bool) -> bool:
    return named and is_label(name) and bool(name or place == 0) and all(cell.isdecimal() for cell in cells)


def take_cells(table: Table, column: Column, others: list[int]) -> Cells:
    numbers, texts = [], []
    kept: dict[int, list[str]] = {other: [] for other in others}
    appends = [(other, cells.append) for other, cells in kept.items()]
    width, place, spread = table.width, column.places[0], len(column.places) > 1
    for number, cells in chain(table.sample, table.rest):
        if len(cells) != width:
            _check_ragged(number, cells, width, max(column.places), table.separator)
            if len(cells) > width and table.separator == " ":
                cells = [*cells[: width - 1], " ".join(cells[width - 1 :])]
            cells = cells + [""] * (width - len(cells))
        numbers.append(number)
        texts.append(column.join([clean(cells[part]) for part in column.places]) if spread else clean(cells[place]))
        for other, append in appends:
            append(cells[other])
    label = next((cell for cell in cells if cell.strip()), "")
    if _SUMMARY.fullmatch(words(label)) and not any(label in other for _, other in table.sample[:-1]):
        raise ValueError(f"Row {number} is a summary, {quote(label)}, not an event. Remove it.")
    marks = marks_shown(clean(cell) for _, cells in table.sample for cell in cells)
    marks = marks or ({","} if table.separator == ";" else set())
    return Cells(np.array(numbers, np.int64), texts, kept, column_names(table), marks)


def _check_ragged(number: int, cells: list[str], width: int, place: int, separator: str | None) -> None:
    """A row of another length is refused if its time may have moved to another column, or been cut in two."""
    if len(cells) < width:
        harmless = place == 0
    else:
        free_text = separator == " " and place < width - 1 and kind(cells[width - 1]) is Kind.WORD
        harmless = free_text or not "".join(cells[width:]).strip()
    if separator and not harmless:
        raise ValueError(
            f"Row {number} has {len(cells)} cells where the table has {width}. Correct it, quote cells that contain "
            f"{separator!r}, or pass over a title with {option('skip_rows')}."
        )
