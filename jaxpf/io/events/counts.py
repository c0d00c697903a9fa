"""Telling a table of counts from a list of events, by the spacing of its rows and the names of its columns."""

import math
import re
from typing import NamedTuple

import numpy as np

from jaxpf.io.events.grids import DAY, Grid, Integers, Steps, Values, name_of_step, possible_grids, to_utc
from jaxpf.io.events.layout import Candidate
from jaxpf.io.events.names import Counting, is_end, words
from jaxpf.io.events.options import Notes, Options, listing, quote
from jaxpf.io.events.selection import Chosen
from jaxpf.io.events.series import Series
from jaxpf.io.events.spellings import as_number
from jaxpf.io.events.times import Times
from jaxpf.runtime.system.naming import option

_CENTRE = re.compile(r".*\b(?:mid|middle|midpoint|mids|cent(?:er|re)s?)\b.*")
# A list of events with this many coincidences to expect has none once in 50 times, and once in 20,000.
_LIKELY, _SURE = 4, 10


class Uneven(NamedTuple):
    """Periods of about one length, each of which runs to the next row, as thirds of a month do."""

    unit: str
    size: float
    known: Values
    numbers: Integers  # Of the periods that start at the `known` times.

    def locate(self, values: Values) -> Integers:
        return self.numbers[np.searchsorted(self.known, values)]

    def edge(self, index: Integers) -> Values:
        before = np.maximum(np.searchsorted(self.numbers, index, "right") - 1, 0)
        return self.known[before] + ((index - self.numbers[before]) * self.size).astype(self.known.dtype)


class Spacing(NamedTuple):
    grid: Grid | Uneven | None
    by_wall: bool  # Whether the grid is one of wall-clock times.
    size: int  # The number of distinct times.
    fill: float  # The share of the periods, from the first to the last, that have a row.
    single: bool  # No two rows share a time.
    nearly_single: bool
    balanced: bool  # Most times have the same number of rows, as with a row for each region.

    @property
    def whole_days(self) -> bool:
        return self.by_wall and self.grid is not None

    @property
    def usual(self) -> bool:
        """Whether the periods are of a length that people count in, which 7 hours and 5 minutes is not."""
        dated = isinstance(self.grid, Steps) and isinstance(self.grid.size, int)
        return self.grid is not None and not (dated and DAY % self.grid.size and self.grid.size % DAY)

    @property
    def num_periods(self) -> float:
        return self.size / self.fill if self.fill else math.inf

    @property
    def unit(self) -> str:
        return self.grid.unit if self.grid else ""

    @property
    def noun(self) -> str:
        return self.unit if self.unit[:1].isalpha() and " " not in self.unit else "period"

    def locate(self, times: Times) -> Integers:
        assert self.grid is not None
        return self.grid.locate(times.wall if self.by_wall else times.values)

    def edges(self, index: Integers, times: Times, name: str, timezone: str | None) -> Values:
        """The starts of these periods. The column's `name` may say that its times are their ends or middles."""
        assert self.grid is not None
        if isinstance(self.grid, Steps | Uneven) and is_end(name) and self.unit != "year":
            edges = self.grid.edge(index - 1) + (DAY if self.by_wall else 0)  # A week includes the day that ends it.
        elif isinstance(self.grid, Steps) and _CENTRE.fullmatch(words(name)) and not self.grid.lead:
            edges = self.grid.edge(index) - (self.grid.size // 2 // DAY * DAY if self.by_wall else self.grid.size / 2)
        else:
            edges = self.grid.edge(index)
        if not times.dated:
            return edges.round(13 - int(np.log10(abs(edges).max())))  # So that 3 * 0.1 is 0.3.
        edges = edges.astype(np.int64)
        return to_utc(edges, times.wall, times.offsets, timezone) if self.by_wall else edges


def spacing_of(times: Times, name: str) -> Spacing:
    values, weights = np.unique(times.wall, return_counts=True)
    grid = _grid(values, weights, name, times.dated)
    by_wall = times.dated and grid is not None and grid.size >= DAY
    if times.offsets is not None and not by_wall:
        values, weights = np.unique(times.values, return_counts=True)
        grid = _grid(values, weights, name, times.dated)
    fill = len(values) / (np.ptp(grid.locate(values[[0, -1]])) + 1) if grid else 0.0
    balanced = len(values) > 2 and np.median(weights) > 1 and (weights == np.median(weights)).mean() >= 0.8
    is_single = weights == 1
    return Spacing(
        grid, by_wall, len(values), fill, bool(is_single.all()), bool(is_single.mean() >= 0.9), bool(balanced)
    )


def _grid(values: Values, weights: Integers, name: str, dated: bool) -> Grid | Uneven | None:
    if len(values) == 1:
        # A lone time shows no spacing, unless it is a plain date or numbers its period.
        whole = values[0] % DAY == 0 if dated else values[0] % 1 == 0 and abs(values[0]) < 1e12
        if not whole:
            return None
        return Steps("day", DAY, int(values[0])) if dated else Steps("1", 1.0, values[0], 0, 1e-6)
    some = slice(2000)  # Enough to suggest grids, and to rule out most of them.
    grids = (grid for grid in possible_grids(values[some], weights[some], name) if not grid.phase(values[some]).any())
    grid = next((grid for grid in grids if not grid.phase(values).any()), None)
    if len(values) < 6 or not abs(values).max() < 1e100:
        return grid
    gaps = np.diff(values)
    usual = np.quantile(gaps, 0.5, method="lower")
    similar = (grid is None or usual >= 3 * grid.size) and (abs(gaps - usual) <= 0.25 * usual).mean() >= 0.8
    # Times that are merely regular, as heartbeats are, keep the fine grid that they are written on.
    coarse = dated and usual >= DAY and grid is not None and grid.size >= DAY // 24
    if not (similar and (coarse or (gaps == usual).mean() >= 0.8)):
        return grid
    numbers = np.append(0, np.cumsum(np.maximum(np.rint(gaps / usual), 1))).astype(np.int64)
    length = name_of_step(int(usual)) if dated else f"{usual:g}"
    return Uneven(f"about {'1 ' * length.isalpha()}{length}", usual, values, numbers)


def choose_count(
    chosen: Chosen, spacings: list[Spacing], series: Series | None, options: Options, notes: Notes
) -> int | None:
    """The place of the counts, or None for a list of events. The rows are spaced as one of `spacings` says."""
    candidates, spacing = chosen.layout.candidates, spacings[-1]
    coincidences = series.coincidences(spacing.num_periods) if series else 0
    density = series.density(spacing.num_periods) if series else 0
    if series and coincidences >= _LIKELY:
        is_label = lambda place: place in series.places or series.is_label(chosen.column(place))
        candidates = [c for c in candidates if c.counting > Counting.UNKNOWN or not is_label(c.place)]
    best = candidates[0] if candidates else None
    says = Counting.YES if best and options.needs_counts else best.counting if best else Counting.NO
    zeros = best is not None and writes_zeros(chosen.cells.column(best.place))
    if coincidences >= _SURE and density >= 0.5:
        # With one row for each period and series, it is as regular as a single series.
        spacings = [*spacings, spacing._replace(single=True)]
    if best is None or not (options.cumulative or any(_is_table(spacing, says, zeros) for spacing in spacings)):
        # One neuron cannot spike twice at once, so the rows of a raster are told apart too.
        is_keyed = coincidences >= _LIKELY and (spacing.whole_days or (density >= 0.25 and not chosen.layout.groups))
        _note_likeness(chosen, candidates, spacing, series, is_keyed, notes)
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


def _note_likeness(
    chosen: Chosen, candidates: list[Candidate], spacing: Spacing, series: Series | None, is_keyed: bool, notes: Notes
) -> None:
    """Warns if rows that are read as events look like a table of periods: times on a grid, beside numbers."""
    labels = series.places if series else ()
    offered = [c for c in candidates if set(chosen.column(c.place)) - {"", "1"}]
    says = offered[0].counting if offered else Counting.NO
    regular = spacing.single or spacing.balanced
    gridded = spacing.usual and spacing.size > 3
    # Single events are seldom dated by the week, the month or the year.
    coarse = spacing.unit in ("week", "month", "quarter", "year") and spacing.fill >= 0.5
    full = spacing.fill >= (0.4 if says is Counting.MAYBE else 0.85)
    apart = regular or (series is not None and any(c.place not in labels for c in offered))
    if says is Counting.YES or (offered and gridded and (is_keyed or coarse or (apart and full))):
        if len(offered) == 1:
            fix = f"If column {quote(offered[0].name)} counts events, give {option('count', offered[0].name)}"
        else:
            fix = f"If one of {listing([c.name for c in offered])} counts events, name it with {option('count')}"
        notes.doubt(f"Each row is read as one event. {fix}; if not, {option('count', 'none')}.")
        return
    measured = bool(set(chosen.layout.numbers) - set(labels)) and (is_keyed or (regular and coarse))
    even = regular and spacing.fill >= 0.9 and spacing.size >= 12 and len(chosen.cells.names) > 1
    if gridded and (measured or even):
        notes.doubt(
            "The rows are evenly spaced, as in a table of rates or measurements, and no column looks like counts. "
            f"Each row is read as one event. If that is right, {option('count', 'none')} says so; if a column "
            f"counts events, name it with {option('count')}."
        )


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
        nearly_full = spacing.size >= 8 and spacing.fill >= (0.5 if zeros else 0.7)
        return nearly_full or (spacing.fill == 1 and spacing.size >= 4)
    return spacing.single and spacing.size >= (5 if zeros else 8) and spacing.fill >= 0.85


def writes_zeros(cells: list[str]) -> bool:
    return any(as_number(cell, None) == 0 for cell in set(cells) if cell[:1] == "0")
