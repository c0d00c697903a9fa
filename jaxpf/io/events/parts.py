"""Which part of a date a column holds, by its name or by its cells."""

import re
from typing import NamedTuple

from jaxpf.io.events.names import time_rank, words
from jaxpf.io.events.spellings import MISSING, MONTHS, Kind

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
_PATTERNS = {part: re.compile(rf"(?:(.+) |({_ATTACHED}))?(?:{names})(?: (.+))?") for part, names in _NAMES.items()}
_SAYS_NOTHING = {"of", "the", "no", "nr", "num", "number", "name", "utc", "gmt", "epi", "iso", "mmwr", "i", "calendar"}
_NOT_A_DATE = re.compile(
    r".*\b(?:day (?:of )?(?:the )?week|week day|per|age|duration|elapsed|length|err|error|uncertainty)\b.*"
)
_SHORT = {"y": "year", "m": "month", "d": "day", "h": "hour", "s": "second", "ms": "millisecond"}
_SHORT |= {"mm": "month", "hours": "hour", "minutes": "minute", "seconds": "second", "secs": "second"}
_FOLLOWS = {"month": "year", "day": "month", "hour": "day", "minute": "hour", "second": "minute"}
_CLOCK_NAME = re.compile(r".*\b(?:\w*time|\w*zeit|hora|heure|clock|tod|hh ?mm(?: ?ss)?|hms|hrmn|hour|utc?|gmt)\b.*")
_LENGTH_NAME = re.compile(
    r".*\b(?:duration|elapsed|length|lap|pace|delay|wait\w*|run ?time|response|travel|ra|dec)\b.*"
)
_ZONE_NAME = re.compile(r"(?:.* )?(?:tz|time ?zone|(?:utc|gmt|tz|zone) ?offset)(?: .*)?")
_OFFSET = re.compile(r"(?:utc|gmt)?[+-](?:0\d|1[0-4]):?(?:00|30|45)|z|utc", re.I)
_HALF = re.compile(r"[ap]\.? ?m\.?", re.I)
_PACKED = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d(?:[.,]\d+)?)?")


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
    if found is Kind.NUMBER and (of_clock or not name) and (width := packed_width(cells)):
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
        return (
            Part(part) if placed else Part("second", "", False) if part == "second" and before == "clock" else Part("")
        )
    if not _NOT_A_DATE.fullmatch(plain):
        for part, pattern in _PATTERNS.items():
            if match := pattern.fullmatch(plain):
                others = " ".join(filter(None, match.groups())).split()
                return Part(part, " ".join(word for word in others if word not in _SAYS_NOTHING))
    return Part("")


def packed_width(cells: list[str]) -> int:
    """4 if the cells could be times of day such as 905 and 2210, 6 if such as 221038, and otherwise 0."""
    cells = [cell.removesuffix(".0") for cell in cells]
    longest = max((len(re.split("[.,]", cell)[0]) for cell in cells), default=0)
    width = 4 if longest in (3, 4) else 6 if longest in (5, 6) else 0
    return width if width and all(unpack(cell, width) != cell for cell in cells) else 0


def unpack(cell: str, width: int) -> str:
    """2210 as 22:10. A cell that is no such time stays as it is, to be refused."""
    whole, *fraction = re.split("([.,])", cell.removesuffix(".0"), maxsplit=1)
    match = _PACKED.fullmatch(whole.zfill(width) + "".join(fraction))
    return ":".join(filter(None, match.groups())) if match and len(whole) <= width else cell
