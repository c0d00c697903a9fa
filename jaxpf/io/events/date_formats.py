"""Times in the spelling that `date_format` gives. pandas parses them, and they go on as ISO 8601 text.

So zones, weeks and dates without a year follow the same rules however they were written.
"""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.options import Mask, Options, quote, require
from jaxpf.io.events.spellings import OPEN_CENTURY, clean, lacking
from jaxpf.runtime.system.naming import option

if TYPE_CHECKING:
    import pandas as pd

UNIX = "%s"

_DIRECTIVE = re.compile("%.")
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d", "%h": "%b"}
_SHORTHANDS |= {"%X": "%H:%M:%S", "%x": "%m/%d/%y", "%c": "%a %b %d %H:%M:%S %Y"}
_WIDTHS = {"Y": 4, "G": 4, "j": 3, "u": 1, "w": 1} | dict.fromkeys("ymdHIMSUVW", 2)
_RUN = re.compile(rf"(?:%[{''.join(_WIDTHS)}]){{2,}}")
_SHAPES = {"%z": r"(?P<zone>Z|[+-]\d\d(?::?\d\d)?)", "%Z": "(?P<zone>[A-Z]{1,5})", "%f": r"\d+", "%%": "%"}
_SHAPES |= dict.fromkeys(("%a", "%A", "%b", "%B", "%p"), r"[^\W\d_]+") | dict.fromkeys(("%Y", "%G"), r"\d{4}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:$|[ T]\d\d(?:$|:))")
_LEAP_YEAR = "2000"  # Stands in for a year that is not written, so that 29 February exists.


def check_format(spelling: str) -> None:
    """Refuses a format that is invalid, or that would lose a part of the time."""
    has, fault = _directives(spelling), ""
    if not has & set("YyGmbBs") or ("s" in has and spelling != UNIX):
        fault = "needs a year or a month, or else to be %s alone"
    elif ("I" in has) != ("p" in has):
        fault = "needs %I and %p together, or else %H for the hours"
    elif "M" in has and not has & set("HI"):
        fault = "has minutes without hours. The month is %m"
    elif "d" in has and not has & set("mbB"):
        fault = "has a day without a month. A day of the year is %j"
    else:
        try:
            as_iso(["0"], spelling)
        except (ValueError, re.error) as error:
            fault = f"is no strptime format ({quote(str(error))})"
    if fault:
        raise ValueError(f"{option('date_format', spelling)} {fault}.")


def respelled(cells: list[str], spelling: str, options: Options) -> list[str]:
    """Every cell as ISO 8601, or a `BadCell`."""
    texts, has = as_iso(cells, spelling, options.timezone), _directives(spelling)
    if not (texts != "").any() and all(map(_ISO.match, cells)):
        return cells  # They are dates already, as in a workbook or a DataFrame.
    english = " Names of months and days are read in English." * bool(has & set("aAbB"))
    require(texts != "", f"does not fit {option('date_format', spelling)}. Correct the row or the format.{english}")
    require((texts < "2040") | (texts > "2069") | ("y" not in has), OPEN_CENTURY)
    return texts.tolist()


def fits(cells: Sequence[str], spelling: str) -> Mask:
    if spelling == UNIX:  # Any number is some time in 1970.
        return np.array([bool(re.fullmatch(shape_of(UNIX), clean(cell))) for cell in cells], bool)
    return as_iso([clean(cell) for cell in cells], spelling) != ""


def fitting_runs(rows: Sequence[Sequence[str]], spelling: str) -> Iterator[tuple[int, ...]]:
    """The places of neighbouring cells that, joined by spaces, are a time in at least half of the rows."""
    width = min(max(map(len, rows)), 100)
    for length in range(1, min(len(spelling.split()), width) + 1):
        starts = range(width - length + 1)
        texts = [with_spaces(list(map(clean, row[start : start + length]))) for start in starts for row in rows]
        shares = fits(texts, spelling).reshape(len(starts), len(rows)).mean(axis=1)
        yield from (tuple(range(start, start + length)) for start in starts if shares[start] >= 0.5)


def with_spaces(cells: list[str]) -> str:
    """One time from the cells of its parts. pandas writes 2024.0 in a column of floats."""
    return (
        ""
        if lacking(cells).any()
        else " ".join(cell.removesuffix(".0") if cell[:-2].isdecimal() else cell for cell in cells)
    )


def shape_of(spelling: str) -> str:
    """A pattern for the text of such a time. Numbers that adjoin need all their digits, or 14218 could be 14:21:08."""
    if spelling == UNIX:
        return r"\d{9,19}(?:\.\d+)?"
    pieces = re.findall(rf"{_RUN.pattern}|%.|\s+|.", _expanded(spelling))
    plain = lambda piece: r"\s+" if piece.isspace() else r" ?\d{1,3}" if piece[0] == "%" else re.escape(piece)
    return "".join(rf"\d{{{_width(p)}}}" if _RUN.fullmatch(p) else _SHAPES.get(p) or plain(p) for p in pieces)


def as_iso(cells: Sequence[str], spelling: str, timezone: str | None = None) -> NDArray[np.str_]:
    """The times, or "" where a cell does not fit."""
    import pandas as pd

    if spelling == UNIX:
        numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
        return np.where((found := from_unix(numbers, timezone)).isna(), "", found.astype(str)).astype(str)
    spelling = _expanded(spelling)
    has, shape = _directives(spelling), re.compile(shape_of(spelling), re.IGNORECASE)
    matches = [shape.fullmatch(cell) or shape.fullmatch(_with_zeros(cell, spelling)) for cell in cells]
    zones = [match["zone"] if match and has & set("zZ") else "" for match in matches]
    texts = pd.Series([match and _without_zone(match) for match in matches], dtype=object).fillna("")
    spelling, has_weekday, has_year = re.sub("%[zZ]", "", spelling).strip(), bool(has & set("aAuw")), has & set("YyG")
    if is_week := "V" in has and not has_weekday:
        # Only to get at its number. `times` knows which weeks exist, by ISO 8601 and by the CDC.
        spelling = spelling.replace("%G", "%Y").replace("%V", "%j")
    elif "V" in has:
        spelling = spelling.replace("%Y", "%G")
    elif has & set("UW") and not has_weekday:  # strptime would ignore the week.
        spelling, texts = f"{spelling} %w", texts + (" 0" if "U" in has else " 1")
    if not has_year:
        spelling, texts = f"%Y {spelling}", f"{_LEAP_YEAR} " + texts
    found = pd.to_datetime(texts, format=spelling, errors="coerce")
    if is_week:
        iso = found.dt.strftime("%Y-W%j").astype(str).str.replace("W0", "W").to_numpy(str)
    else:
        iso = np.char.add(np.datetime_as_string(found.to_numpy("M8[us]")), np.array(zones, str))
    return np.where(found.isna(), "", iso if has_year else np.char.replace(iso, _LEAP_YEAR, "-", 1))


def from_unix(numbers: "pd.Series", timezone: str | None) -> "pd.Series":
    """Seconds since 1970; or milli-, micro- or nanoseconds, if seconds would be thousands of years from now."""
    import pandas as pd

    a_second = next((10**power for power in (0, 3, 6) if numbers.abs().median() < 10 ** (11 + power)), 10**9)
    microseconds = (numbers * (1e6 / a_second)).round()
    moments = microseconds.where(microseconds.abs() < 1e17).to_numpy(float).astype("M8[us]")
    return pd.Series(moments, numbers.index).dt.tz_localize("UTC").dt.tz_convert(timezone or "UTC")


def parts_left_out(spelling: str) -> set[str]:
    """The parts of a time, as `spread` names them, that another column could add to this format."""
    has = _directives(spelling)
    if not has & set("HI"):
        finer = set() if has & set("djUVW") else {"day", "week", "doy"} | (set() if has & set("mbB") else {"month"})
        return set() if spelling == UNIX else {"clock", "packed", "hour"} | finer
    return {part for part, letters in {"half": "p", "zone": "zZ", "second": "S"}.items() if not has & set(letters)}


def _expanded(spelling: str) -> str:
    return _DIRECTIVE.sub(lambda found: _SHORTHANDS.get(found[0], found[0]), spelling.replace("%-", "%")).strip()


def _directives(spelling: str) -> set[str]:
    return {directive[1] for directive in _DIRECTIVE.findall(_expanded(spelling))}


def _width(run: str) -> int:
    return sum(_WIDTHS[letter] for letter in run[1::2])


def _with_zeros(cell: str, spelling: str) -> str:
    """A spreadsheet takes 014218 for a number, and drops its first zeros. No year in full starts with one."""
    parts, forms = cell.split(), spelling.split()
    pads = lambda part, form: part.isdecimal() and _RUN.fullmatch(form) and form[1] not in "YG"
    padded = (part.zfill(_width(form)) if pads(part, form) else part for part, form in zip(parts, forms, strict=False))
    return " ".join(padded) if len(parts) == len(forms) else cell


def _without_zone(match: re.Match[str]) -> str:
    start, end = match.span("zone") if match.re.groupindex else (0, 0)
    return (match.string[:start] + match.string[end:]).strip()
