"""What the reader returns: event times, the periods of a table, and the intervals that rounded times stand for."""

import math
import re
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.io.events.date_formats import as_iso
from jaxpf.io.events.grids import DAY, Grid, Integers, Steps, Values, possible_grids, to_utc
from jaxpf.io.events.options import BadCell, Notes, Options, quote, several
from jaxpf.io.events.spellings import Kind, clean, kind, match_date, parse_numbers
from jaxpf.io.events.times import are_packed_dates, on_axis, parse_dates
from jaxpf.runtime.system.naming import option


@dataclass(frozen=True, eq=False)
class Periods:
    """The periods that were observed, sorted and not overlapping. Time between two of them was not observed.

    Attributes:
        starts: Where each starts, as float64 on the events' axis.
        ends: Where each ends. Months and years have their lengths in the calendar.
        counts: The events in each, as int64, summed over its rows and trials.
        exposure: What scales the rate in each, as positive float64, for one trial. None if nothing does.
        unit: Their length in words, such as "day", "month" or "0.5".
        column: The name of the column of counts.
    """

    starts: NDArray[np.float64]
    ends: NDArray[np.float64]
    counts: NDArray[np.int64]
    exposure: NDArray[np.float64] | None = None
    unit: str = ""
    column: str = ""
    # The file's rows in the order of their periods, over the count of each.
    _tally: NDArray[np.int64] | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.starts)

    def _rows(self) -> NDArray[np.int64]:
        """The rows, over their counts."""
        return np.stack([np.arange(1, len(self) + 1), self.counts]) if self._tally is None else self._tally


@dataclass(frozen=True, eq=False, repr=False)
class Events:
    """The events of one file, as `read_events` returns them.

    Attributes:
        times: Sorted float64, ties kept. Numbers are as in the file; dates are days since `origin`. In a table of
            counts each event stands at the start of its period, and the array is made only when it is asked for.
        origin: The midnight that starts the first event's day, or the first period's, in UTC if the dates have zones.
            None for numbers.
        column: The name of the column taken, or its position from 1 if it has none.
        rows: For each of `times`, its row in the file, from 1.
        periods: Those of a table of counts, with `starts`, `ends`, `counts` and `exposure`. None for a list of events.
        num_trials: How many trials the events are pooled from.
        period: The start and end that were asked for, on the axis of `times`, or None.
        notes: Sentences about how the file was read.
    """

    times: NDArray[np.float64]
    origin: datetime | None
    column: str
    rows: NDArray[np.int64]
    _options: Options = field(default_factory=Options)
    periods: Periods | None = None
    num_trials: int = 1
    period: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    _offsets: NDArray[np.int64] | None = None  # Of each time's wall clock from UTC, in microseconds.

    @classmethod
    def from_periods(cls, periods: Periods, origin: datetime | None, column: str, **others: Any) -> "Events":
        """A table of counts, which costs no more than its periods until `times` or `rows` is read."""
        events = cls(np.empty(0), origin, column, np.empty(0, np.int64), periods=periods, **others)
        del events.__dict__["times"], events.__dict__["rows"]
        return events

    if not TYPE_CHECKING:  # Type checkers would take any name for an attribute.

        def __getattr__(self, name: str) -> np.ndarray:
            if name not in ("times", "rows") or self.periods is None:
                raise AttributeError(f"'Events' object has no attribute {name!r}")
            values, counts = (self.periods.starts, self.periods.counts) if name == "times" else self.periods._rows()
            return self.__dict__.setdefault(name, np.repeat(values, counts))

    def __len__(self) -> int:
        return len(self.times) if self.periods is None else int(self.periods.counts.sum())

    def __repr__(self) -> str:
        content = f"times={self.times!r}" if self.periods is None else f"periods={self.periods!r}"
        return f"Events({content}, origin={self.origin!r}, column={self.column!r})"

    def describe(self) -> str:
        """One line with the number of events, the column and the span."""
        count = several(len(self), "event")
        if (periods := self.periods) is None:
            first, last, source = self.times[0], self.times[-1], f"in column {quote(self.column)}"
        else:
            first, last, unit = periods.starts[0], periods.ends[-1], periods.unit
            length = several(len(periods), unit if unit.isalpha() else "period")
            length += f" of {unit}" if unit and not unit.isalpha() else ""
            source = f"in column {quote(periods.column or self.column)}, counted in {length}"
        trials = f" of {self.num_trials:,} trials" if self.num_trials > 1 else ""
        span = f"from {self.format_time(first)} to {self.format_time(last)}"
        return f"{count}{trials} {source}, {span}" + (f" ({last - first:.6g} days)" if self.origin else "")

    def to_dates(self, times: ArrayLike) -> NDArray[np.datetime64]:
        """Points of the time axis as `datetime64[us]`, for matplotlib or pandas. They are in UTC if `origin` is."""
        if self.origin is None:
            raise ValueError("The times are numbers, not dates: origin is None.")
        microseconds = np.rint(np.asarray(times, np.float64) * 86_400e6)
        # Past 70 years, float64 days blur microseconds, and 12:00:00 could show as 11:59:59.999999.
        microseconds = np.where(abs(microseconds) < 2**51, microseconds, microseconds.round(-3))
        return np.datetime64(self.origin.date(), "us") + microseconds.astype("m8[us]")

    def format_time(self, time: float) -> str:
        """A point of the time axis as text that `parse_window` reads back: a number, or an ISO 8601 date."""
        if self.origin is None:
            return repr(float(time)).removesuffix(".0")
        text = str(self.to_dates(time)).rstrip("0").removesuffix(".")
        return text + "Z" if self.origin.tzinfo else text.removesuffix("T00:00:00")

    def parse_window(
        self, start: str | float | date, end: str | float | date, *, name: str = "window"
    ) -> tuple[float, float]:
        """The ends of a window on the axis of `times`. Numbers are on it already; dates are read as the file's were.

        An error speaks of the option `name`.
        """
        window = self._parse_time(start, "start", name), self._parse_time(end, "end", name)
        if window[0] >= window[1]:
            noun = name.removesuffix("s")
            raise ValueError(f"The {noun} from {start} to {end} must end after it starts. Correct {option(name)}.")
        return window

    def check_window(self, window: tuple[float, float]) -> None:
        """Raises a ValueError that names the first row outside the window. Both ends count as inside.

        In a table of counts, every period that has events must lie wholly inside.
        """
        if self.periods is not None:
            return self._check_periods(self.periods, window)
        outside = np.flatnonzero(~((window[0] <= self.times) & (self.times <= window[1])))
        if len(outside):
            first = outside[np.argmin(self.rows[outside])]
            time, start, end, low, high = map(self.format_time, (self.times[first], *window, *self.times[[0, -1]]))
            others = f", with {len(outside) - 1:,} more" if len(outside) > 1 else ""
            raise ValueError(
                f"Row {self.rows[first]}: the event at {time} is outside the window from {start} to {end}{others}. "
                f"Widen {option('window')} to cover {low} to {high}, or remove those rows."
            )

    def _check_periods(self, periods: Periods, window: tuple[float, float]) -> None:
        filled, slack = periods.counts > 0, 1e-9 * (periods.ends - periods.starts)
        outside = filled & ~((window[0] <= periods.starts + slack) & (periods.ends - slack <= window[1]))
        if outside.any():
            first, (rows, counts) = outside.argmax(), periods._rows()
            row = rows[np.searchsorted(np.cumsum(counts), periods.counts[:first].sum(), "right")]
            points = periods.starts[first], periods.ends[first], *window
            since, until, start, end = map(self.format_time, points)
            low, high = self.format_time(periods.starts[filled][0]), self.format_time(periods.ends[filled][-1])
            raise ValueError(
                f"Row {row}: the period from {since} to {until} has events, and is not within the window from {start} "
                f"to {end}. Widen {option('window')} to cover {low} to {high}, or keep a part with {option('period')}."
            )

    def _parse_time(self, value: str | float | date, which: str, name: str) -> float:
        text = clean(str(float(value) if isinstance(value, int) else value))
        if self._options.date_format and isinstance(value, str) and (len(text) > 5 or kind(text) is not Kind.NUMBER):
            text = str(as_iso([text], self._options.date_format)[0]) or text
        try:
            packed = self.origin and are_packed_dates([text])
            if kind(text) is Kind.NUMBER and not packed:
                if self.origin and re.fullmatch(r"[12]\d{3}", text):
                    raise BadCell(0, f"may be a year or a number of days. Write {text}-01-01 or {text}.0.")
                return float(parse_numbers([text], self._options.decimal if "," in text else ".", set())[0])
            if self.origin is None or not match_date(text):
                expected = "a date" if self.origin else "a number"
                raise BadCell(0, f"is not {expected}, as the times in column {quote(self.column)} are.")
            dates = parse_dates([text], self._options, Notes())
            if dates.zoned and not self.origin.tzinfo:
                raise BadCell(0, f"has a time zone, but the events have none. Give theirs with {option('timezone')}.")
            return float(on_axis(dates.values, self.origin)[0])
        except BadCell as fault:
            raise ValueError(f"The {which} of {option(name)}, {quote(text)}, {fault}") from None


class Rounding(NamedTuple):
    """The interval of each of `Events.times`, of no length for a time that is finer than most, and their `unit`."""

    starts: NDArray[np.float64]
    ends: NDArray[np.float64]
    unit: str


def rounding_of(events: Events, *, however_few_ties: bool = False) -> Rounding | None:
    """How most times of a list of events were rounded.

    None if the times lie on no grid, and for a table of counts, whose `periods` say the same. Unless
    `however_few_ties`, it is also None if ties are too few for the rounding to matter to a smooth rate.
    """
    if events.periods is not None:
        return None
    times = np.asarray(events.times, np.float64)
    gaps = np.diff(times)
    # Fewer ties than this cannot move the Kolmogorov–Smirnov test of fit.
    if not gaps.any() or (not however_few_ties and (gaps == 0).sum() < max(3, math.sqrt(times.size) / 2)):
        return None
    values: Values = times
    if events.origin is not None:
        values = events.to_dates(times).astype(np.int64) + (0 if events._offsets is None else events._offsets)
    distinct, weights = np.unique(values, return_counts=True)
    grids = possible_grids(distinct, weights, events.column)
    grid = next((grid for grid in grids if _holds_most(grid, distinct, weights)), None)
    if grid is None:
        return None
    index, rounded = grid.locate(values), grid.phase(values) == 0
    starts, ends = grid.edge(index), grid.edge(index + 1)
    if events.origin is not None:
        if grid.size >= DAY:
            starts, ends = (to_utc(edge, values, events._offsets, events._options.timezone) for edge in (starts, ends))
        elif events._offsets is not None:
            starts, ends = starts - events._offsets, ends - events._offsets
        starts, ends = ((edge - events.to_dates(0).astype(np.int64)) / DAY for edge in (starts, ends))
    elif isinstance(grid, Steps):
        starts, ends = times - grid.lead, times - grid.lead + grid.size
    return Rounding(np.where(rounded, np.minimum(starts, times), times), np.where(rounded, ends, times), grid.unit)


def _holds_most(grid: Grid, values: Values, weights: Integers) -> bool:
    """Whether most rows lie on the grid, and not by chance, as half of all whole numbers are even."""
    phases = grid.phase(values)
    on = phases == 0
    if on.all():
        return len(values) > 1
    if 2 * weights[on].sum() <= weights.sum() or on.sum() < {"day": 2, "month": 3, "year": 3}.get(grid.unit, 4):
        return False
    capped = np.minimum(weights, np.median(weights[on]))  # One burst on the first of a month proves nothing.
    rival = np.bincount(np.unique(phases[~on], return_inverse=True)[1], capped[~on]).max()
    return bool(4 * rival <= capped[on].sum() and capped[~on].sum() < 1.5 * capped[on].sum())
