"""Telling a table of counts from a list of events, and reading its counts."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.cells import Cells
from jaxpf.io.events.header import counts_rows
from jaxpf.io.events.names import Counting, counting, is_cumulative
from jaxpf.io.events.notes import Notes
from jaxpf.io.events.numbers import as_number, parse_numbers
from jaxpf.io.events.options import BadCell, Options, listing, option, quote
from jaxpf.io.events.selection import Mask, lacking
from jaxpf.io.events.spacing import Spacing
from jaxpf.io.events.table import Table

MAX_COUNT = 10**15  # float64 holds every whole number up to here.
_MAX_CANDIDATES = 13
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}


class Candidate(NamedTuple):
    place: int
    name: str
    counting: Counting


def find_candidates(table: Table, taken: set[int]) -> list[Candidate]:
    """The columns that may hold counts, by their names and first cells, with the likeliest first."""
    found = []
    for place, name in enumerate(table.names or [""] * table.width):
        if place in taken or (says := counting(name)) is Counting.NO:
            continue
        cells = table.values(place)
        filled = [cell for cell, blank in zip(cells, lacking(cells), strict=True) if not blank]
        numbers = [as_number(re.sub(r"[,.](?=\d{3}(?!\d))", "", cell), None) for cell in filled]
        if says is Counting.UNKNOWN:
            whole = all(number is not None and number >= 0 and number % 1 == 0 for number in numbers)
            decimals = filled and all("." in cell and not cell.endswith(".0") for cell in filled)
            serial = whole and len(numbers) > 2 and all(a < b for a, b in pairwise(n for n in numbers if n is not None))
            fits = whole and not decimals and not serial and len(set(numbers)) > (len(cells) < 100) and (name or place)
        else:
            fits = 2 * numbers.count(None) < len(numbers) or (not filled and (says is Counting.YES or len(cells) > 100))
        if fits and not (len(filled) > (5 if says > Counting.UNKNOWN else 2) and counts_rows(filled, anywhere=True)):
            found.append(Candidate(place, name or str(place + 1), says))
    if any(candidate.counting > Counting.UNKNOWN for candidate in found):
        found = [c for c in found if c.counting > Counting.UNKNOWN or _varies(table.values(c.place))]
    found = [candidate for candidate in found if not is_cumulative(candidate.name, surely=True)] or found
    return sorted(found, key=lambda candidate: -candidate.counting)[:_MAX_CANDIDATES]


def _varies(cells: list[str]) -> bool:
    """Whether a column is more than a flag or a constant."""
    return len(set(cells)) > 2


def choose_count(
    candidates: list[Candidate], cells: Cells, spacings: list[Spacing], options: Options, notes: Notes
) -> int | None:
    """The place of the counts, or None for a list of events. The rows are spaced as one of `spacings` says."""
    best = candidates[0] if candidates else None
    says = Counting.YES if best and options.needs_counts else best.counting if best else Counting.NO
    zeros = best is not None and writes_zeros(cells.column(best.place))
    if best is None or not any(_is_table(spacing, says, zeros) for spacing in spacings):
        spacing = spacings[-1]
        regular = spacing.usual and (spacing.single or spacing.balanced)
        likely = says is Counting.YES or (regular and spacing.fill >= (0.4 if says is Counting.MAYBE else 0.85))
        if best and likely and set(cells.column(best.place)) - {"", "1"} and (says is Counting.YES or spacing.size > 3):
            fix = f"If column {quote(best.name)} counts events, give {option('count', best.name)}"
            notes.doubt(f"Each row is read as one event. {fix}; if not, {option('count', 'none')}.")
        elif spacing.usual and spacing.single and spacing.fill >= 0.9 and spacing.size >= 12 and len(cells.names) > 1:
            notes.doubt(
                f"The rows are evenly spaced, as in a series of measurements, but each is read as one event. "
                f"If a column counts events, name it with {option('count')}."
            )
        return None
    if len(candidates) > 1:
        raise ValueError(
            f"It has a row for each {spacings[0].noun}, and columns {listing([c.name for c in candidates])} could each "
            f"be the counts. Choose with {option('count')}, or give {option('count', 'none')} if a row is one event."
        )
    if says is not Counting.YES:
        notes.tell(
            f"Column {quote(best.name)} is read as the number of events in each {spacings[0].noun}. "
            f"If each row is one event, give {option('count', 'none')}.",
            doubt=says is Counting.UNKNOWN,
        )
    return best.place


def _is_table(spacing: Spacing, says: Counting, zeros: bool) -> bool:
    """The less a column's name says, the more regular the rows must be. Accidents have deaths too."""
    if says is Counting.YES:
        by_date = spacing.whole_days and (spacing.single or spacing.balanced or zeros)
        return by_date or spacing.fill >= (0.1 if spacing.single or spacing.balanced else 0.5)
    if not spacing.usual:
        return False
    if not (spacing.single or spacing.balanced):
        return says is Counting.MAYBE and spacing.nearly_single and spacing.fill >= 0.9
    if says is Counting.MAYBE:
        return (spacing.fill == 1 and spacing.size >= 4) or (
            spacing.size >= 8 and spacing.fill >= (0.5 if zeros else 0.7)
        )
    return spacing.single and spacing.size >= (5 if zeros else 8) and spacing.fill >= 0.85


def writes_zeros(cells: list[str]) -> bool:
    return any(as_number(cell, None) == 0 for cell in set(cells) if cell[:1] == "0")


def read_amounts(cells: Cells, place: int, kept: Mask, decimal: str | None, *, whole: bool) -> NDArray[np.float64]:
    """The counts, if `whole`, or the exposures of the rows kept. A blank is NaN."""
    texts = [cell for cell, chosen in zip(cells.column(place), kept, strict=True) if chosen]
    filled = np.flatnonzero(~lacking(texts))
    texts, amounts = [texts[index] for index in filled], np.full(len(texts), np.nan)
    try:
        values = parse_numbers(texts, decimal or _mark(texts, cells.marks, whole), cells.marks)
        what = "a count" if whole else "an exposure"
        _refuse(values < 0, f"is negative, which {what} cannot be. Correct it, or leave it blank if it is unknown.")
        if whole:
            fix = f"Give counts, not rates or averages, or choose another {option('count')}."
            _refuse(values % 1 != 0, f"is not a whole number. {fix}")
            _refuse(np.cumsum(values) > MAX_COUNT, f"takes the total past {MAX_COUNT:,} events. Correct the row.")
    except BadCell as fault:
        row = cells.rows[kept][filled[fault.index]]
        raise ValueError(
            f"Row {row}, column {quote(cells.names[place])}: {quote(texts[fault.index])} {fault}"
        ) from None
    amounts[filled] = values
    return amounts


def _mark(texts: list[str], nearby: set[str], whole: bool) -> str | None:
    """The decimal mark, where the other one groups thousands: no count is 1,234 in the sense of a fraction."""
    for group, mark in (",", "."), (".", ","):
        marked = [text for text in texts if group in text]
        if marked and all(map(_THOUSANDS[group].fullmatch, marked)):
            if nearby == {mark} or (group == "," and (whole or nearby != {","})):
                return mark
            if whole and len(marked) < len(texts):
                fault = f"may have decimals or thousands. Name the decimal mark: {option('decimal', '.', ',')}."
                raise BadCell(texts.index(marked[0]), fault)
    return None


def _refuse(bad: Mask, fault: str) -> None:
    if bad.any():
        raise BadCell(int(bad.argmax()), fault)


def check_not_cumulative(counts: NDArray[np.int64], name: str, options: Options, notes: Notes) -> None:
    """`counts` are those of the periods that have rows, in order."""
    changes = np.diff(counts)
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    fix = "Give the new events of each period, which are the differences between rows"
    named = is_cumulative(name, surely=True) or (is_cumulative(name) and options.count is None and rises >= 4)
    if named and falls <= 0.1 * len(changes):
        raise ValueError(f"Column {quote(name)} holds running totals. {fix}, or choose another {option('count')}.")
    if is_cumulative(name, surely=True) or (rises >= 5 and falls <= 0.05 * rises):
        how = "never fall" if not falls else "seldom fall" if falls <= 0.05 * rises else "are called cumulative"
        notes.doubt(f"The counts in column {quote(name)} {how}, so they may be running totals. If so: {fix.lower()}.")
