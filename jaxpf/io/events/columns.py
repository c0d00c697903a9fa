"""Choosing the time column, and pointing out any part of the date that it leaves unused."""

import re
from collections.abc import Callable
from functools import partial
from statistics import mode
from typing import NamedTuple

from jaxpf.io.events.date_formats import fitting_runs, parts_left_out, with_spaces
from jaxpf.io.events.names import (
    Counting,
    counting,
    is_bookkeeping,
    is_label,
    is_period,
    is_trial,
    same_name,
    time_rank,
    words,
)
from jaxpf.io.events.options import Notes, Options, listing, or_format, quote
from jaxpf.io.events.spellings import Kind, as_number, is_time, kind, match_date
from jaxpf.io.events.spread import (
    MIDNIGHT,
    Part,
    Places,
    complete,
    examples,
    find_parts,
    find_spread_dates,
    joiner,
    repeated_parts,
)
from jaxpf.io.events.table import Table, counts_rows
from jaxpf.runtime.system.naming import option

_TIME_LIKE = re.compile(r"\W?\d|.*\b\d{4}\b")

# How finely each part places an event.
_FINENESS = {"year": 0, "quarter": 1, "month": 2, "yearmonth": 2, "week": 3, "day": 4, "doy": 4, "date": 4, "hour": 5}
_FINENESS |= {"minute": 6, "clock": 6, "packed": 6, "second": 7, "millisecond": 8, "microsecond": 8}
# After a year, a month, an hour and a minute: the next part, and the range that its numbers run over.
_NEXT_PARTS = {0: ("week or month", 1, 53), 2: ("day", 1, 31), 5: ("minutes", 0, 59), 6: ("seconds", 0, 60.99)}

_WEEK = re.compile("week|wk|ww|woche|seman|semain|settiman|veck|viikko|(?<![a-z])(?:kw|uge|uke)", re.IGNORECASE)
_MONTH = re.compile("mon|mm|mois|maand|månad|måned|kuukausi|月|(?<![a-z])mes", re.IGNORECASE)


class Column(NamedTuple):
    name: str
    places: tuple[int, ...]  # Several, when a date is spread over columns.
    join: Callable[[list[str]], str]
    spell: Callable[[list[str]], list[str]] = lambda cells: cells  # Rewrites what only the whole column explains.
    finer: tuple[int, str] | None = None  # The next column, if its values could be the next part, and a note of it.


def column_names(table: Table) -> list[str]:
    return [name or str(place + 1) for place, name in enumerate(table.header)]


def choose_column(table: Table, options: Options, taken: set[int], notes: Notes, *, counted: bool) -> Column:
    """The time column, which is none of those `taken`. `counted` says that some column seems to hold counts."""
    header, names = table.header, column_names(table)
    values = [table.values(place) for place in range(table.width)]
    kinds = [mode([kind(cell) for cell in cells if cell] or [Kind.BLANK]) for cells in values]
    parts = find_parts(header, values, kinds)
    if options.column is not None:
        places = look_up(options.column, names, "column")
    elif options.date_format is None or not (places := _fitting(table, options.date_format, taken)):
        places = _infer(table, values, kinds, parts, taken, counted)
    name = "+".join(names[place] for place in places)
    spare = [Part("") if place in taken else part for place, part in enumerate(parts)]
    if options.date_format:
        wanted = parts_left_out(options.date_format) - ({"zone"} if options.timezone else set())
        if unused := [names[p] for p, part in enumerate(spare) if part.name in wanted and p not in places]:
            notes.doubt(f"{_unused(unused)} To use a part, add it to {option('date_format')}, after a space.")
        return Column(name, places, with_spaces)
    fineness = _note_unused(places, spare, values, names, options, notes)
    column = Column(name, places, joiner(places, parts, values))
    if (following := places[-1] + 1) < table.width and following not in taken and not parts[following].name:
        column = column._replace(finer=_finer(column, fineness, values, names))
    if len(places) == 2 and parts[places[0]].name in ("", "year") and not parts[places[1]].name:
        return column._replace(spell=partial(_weeks_or_months, form=r"(\d{4})-(\d\d?)-1", name=name, notes=notes))
    if table.width > 1 and not options.decimal:
        return column._replace(spell=partial(_spell_periods, name=name, counted=counted, notes=notes))
    return column


def _fitting(table: Table, spelling: str, taken: set[int]) -> Places:
    """The column, or the neighbours, whose cells are spelled so. A name settles a tie."""
    rows, names = [cells for _, cells in table.sample[:20]], column_names(table)
    runs = [places for places in fitting_runs(rows, spelling) if not taken & set(places)]
    rank = lambda places: max(time_rank(names[place]) for place in places)
    if len(runs := [places for places in runs if rank(places) == max(map(rank, runs))]) > 1:
        found = listing(["+".join(names[place] for place in places) for places in runs])
        raise ValueError(f"Columns {found} each fit {option('date_format')}. Choose with {option('column')}.")
    if not runs and " " in spelling and sum(time_rank(name) > 0 for name in names) > 1:
        fix = f"Name the parts in its order, as in {option('column', 'Date+Time')}, or correct it."
        raise ValueError(f"No column, and no run of neighbours, fits {option('date_format', spelling)}. {fix}")
    return runs[0] if runs else ()


def _spell_periods(cells: list[str], name: str, counted: bool, notes: Notes) -> list[str]:
    """Beside counts, or over several years, 202103 is a month or a week. As numbers, 202112 and 202201 are 89 apart."""
    if counted and "month" in name.lower() and all(re.fullmatch(r"[A-Za-z]{3}-\d\d", cell) for cell in cells):
        return [f"1-{cell}" for cell in cells]  # A spreadsheet's Jan-21.
    if _WEEK.search(name) and re.fullmatch(r"\d{4}-\d\d", cells[0]):
        return _weeks_or_months(cells, r"(\d{4})-(\d\d)", name, notes)
    if not counted and (len(set(cells[:100_000])) < 8 or len({cell[:4] for cell in cells[:100_000]}) < 2):
        return cells
    return _weeks_or_months(cells, r"((?:1[89]|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])", name, notes)


def _weeks_or_months(cells: list[str], form: str, name: str, notes: Notes) -> list[str]:
    """Cells of this `form`, a year and a number, as weeks or months. The name or the numbers say which, or a doubt."""
    pairs = {}
    for cell in cells:
        if cell not in pairs:
            if not (match := re.fullmatch(form, cell)) or int(match[2]) > 53:
                return cells
            pairs[cell] = int(match[1]), int(match[2])
    found = set(pairs.values())
    weekly = bool(_WEEK.search(name)) or max(number for _, number in found) > 12
    turns = any(number == 12 and (year + 1, 1) in found for year, number in found)
    if not (weekly or turns or _MONTH.search(name)):
        weeks, months = ("%G %V", "%Y %m") if "+" in name else ("%G%V", "%Y%m")
        notes.doubt(
            f"The numbers after the year in column {quote(name)} are read as months, and could be weeks. "
            f"Give {option('date_format', weeks)} for weeks, or {option('date_format', months)} for months."
        )
    return [f"{pairs[cell][0]}-{'W' * weekly}{pairs[cell][1]:02}" for cell in cells]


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
    is_plain = "".join(names).isascii() or wanted.isascii()
    garbled = "" if is_plain else f" If they are garbled, give {option('encoding')}."
    raise ValueError(
        f"It has no column {quote(wanted)}. Give {option(name)} a position from 1, or one of {listing(names)}.{garbled}"
    )


def _infer(
    table: Table, values: list[list[str]], kinds: list[Kind], parts: list[Part], taken: set[int], counted: bool
) -> tuple[int, ...]:
    if table.width == 1:
        return (0,)
    header, names = table.header, column_names(table)
    # A column in an unknown spelling stays a candidate, lest its neighbour be taken as the only one.
    ranks: dict[tuple[int, ...], int] = {
        (place,): time_rank(name)
        for place, (name, cells) in enumerate(zip(header, values, strict=True))
        if time_rank(name) or (_may_be_times(cells) and not _is_index(name, cells, place, named=bool(table.names)))
    }
    dates: set[tuple[int, ...]] = {(place,) for place in range(table.width) if kinds[place] is Kind.DATE}
    for places in find_spread_dates([Part("") if p in taken else part for p, part in enumerate(parts)], values):
        ranks[places] = max(1, *(ranks.pop((place,), 0) for place in places))
        dates.add(places)
    days = [place for place, part in enumerate(parts) if part.name == "doy" or words(header[place]) == "day"]
    for place, name in enumerate(header):
        if days and words(name) == "year" and (place,) in ranks:  # The year alone would lose most of the date.
            ranks[place,] = 0
            if parts[days[0]].name == "doy":
                ranks[place, days[0]] = 0
    taken = taken | repeated_parts(parts, values)
    ranks = {places: rank for places, rank in ranks.items() if not taken & set(places)}
    dates &= set(ranks)
    if not dates and not any(ranks.values()):
        # Beside `week`, `cases` are not times, although the weeks go up in ones as an index does.
        periods = [p for p, name in enumerate(header) if is_period(name) and p not in taken]
        periods = [p for p in periods if counted or kinds[p] is Kind.NUMBER]
        beside_counts = counted or any(counting(name) >= Counting.MAYBE for name in header)
        if len(periods) == 1 and (beside_counts or (len(cells := values[periods[0]]) > 5 and counts_rows(cells))):
            return (periods[0],)
        if counted:
            ranks = {p: rank for p, rank in ranks.items() if counting(header[p[0]]) is not Counting.YES}
    best = max(ranks.values(), default=0)
    likely = [places for places, rank in ranks.items() if rank == best]
    if best == 1 or (best == 2 and not dates & set(likely)):
        # Beside dates, `repair_time` may be a duration; beside year, month and day, `time` may be 1305 for 13:05.
        is_whole_date = lambda p: len(p) > 1 and (parts[p[0]].name == "date" or not parts[p[0]].qualifier)
        likely += [p for p in ranks if p in dates and p not in likely and (best == 1 or is_whole_date(p))]
        if best == 2 and len(likely) == 1 and _may_be_durations(values[likely[0][0]]):
            varied = [p for p in ranks if p in dates and 2 * len(set(values[p[0]])) > len(table.sample)]
            likely += [p for p in varied if p not in likely and not is_bookkeeping(header[p[0]])]
    elif best == 0:
        # A date wins over numbers, but not over text such as 13h05 that may belong to it.
        follows_a_date = lambda p: kinds[p[0]] is Kind.WORD and (p[0] - 1,) in dates
        likely = [p for p in likely if p in dates or follows_a_date(p)] or likely
        likely = [places for places in likely if not counts_rows(values[places[0]] or [""])] or likely
    likely = [places for places in likely if _may_be_times(values[places[0]])] or likely
    if len(likely) == 1:
        return complete(likely[0], parts, values)
    row = table.sample[0][0]
    if not likely:
        raise ValueError(
            f"No column holds times from row {row} on. Choose among {listing(names)} with {option('column')}, "
            f"or {or_format()}."
        )
    found = listing(["+".join(names[place] for place in places) for places in likely])
    trials = (
        len(likely) > 2
        and set(kinds) <= {Kind.NUMBER, Kind.BLANK, Kind.MISSING}
        and (not table.names or is_trial(names[likely[0][0]].rstrip("0123456789")))
    )
    other = f" If each holds one trial, or each row does, give {option('trial', 'columns', 'rows')}." * trials
    first = likely[0][0]
    if not other and kinds[first : first + 2] == [Kind.NUMBER] * 2:
        pair = option("column", "+".join(names[first : first + 2]))
        other = f" If two are parts of a date, join them, as in {pair}, and if need be {or_format()}."
    other = other or f" If none is read as a date, {or_format()}."
    raise ValueError(
        f"From row {row} on, columns {found} could each be the times. Choose with {option('column')}.{other}"
    )


def _may_be_times(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell and kind(cell) is not Kind.MISSING]
    timelike = [cell for cell in filled if is_time(cell) or _TIME_LIKE.match(cell[:99])]
    return bool(filled) and 2 * len(timelike) >= len(filled)


def _may_be_durations(cells: list[str]) -> bool:
    """Whether they are numbers in no order, and too small to be seconds since 1970."""
    numbers = [number for cell in cells if (number := as_number(cell, None)) is not None]
    unordered = len(numbers) < 5 or sorted(numbers) not in (numbers, numbers[::-1])
    return bool(numbers) and max(numbers) < 10**8 and unordered


def _is_index(name: str, cells: list[str], place: int, *, named: bool) -> bool:
    return named and is_label(name) and bool(name or place == 0) and all(cell.isdecimal() for cell in cells)


def _note_unused(
    places: Places, parts: list[Part], values: list[list[str]], names: list[str], options: Options, notes: Notes
) -> int | None:
    """Speaks of each part that would place these times more exactly, and is not used. Returns their fineness."""
    texts = examples(places, parts, values)
    dates = [match for text in texts if (match := match_date(MIDNIGHT.sub("", text))) and not text.isdigit()]
    if not dates and parts[places[0]].name not in _FINENESS and not all(len(text) == 8 for text in texts):
        return 0 if texts and all(re.fullmatch(r"(?:1[89]|20)\d\d", text) for text in texts) else None
    shown = {name for match in dates for name, text in match.groupdict().items() if text}
    used = {parts[place].name for place in places} - {"date"}
    if not used or parts[places[0]].name == "date":
        as_parts = {"first": "day", "name": "month", "fraction": "millisecond"}
        used |= {as_parts.get(name, name) for name in shown} or {"day"}
    have = max(_FINENESS.get(name, 0) for name in used)
    own = {"", *(parts[place].qualifier for place in places)}
    late = any(int(match.groupdict().get("hour") or 0) > 12 for match in dates)
    unused = []
    for place, part in enumerate(parts):
        if part.name == "half":
            adds = "half" not in shown and not late
        elif part.name == "zone":
            adds = have > 4 and not shown & {"sign", "zone"} and not options.timezone
        else:
            beside = place - 1 in places or (part.qualifier in own and names[place] != str(place + 1))
            adds = part.name != "date" and _FINENESS.get(part.name, 0) > have and (beside or part.name == "clock")
            adds &= part.name not in ("minute", "second", "millisecond", "microsecond") or have > 4
        # A time of day that follows another date belongs to that date.
        anothers = place > 0 and place - 1 not in places and parts[place - 1].name == "date"
        if adds and place not in places and not anothers and any(values[place]):
            unused.append(place)
    for place in [place for place in unused if "/" in values[place][0]]:
        unused.remove(place)
        notes.doubt(f"{_unused([names[place]])} To place the times in it, give {option('timezone', values[place][0])}.")
    if unused := sorted(unused, key=lambda place: _FINENESS.get(parts[place].name, 9)):
        joined = option("column", "+".join(names[place] for place in (*places, *unused)))
        notes.doubt(f"{_unused([names[place] for place in unused])} To join a part, name it, as in {joined}.")
    if 1 < len(places) <= 5 and len(values[places[0]][0]) == 4 and not parts[places[-1]].name:
        have = (2, 4, 5, 6)[len(places) - 2]  # Parts whose names say nothing come in their usual order.
    elif "clock" in used or "packed" in used:
        have = 7 if "second" in shown else 6
    return None if unused else have


def _finer(column: Column, fineness: int | None, values: list[list[str]], names: list[str]) -> tuple[int, str] | None:
    """In any language, the next part of a date stands in the next column, and its numbers spread over that part's."""
    place = column.places[-1] + 1
    if fineness not in _NEXT_PARTS or counting(names[place]) is not Counting.UNKNOWN:
        return None
    part, low, high = _NEXT_PARTS[fineness]
    numbers = [number for cell in values[place] if (number := as_number(cell, None)) is not None]
    if len(numbers) < max(3, 0.9 * len(values[place])) or not low <= min(numbers) <= max(numbers) <= high:
        return None
    if part != "seconds" and any(number % 1 for number in numbers):
        return None
    # A year or a month that does not repeat needs no finer part.
    repeats = 2 * len(set(zip(*(values[used] for used in column.places), strict=False))) <= len(numbers)
    # Minutes and seconds are uniform, so their mean is within three standard errors of the middle.
    uniform = abs(float(sum(numbers)) / len(numbers) - 30) < 52 / len(numbers) ** 0.5 + 1 and max(numbers) > 20
    if not (repeats and max(numbers) > 3 if fineness < 4 else uniform):
        return None
    joined = option("column", f"{column.name}+{names[place]}")
    return place, f"Column {quote(names[place])} could be the {part}, and is not used. If it is, give {joined}."


def _unused(names: list[str]) -> str:
    if len(names) == 1:
        return f"Column {quote(names[0])} looks like a part of the date, and is not used."
    return f"Columns {listing(names)} look like parts of the date, and are not used."
