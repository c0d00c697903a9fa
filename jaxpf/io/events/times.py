"""From the cells of the time column to numbers or instants."""

from datetime import UTC, datetime, time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.dates import are_packed_dates, parse_dates
from jaxpf.io.events.grids import DAY, Integers, Values
from jaxpf.io.events.numbers import parse_numbers
from jaxpf.io.events.options import BadCell, Options, option, quote
from jaxpf.io.events.spellings import Kind, kind
from jaxpf.io.events.table import SAMPLE_ROWS


class Times(NamedTuple):
    values: Values  # float64 numbers, or int64 microseconds since 1970, in UTC if `zoned`.
    offsets: Integers | None = None  # Of the wall clock from UTC, unless all are zero.
    zoned: bool = False
    order: str | None = None

    @property
    def dated(self) -> bool:
        return self.values.dtype.kind == "i"

    @property
    def wall(self) -> Values:
        return self.values if self.offsets is None else self.values + self.offsets

    def take(self, chosen: Values) -> "Times":
        return self._replace(values=self.values[chosen], offsets=None if self.offsets is None else self.offsets[chosen])

    def origin(self, first: float) -> datetime | None:
        """The midnight at or before `first`."""
        if not self.dated:
            return None
        return datetime.combine(np.datetime64(int(first) // DAY, "D").item(), time(), UTC if self.zoned else None)


def on_axis(values: Values, origin: datetime | None) -> NDArray[np.float64]:
    if origin is None:
        return values
    return (values.astype("M8[us]") - np.datetime64(origin.date())) / np.timedelta64(1, "D")


def parse_times(cells: list[str], options: Options, nearby: set[str]) -> Times:
    """`nearby` holds the decimal marks that the rest of the file suggests."""
    if not _holds_dates(cells, options):
        return Times(parse_numbers(cells, options.decimal, nearby))
    dates = parse_dates(cells, options)
    offsets = (dates.local - dates.instants).astype(np.int64)
    return Times(dates.instants.astype(np.int64), offsets if offsets.any() else None, dates.zoned, dates.order)


def _holds_dates(cells: list[str], options: Options) -> bool:
    kinds = [kind(cell) for cell in cells[:SAMPLE_ROWS]]
    if not are_packed_dates(cells):
        return kinds.count(Kind.DATE) >= max(1, kinds.count(Kind.NUMBER))
    if not (options.date_order or options.decimal):
        choices = f"{option('date_order', 'ymd')} for dates, or {option('decimal', '.')} for numbers"
        raise BadCell(0, f"may be a date or a number. Give {choices}.")
    return bool(options.date_order)


def check_first_number(cells: list[str], times: NDArray[np.float64], rows: Integers) -> None:
    """pandas heads an unnamed column with 0, and older programs with its length. Either would pass for an event."""
    if len(times) <= 5 or rows[0] == rows[1]:
        return
    lone_zero = cells[0] == "0" and times[1:].min() > times.max() / 2
    count = cells[0] == str(len(times) - 1) and times[0] > times[1] and (times[1:-1] <= times[2:]).all()
    if lone_zero or count:
        fix = f"Pass over a header with {option('skip_rows', int(rows[0]))}, or write an event as {cells[0]}.0."
        raise BadCell(0, f"stands apart from the other times, and may be a header. {fix}")


def explain(fault: BadCell, row: int, cell: str, column: str) -> str:
    where, found = f"Row {row}, column {quote(column)}", kind(cell)
    other = f"or choose another {option('column')}"
    if fault.index == 0:
        other = f"pass over it with {option('skip_rows', row)}, {other}"
    if found in (Kind.BLANK, Kind.MISSING):
        drop = "drop such rows with drop_missing=True (--drop-missing)"
        return f"{where}: the time is missing ({quote(cell)}). Fill it in, {drop}, {other}."
    if found is Kind.CLOCK:
        return f"{where}: {quote(cell)} is a time of day without a date. Add dates, or convert the column to seconds."
    if found is Kind.WORD and fault.index == 0:
        return f"{where}: {quote(cell)} is not a number, or a date in a known spelling. Correct it, {other}."
    return f"{where}: {quote(cell)} {fault}"
