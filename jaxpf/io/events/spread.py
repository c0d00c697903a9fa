"""Dates that are spread over several columns: which part of a date each holds, and how to join them."""

import re
from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

from jaxpf.io.events.names import time_rank, words
from jaxpf.io.events.spellings import MISSING, MONTHS, Kind, has_digit, lacking, match_date

_NAMES = {
    "doy": "doy|jday|yday|day of (?:the )?year|dayofyear|julian day",
    "yearmonth": "year ?month|yyyymm",
    "day": "day of (?:the )?month|dayofmonth|mday|dom|day|dy|dd|tag|d[ií]a|jour",
    "week": "week of (?:the )?year|weekofyear|week|wk|woche|kw|semana|semaine",
    "month": "month of (?:the )?year|month|mon?|mth|mnth|monat|mes|mois",
    "hour": "hour of (?:the )?day|hourofday|hour|hr|hh|stunde",
    "year": "year|yr|yyyy|yy|jahr|a[ñn]o|ann[ée]e",
    "quarter": "quarter|qtr",
    "minute": "minute|min|mi|mn",
    "second": "second|sec|ss|sekunde",
    "millisecond": "millisecond|msec|millis",
    "microsecond": "microsecond|usec|nanosecond|nsec",
}
_ATTACHED = "start|begin|end|event|origin|onset|epi|iso|mmwr|utc|i"  # As in iyear, or startmonth.
_PART_PATTERNS = {part: re.compile(rf"(?:(.+) |({_ATTACHED}))?(?:{names})(?: (.+))?") for part, names in _NAMES.items()}
_SAYS_NOTHING = {"of", "the", "no", "nr", "num", "number", "name", "utc", "gmt", "epi", "iso", "mmwr", "i", "calendar"}
_NOT_A_DATE = re.compile(
    r".*\b(?:day (?:of )?(?:the )?week|week day|per|age|duration|elapsed|length|err|error|uncertainty)\b.*"
)
_SHORT = {"y": "year", "m": "month", "d": "day", "h": "hour", "s": "second", "ms": "millisecond"}
_SHORT |= {"mm": "month", "hours": "hour", "minutes": "minute", "seconds": "second", "secs": "second", "sc": "second"}
_FOLLOWS = {"month": "year", "day": "month", "hour": "day", "minute": "hour", "second": "minute"}
_CLOCK_NAME = re.compile(r".*\b(?:\w*time|\w*zeit|hora|heure|clock|tod|hh ?mm(?: ?ss)?|hms|hrmn|hour|utc?|gmt)\b.*")
_LENGTH_NAME = re.compile(
    r".*\b(?:duration|elapsed|length|lap|pace|delay|wait\w*|run ?time|response|travel|ra|dec)\b.*"
)
_ZONE_NAME = re.compile(r"(?:.* )?(?:tz|time ?zone|(?:utc|gmt|tz|zone) ?offset)(?: .*)?")
_OFFSET = re.compile(r"(?:utc|gmt)?[+-](?:0\d|1[0-4]):?(?:00|30|45)|z|utc", re.I)
_HALF = re.compile(r"[ap]\.? ?m\.?", re.I)
_PACKED = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d(?:[.,]\d+)?)?")

Places = tuple[int, ...]

MIDNIGHT = re.compile(r"[ T]00:00:00(?:\.0+)?$")  # The days of a workbook or an array come with it.
_CLOCK = re.compile(r"(?<![+\-\d:])\d\d?:\d\d?(:\d\d?([.,]\d+)?)?")
_HOURS = re.compile(r"[+-]?(?:0?\d|1[0-4])(?:\.(?:0|5|75))?")
_CALENDARS = (("year", "month", "day"), ("yearmonth", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))


class Part(NamedTuple):
    name: str  # One of `_NAMES`, or "date", "clock", "packed", "half" or "zone". Empty for any other column.
    qualifier: str = ""  # `start` in `start_year`, which goes with `start_month` and not with `end_month`.
    certain: bool = True


def find_parts(header: list[str], values: list[list[str]], kinds: list[Kind]) -> list[Part]:
    parts: list[Part] = []
    for place, (name, cells, found) in enumerate(zip(header, values, kinds, strict=True)):
        filled = [cell for cell in cells if cell and not MISSING.fullmatch(cell)]
        before, after = parts[-1].name if parts else "", words(header[place + 1]) if place + 1 < len(header) else ""
        parts.append(_part(name, filled, found, before, after))
    return parts


def _part(name: str, cells: list[str], found: Kind, before: str, after: str) -> Part:
    plain = words(name)
    qualifier = " ".join(word for word in plain.split() if word not in _SAYS_NOTHING and time_rank(word) != 2)
    clock_name = bool(time_rank(name) or _CLOCK_NAME.fullmatch(plain)) and not _LENGTH_NAME.fullmatch(plain)
    if found is Kind.DATE:
        return Part("date", qualifier)
    if found is Kind.CLOCK:
        return Part("") if _LENGTH_NAME.fullmatch(plain) else Part("clock", qualifier, clock_name or not name)
    if cells and all(map(_HALF.fullmatch, cells)):
        return Part("half", "", before in ("clock", "packed", "date", "hour", "minute", "second") or "pm" in plain)
    if cells and re.fullmatch(r"a ?m ?p ?m|meridiem", plain):
        return Part("half")
    if _ZONE_NAME.fullmatch(plain) or (cells and all(map(_OFFSET.fullmatch, cells))):
        return Part("zone", "", bool(_ZONE_NAME.fullmatch(plain)) or plain in ("", "offset", "zone"))
    of_clock = clock_name and bool(_CLOCK_NAME.fullmatch(plain)) and _by_name(plain, before, after).name in ("", "hour")
    if found is Kind.NUMBER and (of_clock or not name) and (width := _packed_width(cells)):
        padded = any(len(cell) == width and cell[0] == "0" for cell in cells)
        whole = [re.split("[.,]", cell)[0] for cell in cells]
        varied = len(set(whole)) >= 8 and 2 * sum(len(cell) >= width - 1 for cell in whole) > len(whole)
        # Three numbers in five could be a time such as 1305, so a few rows prove nothing.
        shown = padded or "mm" in name.lower() or "hrmn" in plain or (bool(name) and varied)
        return Part("packed", qualifier, shown and (bool(name) or before == "date"))
    if not name and before in ("date", "clock") and cells and all(re.fullmatch(r"[+-][01]\d", cell) for cell in cells):
        return Part("zone", "", False)
    part = _by_name(plain, before, after)
    fits = found is not Kind.WORD or cells[0][:3].lower() in MONTHS or re.fullmatch(r"[qw]\d+|\d.*", cells[0], re.I)
    return part if fits else Part("")


def _by_name(plain: str, before: str, after: str) -> Part:
    if plain in _SHORT:  # These mean a part only in their place in a row of parts.
        part = "minute" if plain in ("m", "mm") and before == "hour" else _SHORT[plain]
        placed = before == _FOLLOWS.get(part, "second") or (part == "year" and after in ("m", "mm", "month"))
        placed |= (plain, after) in (("d", "m"), ("dd", "mm"), ("mm", "dd"), ("mm", "yyyy"), ("h", "m"))
        if placed:
            return Part(part)
        return Part("second", "", False) if part == "second" and before == "clock" and plain != "sc" else Part("")
    if not _NOT_A_DATE.fullmatch(plain):
        for part, pattern in _PART_PATTERNS.items():
            if match := pattern.fullmatch(plain):
                others = " ".join(filter(None, match.groups())).split()
                return Part(part, " ".join(word for word in others if word not in _SAYS_NOTHING))
    return Part("")


def _packed_width(cells: list[str]) -> int:
    """4 if the cells could be times of day such as 905 and 2210, 6 if such as 221038, and otherwise 0."""
    cells = [cell.removesuffix(".0") for cell in cells]
    longest = max((len(re.split("[.,]", cell)[0]) for cell in cells), default=0)
    width = 4 if longest in (3, 4) else 6 if longest in (5, 6) else 0
    return width if width and all(_unpack(cell, width) != cell for cell in cells) else 0


def _unpack(cell: str, width: int) -> str:
    """2210 as 22:10. A cell that is no such time stays as it is, to be refused."""
    whole, *fraction = re.split("([.,])", cell.removesuffix(".0"), maxsplit=1)
    match = _PACKED.fullmatch(whole.zfill(width) + "".join(fraction))
    return ":".join(filter(None, match.groups())) if match and len(whole) <= width else cell


def find_spread_dates(parts: list[Part], values: list[list[str]]) -> list[Places]:
    """Groups of columns: a day, or year, month and day, then a time of day, or hour, minute and second."""
    qualifiers = list(dict.fromkeys(part.qualifier for part in parts if part.name))
    calendars = [found for qualifier in qualifiers if (found := _calendar(parts, values, qualifier))]
    calendars = [places for places in calendars if not parts[places[0]].qualifier] or calendars
    if any(part.name == "date" for part in parts):
        calendars = [found for found in calendars if parts[found[-1]].name == "day" and not parts[found[0]].qualifier]
    days: list[Places] = [
        (p,) for p, part in enumerate(parts) if part.name == "date" and not any(map(_has_clock, values[p]))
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


def _has_clock(cell: str) -> bool:
    return ":" in MIDNIGHT.sub("", cell)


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
            hours = [_CLOCK.search(text) for text in examples(places, parts, values)]
            twelve = all(int(hour[0].partition(":")[0]) <= 12 for hour in hours if hour)
            found = (next_to or found) if twelve and match_date(f"{date} PM") else []
        elif match_date(f"{date} UTC"):
            joined = {p: _example((*places, p), parts, values) for p in next_to or found}
            found = [p for p, text in joined.items() if match_date(text) or len(set(values[p])) > 1]
        else:
            found = []
        places += tuple(found[:1])
    return places


def examples(places: Places, parts: list[Part], values: list[list[str]]) -> list[str]:
    join = joiner(places, parts, values)
    return [join(list(cells)) for cells in zip(*(values[place] for place in places), strict=False)]


def _example(places: Places, parts: list[Part], values: list[list[str]]) -> str:
    return next((text for text in examples(places, parts, values) if match_date(text)), "")


def joiner(places: Places, parts: list[Part], values: list[list[str]]) -> Callable[[list[str]], str]:
    """The function that makes one date of a row's cells in these columns."""
    names = [parts[place].name for place in places]
    # Only a user joins a column whose name says nothing.
    if names[1:] and not names[-1] and (names[-2] == "packed" or any(map(_has_clock, values[places[-2]]))):
        names[-1] = "second"
    if names[1:] and names[0] == "date" and not names[1]:
        names[1] = "packed"
    widths = [
        _packed_width([cell for cell in values[place] if cell[:1].isdigit()]) if name == "packed" else 0
        for place, name in zip(places, names, strict=True)
    ]

    plain = set(names) <= {"date", "clock", "year", "month", "day", "hour", "minute"}

    def join(cells: list[str]) -> str:
        # Only a shortcut.
        if plain and all(cells) and min(cells) > "0" and max(cells) < ":" and "00" not in cells[1:3]:
            return _join(*[cell.removesuffix(".0") for cell in cells])
        if any(map(_is_unknown, names, cells)):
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
                sign, hours = "-" if cell[0] == "-" else "+", abs(float(cell))
                done.append(f"{sign}{int(hours):02}:{hours % 1 * 60:02.0f}")
            else:
                done.append(_unpack(cell, width) if width else whole)
        return _join(*done)

    return join


def _is_unknown(part: str, cell: str) -> bool:
    if cell[:1].isdigit():
        return False
    is_word = part in ("date", "year", "week", "day") and not has_digit(cell)
    return is_word or bool(lacking([cell])[0])


def _join(day: str, *others: str) -> str:
    rest = list(others)
    if rest and len(day) == 4 and day.isdecimal():
        month = MONTHS.index(rest[0][:3].lower()) + 1 if rest[0][:3].lower() in MONTHS else rest[0]
        day, rest = f"{day}-{month}-{rest[1] if len(rest) > 1 else 1}", rest[2:]
    if numbers := list(takewhile(lambda part: part[:1].isdecimal() and ":" not in part, rest)):
        rest[: len(numbers)] = [":".join(numbers) + ":00" * (len(numbers) == 1)]
    if rest and ":" in day and rest[0][:1].isdecimal():
        day = MIDNIGHT.sub("", day)
    return " ".join([day, *rest])
