"""Which columns hold the times, counts, exposures and trials, and taking their cells from every row."""

import re
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.columns import Column, choose_column, column_names, look_up
from jaxpf.io.events.names import (
    Counting,
    counting,
    is_cumulative,
    is_end,
    is_group,
    is_label,
    is_start,
    is_trial,
    words,
)
from jaxpf.io.events.options import Notes, Options, quote
from jaxpf.io.events.spellings import Kind, as_count, as_number, clean, kind, lacking, marks_shown
from jaxpf.io.events.table import SUMMARY, Table, counts_rows
from jaxpf.runtime.system.naming import option

_MAX_CANDIDATES = 13
_MAX_LABELS = 10


class Candidate(NamedTuple):
    place: int
    name: str
    counting: Counting


def _find_candidates(table: Table, taken: set[int], options: Options) -> list[Candidate]:
    """The columns that may hold counts, by their names and first cells, with the likeliest first."""
    found: list[Candidate] = []
    doubtful: list[Candidate] = []
    for place, name in enumerate(table.header):
        if place in taken or (says := counting(name)) is Counting.NO:
            continue
        cells, candidate = table.values(place), Candidate(place, name or str(place + 1), says)
        filled = [cell for cell, blank in zip(cells, lacking(cells), strict=True) if not blank]
        numbers = [as_count(cell) for cell in filled]
        if len(filled) > (5 if says > Counting.UNKNOWN else 2) and counts_rows(filled, anywhere=True):
            continue
        if says > Counting.UNKNOWN:
            is_blank = not filled and (says is Counting.YES or len(cells) > 100)
            found += [candidate] * (2 * numbers.count(None) < len(numbers) or is_blank)
            continue
        whole = [number for number in numbers if number is not None and number >= 0 and number % 1 == 0]
        decimals = filled and all("." in cell and not cell.endswith(".0") for cell in filled)
        if (
            decimals
            or len(whole) < 0.8 * len(numbers)
            or len(set(numbers)) <= (len(cells) < 100)
            or not (name or place)
        ):
            continue
        # Running totals, or counts with corrections; but also serial numbers, or the weeks of a year.
        steps = [after - before for before, after in pairwise(whole) if after != before]
        rising = len(steps) + 1 == len(whole) > 2 and min(steps) > 0 and not options.cumulative
        in_ones = len(steps) > 5 and sum(step == 1 for step in steps) >= 0.8 * len(steps)
        if in_ones and not options.cumulative:
            continue
        (doubtful if rising or len(whole) < len(numbers) else found).append(candidate)
    if any(candidate.counting > Counting.UNKNOWN for candidate in found):
        # A column whose name says nothing must be more than a flag or a constant.
        found = [c for c in found if c.counting > Counting.UNKNOWN or len(set(table.values(c.place))) > 2]
    suited = [c for c in found if is_cumulative(c.name, surely=not options.cumulative) == bool(options.cumulative)]
    return sorted(suited or found or doubtful, key=lambda candidate: -candidate.counting)[:_MAX_CANDIDATES]


def _find_labels(table: Table, taken: set[int]) -> tuple[list[int], list[int]]:
    """The columns that may say which series a row belongs to, and those that hold numbers."""
    labels, numbers = [], []
    for place, name in enumerate(table.header[:100]):
        if place in taken or not (cells := [cell for cell in table.values(place) if cell]):
            continue
        values = [number for cell in cells if (number := as_number(cell.lstrip("<>≤ "), None)) is not None]
        is_numeric = 2 * len(values) > len(cells)
        if is_numeric and not is_label(name or "?") and not counts_rows(cells, anywhere=True):
            numbers.append(place)
        if not is_numeric or (counting(name) < Counting.MAYBE and not any(value % 1 for value in values)):
            labels.append(place)
    return sorted(labels, key=lambda place: place in numbers)[:_MAX_LABELS], numbers


class Layout(NamedTuple):
    """Places of columns."""

    time: Column
    end: int | None  # That of each period.
    counts: int | None  # If it is named.
    candidates: list[Candidate]  # If it is not.
    exposure: int | None
    trial: tuple[int, ...]
    allowed: dict[int, list[str]]
    groups: list[int]  # Trials or units that no option speaks of.
    labels: list[int]  # Those that may tell apart the rows of one period.
    numbers: list[int]  # Those that hold numbers, and have no use yet.

    @property
    def others(self) -> list[int]:
        """The columns to read beside the times."""
        places = {self.end, self.counts, self.exposure, *self.trial, *self.allowed, *self.groups, *self.labels}
        return sorted(place for place in places | {c.place for c in self.candidates} if place is not None)


def find_layout(table: Table, options: Options, notes: Notes) -> Layout:
    names = column_names(table)
    count = None if options.count in (None, "none") else _one(options.count, names, "count")
    exposure = _one(options.exposure, names, "exposure")
    trial = () if options.trial is None else look_up(options.trial, names, "trial")
    allowed = _conditions(names, options)
    taken = {place for place in (count, exposure, *trial) if place is not None}
    if len(taken) < (count is not None) + (exposure is not None) + len(trial):
        raise ValueError("One column is named for two of the counts, the exposure and the trials. Correct the options.")

    counted = options.count != "none" and bool(
        options.count or options.cumulative or Counting.YES in map(counting, names)
    )
    ends = [place for place, name in enumerate(names) if is_end(name) and place not in taken]
    starts = [place for place, name in enumerate(names) if is_start(name) and place not in taken]
    stated = (
        counted and len(starts) == len(ends) == 1 and (bool(options.date_format) or _alike(table, starts[0], ends[0]))
    )
    chosen = {place for place in allowed if is_group(names[place])}
    time = choose_column(table, options, taken | chosen | set(ends if stated else ()), notes, counted=counted)
    if set(time.places) & taken:
        raise ValueError(
            f"Column {quote(time.name)} cannot hold both the times and something else. Correct the options."
        )
    end = ends[0] if stated and time.places == (starts[0],) else None

    used = {*time.places, *(ends if stated else ()), *(taken - set(trial))}
    labels, numbers = _find_labels(table, used)
    # Times with seconds are those of single events, unless a column is known to hold counts.
    if not counted and any(re.search(r":\d\d:(?!00)", cell) for place in time.places for cell in table.values(place)):
        labels = []
    taken |= {*time.places, *allowed}
    candidates = [] if options.count is not None else _find_candidates(table, taken | used, options)
    spoken_of = taken - {place for place, values in allowed.items() if is_trial(names[place]) and len(values) > 1}
    groups = [p for p, name in enumerate(names) if p not in spoken_of and is_group(name)]
    return Layout(time, end, count, candidates, exposure, trial, allowed, groups[:4], labels, numbers)


def _one(wanted: str | None, names: list[str], name: str) -> int | None:
    if wanted is None:
        return None
    if len(places := look_up(wanted, names, name)) > 1:
        raise ValueError(f"{option(name)} takes one column, not {quote(wanted)}.")
    return places[0]


def _alike(table: Table, start: int, end: int) -> bool:
    kinds = {kind(cell) for place in (start, end) for cell in table.values(place)}
    return kinds in ({Kind.DATE}, {Kind.NUMBER})


def _conditions(names: list[str], options: Options) -> dict[int, list[str]]:
    """The values that `where` allows, by the place of their column."""
    allowed: dict[int, list[str]] = {}
    for name, value in options.where or ():
        allowed.setdefault(look_up(name, names, "where")[0], []).append(clean(value))
    return allowed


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


def take_cells(table: Table, layout: Layout) -> Cells:
    column, numbers, texts = layout.time, [], []
    kept: dict[int, list[str]] = {other: [] for other in layout.others}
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
    if SUMMARY.fullmatch(words(label)) and not any(label in other for _, other in table.sample[:-1]):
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
