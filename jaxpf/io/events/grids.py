"""The regular periods that times may stand for: equal steps, or months of the calendar.

Times are float64 numbers, or dates as int64 microseconds of the wall clock since 1970. A grid numbers its periods:
`locate` finds a time's period, `edge` a period's start, and `phase` is zero for a time that is written as the grid
writes them, and otherwise equal for times that miss it in the same way.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.names import words

Values = np.ndarray
Integers = NDArray[np.int64]

DAY = 86_400_000_000
_UNITS = {
    **{"week": 7 * DAY, "day": DAY, "hour": DAY // 24, "minute": 60_000_000},
    **{"second": 1_000_000, "millisecond": 1000, "microsecond": 1},
}
_MONTHS = {12: "year", 6: "half-year", 3: "quarter", 1: "month"}
_MID_YEAR = {(5, 15), (5, -1), (6, 1), (6, 2), (6, 15)}  # Months from 0, and days.
_YEAR_NAME = re.compile(r".*(?:year|yr|date|jahr).*|\d+|")


class Steps(NamedTuple):
    unit: str
    size: float
    anchor: float  # One of the times.
    lead: float = 0  # How far into its period a time is written.
    slack: float = 0  # For numbers: the share of a step by which a time may miss.

    def locate(self, values: Values) -> Integers:
        if values.dtype.kind == "i":
            return (values - int(self.anchor)) // int(self.size)
        return np.rint((values - self.anchor) / self.size).astype(np.int64)

    def edge(self, index: Integers) -> Values:
        return self.anchor - self.lead + index * self.size

    def phase(self, values: Values) -> Values:
        if values.dtype.kind == "i":
            return (values - self.anchor) % self.size
        return np.rint(((values - self.anchor) / self.size + self.slack) % 1 // (2 * self.slack))


class Months(NamedTuple):
    unit: str
    length: int
    first: int  # A month in which a period starts.
    anchor: int  # One of the times.

    @property
    def size(self) -> float:
        return self.length * 30.4 * DAY

    def locate(self, values: Values) -> Integers:
        return (_month(values) - self.first) // self.length

    def edge(self, index: Integers) -> Values:
        return _start_of_month(self.first + index * self.length)

    def phase(self, values: Values) -> Values:
        both = np.append(values, self.anchor)
        places = (_month(both) % self.length * 33 + _day(both)) * DAY + both % DAY
        return places[:-1] - places[-1]


class DecimalMonths(NamedTuple):
    """Months written as decimal years, in twelfths or by the calendar, to two decimals or more."""

    lead: float
    unit: str = "month"
    size: float = 1 / 12

    def locate(self, values: Values) -> Integers:
        return np.rint(12 * values - self.lead).astype(np.int64)

    def edge(self, index: Integers) -> Values:
        year = index // 12
        start, january, following = (_start_of_month(m - 12 * 1970) for m in (index, 12 * year, 12 * year + 12))
        return year + (start - january) / (following - january)

    def phase(self, values: Values) -> Values:
        return np.floor((12 * values - self.lead + 0.15) % 1 / 0.3)


Grid = Steps | Months | DecimalMonths


def possible_grids(values: Values, weights: Integers, name: str) -> list[Grid]:
    """The grids worth trying on these sorted, distinct times of column `name`, from the coarsest to the finest."""
    grids = _for_dates(values, weights) if values.dtype.kind == "i" else _for_numbers(values, weights, name)
    # July, August and September are a month apart rather than 31 days.
    return sorted(grids, key=lambda grid: -grid.size * (1 if isinstance(grid, Steps) else 1.03))


def name_of_step(microseconds: int) -> str:
    unit, size = next((unit, size) for unit, size in _UNITS.items() if microseconds % size == 0)
    return unit if microseconds == size else f"{microseconds // size} {unit}s"


def _for_dates(values: Values, weights: Integers) -> Iterator[Grid]:
    for length, unit in _MONTHS.items():
        anchor = int(_usual(values, Months(unit, length, 0, int(values[0])).phase(values), weights))
        month, day = int(_month(np.array([anchor]))[0]), int(_day(np.array([anchor]))[0])
        if length == 12 and (month % 12, day) in _MID_YEAR:
            yield Months(unit, length, 0, anchor)
        elif day in (1, 15, -1):
            before = length - 1 if day == -1 else month % length if day == 15 else 0
            yield Months(unit, length, month - before, anchor)
    common = {int(gap) for gap in _common(np.diff(values), 2) | _common(np.diff(values[weights > 1]), 2)}
    for size in common | set(_UNITS.values()):
        anchor = int(_usual(values, values % size, weights))
        if size == 7 * DAY or size in common or size == DAY or anchor % size == 0:
            # Noon and 23:59 stand for the day that they fall in.
            whole_day = size % DAY == 0 and (anchor % DAY == DAY // 2 or anchor % DAY >= DAY - _UNITS["minute"])
            yield Steps(name_of_step(size), size, anchor, anchor % DAY if whole_day else 0)


def _for_numbers(values: Values, weights: Integers, name: str) -> Iterator[Grid]:
    largest = float(abs(values).max())
    if not 1e-100 < largest < 1e100:
        return
    noise = 8 * float(np.spacing(largest))
    digits = -int(np.ceil(np.log10(noise))) - 1
    gaps, tied_gaps = np.diff(values).round(digits), np.diff(values[weights > 1]).round(digits)
    years = values[0] >= 1000 and values[-1] < 2200 and bool(_YEAR_NAME.fullmatch(words(name)) or values[0] >= 1600)
    common = _common(gaps, 1) | _common(tied_gaps, 1)
    top = int(np.ceil(np.log10(max(common, default=1.0))))
    for size in common | {10.0**power for power in range(top - 7, top + 1)}:
        if size > 100 * noise:
            slack = max(1e-6, noise / size)
            anchor = _usual(values, Steps("", size, values[0], 0, slack).phase(values), weights)
            if years and size == 1:
                yield Steps("year", size, anchor, 0.5 * (anchor % 1 == 0.5), slack)
            else:
                yield Steps(f"{size:.12g}", size, anchor, 0, slack)
    if len(gaps) >= 7 and (usual := np.quantile(gaps, 0.25, method="lower")) > 100 * noise:
        # A step such as a thirtieth of a second is written with a few digits, and so unevenly.
        size = float(gaps.sum() / np.rint(gaps / usual).sum())
        grid = Steps(f"{size:.4g}", size, values[0], 0, 0.05)
        if not grid.phase(values).any() and abs(size / usual - 1) > 1e-13 and np.diff(grid.locate(values)).all():
            yield grid
    if years and len(gaps) >= 4 and 0.06 < np.quantile(tied_gaps if len(tied_gaps) > 3 else gaps, 0.25) < 0.095:
        yield from (DecimalMonths(0.0), DecimalMonths(0.5))


def _common(gaps: Values, at_least: int) -> set[float]:
    """The commonest gaps, and the smallest."""
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    chosen = [*np.argsort(-counts, kind="stable")[:3], *range(len(sizes))[:1]]
    return {sizes[place].item() for place in chosen if counts[place] >= at_least}


def _usual(values: Values, phases: Values, weights: Integers) -> float:
    """The first of the times with the commonest phase."""
    _, first, groups = np.unique(phases, return_index=True, return_inverse=True)
    return values[first[np.bincount(groups, weights).argmax()]].item()


def _month(values: Values) -> Integers:
    return values.astype("M8[us]").astype("M8[M]").astype(np.int64)


def _start_of_month(months: Integers) -> Integers:
    return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


def _day(values: Values) -> Integers:
    """The day of the month, or -1 for its last."""
    months = _month(values)
    return np.where(_month(values + DAY) > months, -1, (values - _start_of_month(months)) // DAY + 1)


def to_utc(wall: Integers, known: Integers, offsets: Integers | None, timezone: str | None) -> Integers:
    """Readings of the `wall` clock in UTC, given its `offsets` at the readings `known`. All are in microseconds.

    Days and months begin by the wall clock, while the events' axis runs in UTC.
    """
    if offsets is None:
        return wall
    known, first = np.unique(known, return_index=True)
    if timezone and (_in_zone(known, timezone) == known - offsets[first]).mean() > 0.9:
        return _in_zone(wall, timezone)
    return wall - offsets[first][np.maximum(np.searchsorted(known, wall, "right") - 1, 0)]


def _in_zone(wall: Integers, timezone: str) -> Integers:
    import pandas as pd

    index = pd.DatetimeIndex(wall.astype("M8[us]"))
    zoned = index.tz_localize(timezone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return zoned.tz_convert(None).to_numpy().astype("M8[us]").astype(np.int64)
