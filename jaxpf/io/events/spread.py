"""Dates that are spread over several columns."""

import re
from collections.abc import Callable
from itertools import takewhile

from jaxpf.io.events.notes import Notes
from jaxpf.io.events.options import Options, listing, option, quote
from jaxpf.io.events.parts import Part, packed_width, unpack
from jaxpf.io.events.spellings import MISSING, MONTHS, match_date

Places = tuple[int, ...]

_MIDNIGHT = re.compile(r"[ T]00:00:00(?:\.0+)?$")  # The days of a workbook or an array come with it.
_CLOCK = re.compile(r"(?<![+\-\d:])\d\d?:\d\d?(:\d\d?([.,]\d+)?)?")
_HOURS = re.compile(r"[+-]?(?:0?\d|1[0-4])(?:\.(?:0|5|75))?")
_CALENDARS = (("year", "month", "day"), ("yearmonth", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))
# How finely each part places an event.
_FINENESS = {"year": 0, "quarter": 1, "month": 2, "yearmonth": 2, "week": 3, "day": 4, "doy": 4, "date": 4, "hour": 5}
_FINENESS |= {"minute": 6, "clock": 6, "packed": 6, "second": 7, "millisecond": 8, "microsecond": 8}


def find_spread_dates(parts: list[Part], values: list[list[str]]) -> list[Places]:
    """Groups of columns: a day, or year, month and day, then a time of day, or hour, minute and second."""
    qualifiers = list(dict.fromkeys(part.qualifier for part in parts if part.name))
    calendars = [found for qualifier in qualifiers if (found := _calendar(parts, values, qualifier))]
    calendars = [places for places in calendars if not parts[places[0]].qualifier] or calendars
    if any(part.name == "date" for part in parts):
        calendars = [
            places for places in calendars if parts[places[-1]].name == "day" and not parts[places[0]].qualifier
        ]
    days: list[Places] = [
        (place,)
        for place, cells in enumerate(values)
        if parts[place].name == "date" and not any(":" in _MIDNIGHT.sub("", cell) for cell in cells)
    ]
    days = days or [places for places in calendars if parts[places[-1]].name == "day"]
    clocks: list[Places] = [(p,) for p, part in enumerate(parts) if part.name == "clock" and part.certain]
    clocks = clocks or [(p,) for p, part in enumerate(parts) if part.name == "packed" and part.certain]
    of_days = dict.fromkeys(["", *(parts[day[0]].qualifier for day in days)])
    clocks = clocks or [found for q in of_days if (found := _run(parts, ("hour", "minute", "second"), q))]
    one_each = len(days) == len(clocks) == 1
    pairs = [day + clock for day in days for clock in clocks if one_each or clock[0] == day[-1] + 1]
    alike = [day + clock for day in days for clock in clocks if parts[day[0]].qualifier == parts[clock[0]].qualifier]
    return pairs or alike or calendars


def _calendar(parts: list[Part], values: list[list[str]], qualifier: str) -> Places:
    for names in _CALENDARS:
        if len(places := _run(parts, names, qualifier)) == len(names):
            years = [cell for cell in values[places[0]] if re.fullmatch(r"\d{4}(?:\d\d)?(?:\.0)?", cell)]
            if years or (not qualifier and names[1] == "month"):
                return places
    return ()


def repeated_parts(parts: list[Part], values: list[list[str]]) -> set[int]:
    """The columns of year, month and the like that only repeat a column of dates."""
    places = _run(parts, ("year", "month", "day"), "")
    for dates in (cells for part, cells in zip(parts, values, strict=True) if part.name == "date" and places):
        agree = [
            {cell.removesuffix(".0").lstrip("0") for cell in cells} <= set(re.findall(r"[1-9]\d*", date))
            for date, *cells in zip(dates, *(values[place] for place in places), strict=False)
        ]
        if agree and sum(agree) >= 0.9 * len(agree):
            return set(places)
    return set()


def _run(parts: list[Part], names: tuple[str, ...], qualifier: str) -> Places:
    """The places of as many of these parts as are there, from the first on."""
    places = (next((p for p, part in enumerate(parts) if part == Part(name, qualifier)), -1) for name in names)
    return tuple(takewhile(lambda place: place >= 0, places))


def complete(places: Places, parts: list[Part], values: list[list[str]]) -> Places:
    """With the columns of seconds, AM or PM, and zone that these dates lack. A constant zone's name is left out."""
    for wanted in ("second", "millisecond", "half", "zone"):
        date = _example(places, parts, values)
        if not (clock := _CLOCK.search(date)) or not match_date(date):
            break
        found = [p for p, part in enumerate(parts) if part.name == wanted and part.certain and p not in places]
        next_to = [place for place in found if place == places[-1] + 1]
        if wanted == "second":
            found = [] if clock[1] else [p for p in next_to if not parts[p].qualifier]
        elif wanted == "millisecond":
            found = next_to if clock[1] and not clock[2] else []
        elif wanted == "half":
            hours = [_CLOCK.search(text) for text in _examples(places, parts, values)]
            twelve = all(int(hour[0].partition(":")[0]) <= 12 for hour in hours if hour)
            found = (next_to or found) if twelve and match_date(f"{date} PM") else []
        elif match_date(f"{date} UTC"):
            found = [
                p
                for p in next_to or found
                if match_date(_example((*places, p), parts, values)) or len(set(values[p])) > 1
            ]
        else:
            found = []
        places += tuple(found[:1])
    return places


def _examples(places: Places, parts: list[Part], values: list[list[str]]) -> list[str]:
    join = joiner(places, parts, values)
    return [join(list(cells)) for cells in zip(*(values[place] for place in places), strict=False)]


def _example(places: Places, parts: list[Part], values: list[list[str]]) -> str:
    return next((text for text in _examples(places, parts, values) if match_date(text)), "")


def joiner(places: Places, parts: list[Part], values: list[list[str]]) -> Callable[[list[str]], str]:
    """The function that makes one date of a row's cells in these columns."""
    names = [parts[place].name for place in places]
    if names[1:] and names[0] == "date" and not names[1]:
        names[1] = "packed"  # Only a user joins a column whose name says nothing.
    widths = [
        packed_width([cell for cell in values[place] if cell[:1].isdigit()]) if name == "packed" else 0
        for place, name in zip(places, names, strict=True)
    ]

    plain = set(names) <= {"date", "clock", "year", "month", "day", "hour", "minute"}

    def join(cells: list[str]) -> str:
        if (
            plain and all(cells) and min(cells) > "0" and max(cells) < ":" and "00" not in cells[1:3]
        ):  # Only a shortcut.
            return _join(*[cell.removesuffix(".0") for cell in cells])
        if not all(cells) or any(not cell[0].isdigit() and MISSING.fullmatch(cell) for cell in cells):
            return ""
        done: list[str] = []
        for name, width, cell in zip(names, widths, cells, strict=True):
            whole = cell.removesuffix(".0")  # pandas writes 2024.0 in a column of floats.
            if name in ("month", "day") and not whole.strip("0"):  # Catalogues write 0 for unknown.
                return ""
            if name == "yearmonth":
                done += [whole[:4], whole[4:]]
            elif name in ("week", "quarter", "doy") and len(done) == 1:
                letter = name[0].upper()
                done = [f"{done[0]}-{letter}{whole.upper().removeprefix(letter)}"]
            elif name == "second" and done and (clock := _CLOCK.search(done[-1])):
                done[-1] = f"{done[-1][: clock.end()]}:{whole}{done[-1][clock.end() :]}"
            elif name == "millisecond" and done:
                done[-1] += f".{whole:0>3}"
            elif name == "half":
                done.append(cell.replace(" ", "") + "M" * (len(cell) == 1))
            elif name == "zone" and _HOURS.fullmatch(cell):
                done.append(
                    f"{'-' if cell[0] == '-' else '+'}{int(abs(float(cell))):02}:{abs(float(cell)) % 1 * 60:02.0f}"
                )
            else:
                done.append(unpack(cell, width) if width else whole)
        return _join(*done)

    return join


def _join(day: str, *others: str) -> str:
    rest = list(others)
    if rest and len(day) == 4 and day.isdecimal():
        month = MONTHS.index(rest[0][:3].lower()) + 1 if rest[0][:3].lower() in MONTHS else rest[0]
        day, rest = f"{day}-{month}-{rest[1] if len(rest) > 1 else 1}", rest[2:]
    if numbers := list(takewhile(lambda part: part[:1].isdecimal() and ":" not in part, rest)):
        rest[: len(numbers)] = [":".join(numbers) + ":00" * (len(numbers) == 1)]
    if rest and ":" in day and rest[0][:1].isdecimal():
        day = _MIDNIGHT.sub("", day)
    return " ".join([day, *rest])


def note_unused(
    places: Places, parts: list[Part], values: list[list[str]], names: list[str], options: Options, notes: Notes
) -> None:
    """Speaks of each column that would place these times more exactly, and is not used."""
    texts = _examples(places, parts, values)
    dates = [match for text in texts if (match := match_date(_MIDNIGHT.sub("", text))) and not text.isdigit()]
    if not dates and parts[places[0]].name not in _FINENESS and not all(len(text) == 8 for text in texts):
        return
    shown = {name for match in dates for name, text in match.groupdict().items() if text}
    used = {parts[place].name for place in places} - {"date"}
    if not used or parts[places[0]].name == "date":
        used |= {{"first": "day", "name": "month", "fraction": "millisecond"}.get(name, name) for name in shown} or {
            "day"
        }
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


def _unused(names: list[str]) -> str:
    if len(names) == 1:
        return f"Column {quote(names[0])} looks like a part of the date, and is not used."
    return f"Columns {listing(names)} look like parts of the date, and are not used."
