"""From the cells of the time column to numbers or instants.

pandas is not left to guess a spelling: it swaps day and month in the rows where that helps.
"""

from collections import defaultdict
from datetime import UTC, date, datetime, time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.date_formats import respelled
from jaxpf.io.events.grids import DAY, Integers, Values
from jaxpf.io.events.options import DATE_ORDERS, BadCell, Notes, Options, or_format, quote, require, several
from jaxpf.io.events.spellings import MONTHS, OPEN_CENTURY, Kind, has_digit, kind, match_date, parse_numbers
from jaxpf.io.events.table import SAMPLE_ROWS
from jaxpf.runtime.system.naming import option

Fields = dict[str, NDArray[np.int32]]
Instants = NDArray[np.datetime64]

_ZERO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)  # Much faster on bytes than on text.
# Hours east of Greenwich. CST, BST, IST and others name several zones, so they need the `timezone` option.
ZONE_HOURS = {
    **dict.fromkeys(("Z", "UT", "UTC", "GMT", "WET"), 0),
    **{"WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
    **{"NZST": 12, "NZDT": 13, "EDT": -4, "EST": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}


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


def parse_times(cells: list[str], options: Options, nearby: set[str], notes: Notes) -> Times:
    """`nearby` holds the decimal marks that the rest of the file suggests."""
    if options.date_format:
        return parse_dates(respelled(cells, options.date_format, options), options, notes)
    if _holds_dates(cells, options):
        return parse_dates(cells, options, notes)
    return Times(parse_numbers(cells, options.decimal, nearby))


def _holds_dates(cells: list[str], options: Options) -> bool:
    kinds = [kind(cell) for cell in cells[:SAMPLE_ROWS]]
    if not are_packed_dates(cells):
        return kinds.count(Kind.DATE) >= max(1, kinds.count(Kind.NUMBER))
    if not (options.date_order or options.decimal):
        dates = f"{option('date_order', 'ymd')} or {option('date_format', '%Y%m%d%H%M%S'[: len(cells[0]) - 2])}"
        choices = f"{dates} for dates, or {option('decimal', '.')} for numbers"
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


def explain(fault: BadCell, row: int, cell: str, column: str, options: Options) -> str:
    where, found = f"Row {row}, column {quote(column)}", kind(cell)
    other = f"or choose another {option('column')}"
    if fault.index == 0:
        other = f"pass over it with {option('skip_rows', row)}, {other}"
    drop = f"drop such rows with {option('drop_missing', True)}"
    if found in (Kind.BLANK, Kind.MISSING):
        return f"{where}: the time is missing ({quote(cell)}). Fill it in, {drop}, {other}."
    if options.date_format is None and found is Kind.CLOCK:
        return f"{where}: {quote(cell)} is a time of day without a date. Add dates, or convert the column to seconds."
    if options.date_format is None and found is Kind.WORD and fault.index == 0:
        fault = BadCell(0, f"is not a number, or a date in a known spelling. Correct it, {or_format()}, {other}.")
    is_word = not has_digit(cell) and not options.drop_missing
    return f"{where}: {quote(cell)} {fault}" + f" If the time is unknown, {drop}." * is_word


def parse_dates(cells: list[str], options: Options, notes: Notes) -> Times:
    fields, unplaced = _fields(cells)
    if fields["no_year"].any():
        _give_years(fields, options, notes)
    if "has_week" in fields:
        _mend_weeks(fields, notes)
    order = options.date_order or _infer_order(fields)
    days, valid = _days(fields, order)
    in_order = f" in the order {order}" if order else ""
    require(valid, f"is not a date of the calendar{in_order}. Correct the row, or {or_format()}.")
    year = _year_month_day(fields, order)[0]
    require((fields["short_year"] == 0) | (year < 40) | (year > 68), f"{OPEN_CENTURY[:-1]}, or {or_format()}.")
    if options.year and not fields["no_year"].any() and (first := str(days.min())[:4]) != str(options.year):
        notes.doubt(f"The dates have years of their own, from {first} on, so {option('year')} is not used.")
    local = days + _time_of_day(fields)
    offset = (fields["sign"] * (60 * fields["zone_hour"] + fields["zone_minute"])).astype("m8[m]")
    instants, zoned = local - offset, fields["sign"] != 0
    if options.timezone:
        for name, indices in unplaced.items():
            instants[indices] = _to_utc(local[indices], indices, options.timezone, name)
    elif zone := next(filter(None, unplaced), None):
        raise BadCell(unplaced[zone][0], f"has the unclear zone {zone}. Name the place with {option('timezone')}.")
    elif zoned.any():
        require(zoned, f"has no time zone, but other rows have. Give it one with {option('timezone')}.")
    offsets, is_zoned = (local - instants).astype(np.int64), bool(options.timezone or zoned.any())
    return Times(instants.astype(np.int64), offsets if offsets.any() else None, is_zoned, order)


def are_packed_dates(cells: list[str]) -> bool:
    """Whether numbers such as 20240131 or 20240131235959 are dates as well, but for a few mistakes."""
    if not all(len(cell) in (8, 12, 14) and cell.isascii() and cell.isdigit() and "16" < cell < "21" for cell in cells):
        return False
    return bool(_days(_fields(cells)[0], None)[1].mean() > 0.6)


def _fields(cells: list[str]) -> tuple[Fields, dict[str, NDArray[np.intp]]]:
    """Each part of the dates as an array, zero where absent, and the cells of unknown offset, by zone abbreviation.

    Cells that differ only in their digits have their parts in the same places, so one match serves them all.
    """
    shapes = defaultdict(list)
    for index, cell in enumerate(cells):
        shapes[cell.encode(errors="replace").translate(_ZERO_DIGITS)].append(index)
    fields: Fields = defaultdict(lambda: np.zeros(len(cells), np.int32))
    unplaced: dict[str, list[int]] = defaultdict(list)
    for shape, members in shapes.items():
        if not (match := match_date(shape.decode())):
            raise BadCell(members[0], f"is not a date in a known spelling. Correct the row, or {or_format()}.")
        at, parts = np.array(members), {name: text for name, text in match.groupdict().items() if text}
        characters = np.array([cells[index] for index in members]).view(np.int32).reshape(len(at), -1)
        fields["day"][at] = 1
        for name, text in parts.items():
            if text.isdigit():
                width = 6 if name == "fraction" else len(text)
                powers = 10 ** (width - 1 - np.arange(len(text)))
                fields[name][at] = (characters[:, slice(*match.span(name))] - ord("0")) @ powers
        fields["mark"][at] = ord(parts.get("mark", "\0"))
        year = parts.get("year") or parts.get("last", "")
        fields["short_year"][at], fields["no_year"][at] = len(year) == 2, not year
        if "name" in parts:
            fields["month"][at] = MONTHS.index(parts["name"][:3].lower()) + 1
        if "quarter" in parts:
            fields["month"][at] = 3 * fields["quarter"][at] - 2
        for name in parts.keys() & {"week", "doy"}:
            fields["month"][at], fields[f"has_{name}"][at] = 1, 1
        if "half" in parts:
            fields["half"][at] = 1 + (parts["half"] in "pP")
        if "sign" in parts:
            fields["sign"][at] = int(parts["sign"] + "1")
        if (zone := parts.get("zone", "").upper()) in ZONE_HOURS:
            fields["sign"][at], fields["zone_hour"][at] = 1, ZONE_HOURS[zone]
        elif "sign" not in parts:
            unplaced[zone] += members
    return fields, {zone: np.sort(members) for zone, members in unplaced.items()}


def _give_years(fields: Fields, options: Options, notes: Notes) -> None:
    """`options.year` is that of the earliest. In rows that are in order, January after December is a new year."""
    lacking = fields["no_year"] != 0
    if options.year is None:
        raise BadCell(int(lacking.argmax()), f"has no year. Give that of the earliest, as in {option('year', 2024)}.")
    steps = np.diff((31 * fields["month"] + fields["day"])[lacking], prepend=0)[1:]
    # Rows are newest first if most small steps go back.
    direction = -1 if np.sign(steps[abs(steps) < 186]).sum() < 0 else 1
    # A late line of December may follow the first of January.
    turns = (direction * steps <= -186).astype(int) - (direction * steps >= 365)
    if ((direction * steps < -1) & (turns == 0)).any():
        notes.doubt(f"The dates have no year and are not in order, so all are placed in {options.year}.")
        turns[:] = 0
    later = direction * np.append(0, np.cumsum(turns))
    if last := np.ptp(later):
        notes.tell(f"The dates have no year, and are taken to run from {options.year} into {options.year + last}.")
    fields["year"][lacking] = options.year + later - later.min()


def _mend_weeks(fields: Fields, notes: Notes) -> None:
    """Some tables file a week under the year of one of its days: 1993-W53 between 1992-W52 and 1993-W01."""
    written = 100 * fields["year"] + fields["week"] * fields["has_week"]
    starts = np.flatnonzero(np.diff(written, prepend=-1))
    year, week = np.divmod(written[starts], 100)
    shifts = np.zeros_like(year)
    for before, after in (1, -1), (-1, 1):  # Oldest first, or newest.
        (last_year, last_week), (next_year, next_week) = ((np.roll(year, k), np.roll(week, k)) for k in (before, after))
        inner = (np.arange(len(year)) > 0) & (np.arange(len(year)) < len(year) - 1)
        across = inner & (last_year + 1 == next_year)
        shifts -= across & (year == next_year) & (week >= 52) & (last_week + 1 == week) & (next_week == 1)
        shifts += across & (year == last_year) & (week == 1) & (last_week >= 52) & (next_week <= 2)
    # At the start of a series, week 53 of a year that has none shows itself, if the year before has one.
    follows = (np.roll(written[starts], 1) + 1 == written[starts]) | (
        np.roll(written[starts], -1) + 1 == written[starts]
    )
    is_long = [1 < y < 9999 and date(y - 1, 12, 28).isocalendar().week == 53 for y in year.tolist()]
    shifts[(week == 53) & is_long & ~follows] = -1
    if shifts.any():
        fields["year"] += np.repeat(shifts, np.diff(starts, append=len(written)))
        at = np.flatnonzero(shifts)[0]
        example = f"{year[at]}-W{week[at]:02} is read as {year[at] + shifts[at]}-W{week[at]:02}"
        notes.tell(f"Moved {several((shifts != 0).sum(), 'week')} at the turn of a year to its own year: {example}.")


def _year_month_day(fields: Fields, order: str | None) -> list[NDArray[np.int32]]:
    written = dict(zip(order or "dmy", (fields["first"], fields["middle"], fields["last"]), strict=True))
    return [np.where(fields["mark"], written[name[0]], fields[name]) for name in ("year", "month", "day")]


def _days(fields: Fields, order: str | None) -> tuple[Instants, NDArray[np.bool_]]:
    """The calendar days, and which of them exist."""
    year, month, day = _year_month_day(fields, order)
    year = year + fields["short_year"] * np.where(year < 69, 2000, 1900).astype(np.int32)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    valid = (year > 1) & (year < 9999) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    if "has_doy" in fields:
        days = days + (fields["doy"] - fields["has_doy"]).astype("m8[D]")
        valid &= days.astype("M8[Y]") == months.astype("M8[Y]")
    if "has_week" in fields:
        return _weeks(days, valid, fields["week"], fields["has_week"] != 0)
    return days, valid


def _weeks(
    january: Instants, valid: NDArray[np.bool_], week: NDArray[np.int32], weekly: NDArray[np.bool_]
) -> tuple[Instants, NDArray[np.bool_]]:
    """The Mondays that start ISO weeks, or the Sundays that start the CDC's, if only it has each week 53 named."""
    readings, three = [], np.timedelta64(3, "D")
    for weekday in ("Mon", "Sun"):
        first = np.busday_offset(january + three, 0, "backward", weekmask=weekday)  # Week 1 holds 4 January.
        starts = first + (7 * (week - 1)).astype("m8[D]")
        in_year = (starts + three).astype("M8[Y]") == january.astype("M8[Y]")
        readings.append((np.where(weekly, starts, january), valid & (in_year | ~weekly)))
    return max(readings, key=lambda reading: reading[1].sum())


def _infer_order(fields: Fields) -> str | None:
    """The one order of day, month and year that suits every date written like 01/02/2024."""
    unordered = fields["mark"] != 0
    if not unordered.any():
        return None
    readings = {order: _days(fields, order) for order in DATE_ORDERS}
    most = max(valid.sum() for _, valid in readings.values())
    orders = [order for order, (_, valid) in readings.items() if valid.sum() == most]
    if not readings[orders[0]][1].all():
        for order, (_, valid) in readings.items():
            if order != orders[0] and (clash := valid & ~readings[orders[0]][1]).any():
                require(
                    ~clash,
                    f"is in the order {order}, but other rows are in {orders[0]}. Use one order, or {or_format()}.",
                )
        return orders[0]
    fix = f"Give {option('date_order', *orders)}, or {or_format('else')}."
    # A spreadsheet set to the other order converts the dates that it can, wrongly, and leaves the rest as text.
    require(unordered == unordered[0], f"is not spelled like the rows above; check for swapped days and months. {fix}")
    if orders[0] == "dmy" and (fields["mark"] == ord(".")).all():
        return "dmy"
    for order in orders[1:]:
        require(readings[order][0] == readings[orders[0]][0], f"leaves the order of day, month and year open. {fix}")
    return orders[0] if len(orders) == 1 else None  # Dates such as 05/05/2024 need no order, and show none.


def _time_of_day(fields: Fields) -> NDArray[np.timedelta64]:
    hour, minute, second, half = fields["hour"], fields["minute"], fields["second"], fields["half"]
    valid = (minute < 60) & (second <= 60) & ((half == 0) | (hour <= 12))  # Second 60 is a leap second.
    valid &= (hour < 24) | ((hour == 24) & (minute + second + fields["fraction"] == 0))
    valid &= (fields["zone_hour"] <= 14) & (fields["zone_minute"] < 60)
    require(valid, f"has an impossible time of day or offset. Correct the row, or {or_format()}.")
    hour = np.where(half, hour % 12 + 12 * (half - 1), hour)
    return (3600 * hour + 60 * minute + second).astype("m8[s]") + fields["fraction"].astype("m8[us]")


def _to_utc(local: Instants, indices: NDArray[np.intp], timezone: str, abbreviation: str) -> Instants:
    """Wall-clock times in UTC. An abbreviation tells apart the two passes of the hour in which clocks go back."""
    import pandas as pd

    passes = [
        pd.DatetimeIndex(local).tz_localize(timezone, ambiguous=np.full(len(local), summer), nonexistent="NaT")
        for summer in (True, False)
    ]
    early, late = (times.tz_convert(None).to_numpy() for times in passes)
    if abbreviation:
        is_early, is_late = (times.strftime("%Z") == abbreviation for times in passes)
        early, clear = np.where(is_early, early, late), is_early | is_late
        fault = f"is not a time that clocks show in {timezone}. Correct it, or give another {option('timezone')}."
    else:
        clear = early == late
        fault = f"comes twice or never in {timezone}, where the clocks change then. Add its offset, such as +01:00."
    if not clear.all():
        raise BadCell(indices[np.argmin(clear)], fault)
    return early
