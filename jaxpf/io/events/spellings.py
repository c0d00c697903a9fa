"""How numbers, dates and blanks are spelled, and so what kind of thing a cell holds.

A number has a decimal point or comma, and may have grouped thousands.
"""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.options import BadCell, Mask, require
from jaxpf.runtime.system.naming import option

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}[.,]? +)?"
_MONTH = (
    r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_FRACTION = r"(?:[.,](?P<fraction>\d{1,6})\d{0,12})?"
_CLOCK = rf"(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?){_FRACTION})?(?: ?(?P<half>[ap])\.?m\.?)?"
# After a space, an offset needs its minutes: a bare -05 is likelier to be the next column.
_OFFSET = r"(?: ?(?:utc|gmt)| (?=.\d\d:?\d\d))?(?P<sign>[+-])(?P<zone_hour>\d\d?)(?::?(?P<zone_minute>\d\d))?"
_ZONE = rf"(?:{_OFFSET}| ?(?P<zone>z|utc?|gmt|(?-i:(?!GET|PUT|POST)[A-Z]{{2,3}}T|MSK)))?"
_TIME = rf"(?:(?:[T_:]|,? +(?:at )?){_CLOCK}{_ZONE})?"
_PACKED_TIME = rf"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION})?{_ZONE}"

# No pattern may tell one digit from another, because `times` matches a cell with all its digits set to zero.
_DATES = (
    rf"(?P<year>\d{{4}})(?:[-/年]|\. ?)(?P<month>\d\d?)(?:[-/月]|\. ?)(?P<day>\d\d?)[日.]?{_TIME}",
    rf"{_WEEKDAY}(?P<first>\d\d?)(?P<mark>[-/.])(?P<middle>\d\d?)[-/.](?P<last>\d{{4}}|\d\d){_TIME}",
    rf"{_WEEKDAY}(?P<day>\d\d?) {_MONTH} {_CLOCK}{_ZONE}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH}(?:[-/]|,? ?){_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK} (?P<year>\d{{4}})(?= ?(?:[+-]\d\d:?\d\d|(?-i:[A-Z]))){_ZONE}",
    rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
    # With no year, as in a syslog. This comes before the next, which would take the hour for the year.
    rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK}{_ZONE}",
    rf"{_WEEKDAY}{_MONTH}[- ]+{_DAY}(?:-|, ?| ){_YEAR}{_TIME}",
    rf"(?P<year>\d{{4}})[-/ ]{_MONTH}[-/ ]{_DAY}{_TIME}",
    rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d)(?:[T_]?{_PACKED_TIME})?",
    rf"--(?P<month>\d\d)-(?P<day>\d\d){_TIME}",
    r"(?P<year>\d{4})[- ]?W(?P<week>\d\d?)",
    r"(?P<year>\d{4})[- ]?Q(?P<quarter>\d)",
    r"Q(?P<quarter>\d)[- ](?P<year>\d{4})",
    rf"(?P<year>\d{{4}})-D(?P<doy>\d{{1,3}}){_TIME}",
    r"(?P<year>\d{4})(?:[-/]|-?M)(?P<month>\d\d)",
    r"(?P<month>\d\d?)/(?P<year>\d{4})",
    rf"(?P<year>\d{{4}})[- ]{_MONTH}",
    rf"{_MONTH}[- ](?P<year>\d{{4}})",
)
_DATE_PATTERNS = [re.compile(pattern, re.IGNORECASE | re.ASCII) for pattern in _DATES]
ANY_DATE = re.sub(r"\?P<\w+>", "?:", "|".join(_DATES))
# A date with its time of day.
_STAMPS = [date.replace(_TIME, _TIME.removesuffix("?")) for date in _DATES if _CLOCK in date]
TIMESTAMP = re.sub(r"\?P<\w+>", "?:", "|".join([*_STAMPS, rf"\d{{8}}T{_PACKED_TIME}"]))
OPEN_CENTURY = "leaves the century open. Write years in full."

_CLOCK_ALONE = re.compile(_CLOCK + _ZONE, re.IGNORECASE | re.ASCII)
_EXCEL_ERROR = r"#(?:N/A|NV|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"\s*(?:(?!{_EXCEL_ERROR})#|\"# |%|//|```|sep=.\W*$)")
MISSING = re.compile(
    rf"[+-]?(?:nan|inf|infinity)|na|nat|n/a|<na>|null|none|missing|[-?.]|{_EXCEL_ERROR}", re.IGNORECASE
)
PADDING = re.compile(r"|nan|nat?|<na>|none|null|-", re.IGNORECASE)  # Left empty on purpose, unlike an error.

_NO_TIME = re.compile(rf"|{MISSING.pattern}|unknown|unk|n\.?[adk]\.?|not (?:known|available|recorded)|--+|\\N", re.I)


class Kind(Enum):
    BLANK = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    MISSING = auto()
    WORD = auto()


TIMES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


def clean(cell: str) -> str:
    """The cell without padding, and with no-break spaces, full-width digits and typeset minus signs made plain."""
    if not cell.isascii():
        # Superscripts and fractions stay as they are: normalising would turn 10² into 102.
        cell = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\u200e\u200f\ufeff]", "", cell)).replace("−", "-")
    return cell.strip(" \t\n\0")


def match_date(cell: str) -> re.Match[str] | None:
    return next((match for pattern in _DATE_PATTERNS if (match := pattern.fullmatch(cell))), None)


def kind(cell: str) -> Kind:
    cell = clean(cell[:100])
    if not cell:
        return Kind.BLANK
    if possible_marks(cell):
        return Kind.NUMBER
    if match_date(cell):
        return Kind.DATE
    if _CLOCK_ALONE.fullmatch(cell):
        return Kind.CLOCK
    return Kind.MISSING if MISSING.fullmatch(cell) else Kind.WORD


def is_time(cell: str) -> bool:
    return kind(cell) in TIMES


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:(?:\d+(?:[{mark}]\d+|\.)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?|{grouped})", re.ASCII)


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans("dD,", "ee.", ". '’")}
UNCLEAR_MARK = f"may have decimals or thousands. Name the decimal mark: {option('decimal', '.', ',')}."


def possible_marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    return [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]


def as_number(cell: str, decimal: str | None) -> Decimal | None:
    """One cell's exact value, so that long identifiers stay apart. None if it is no number, or a vast one."""
    if not (marks := possible_marks(cell)) or re.search(r"[eEdD][+-]?\d{4}", cell):
        return None
    mark = decimal if decimal in marks else "," if "," in cell and "," in marks else marks[0]
    number = Decimal(cell.translate(_TO_PYTHON[mark]))
    return number if number.adjusted() < 27 else None


def as_count(cell: str) -> Decimal | None:
    """As `as_number`, where a mark before three digits groups thousands."""
    return as_number(re.sub(r"[,.](?=\d{3}(?!\d))", "", cell), None)


def has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    return {marks[0] for marks in map(possible_marks, cells) if len(marks) == 1}


def parse_numbers(cells: list[str], decimal: str | None, nearby: set[str]) -> NDArray[np.float64]:
    """The cells' values. `nearby` holds the decimal marks that the rest of the file suggests."""
    mark = decimal or _infer_mark(cells, nearby)
    is_number = _NUMBER_PATTERNS[mark].fullmatch
    for index, cell in enumerate(cells):
        if not is_number(cell):
            if possible_marks(cell):
                fix = f"Correct it, or set {option('decimal')}."
                raise BadCell(index, f"does not fit the decimal mark {mark!r} taken for this column. {fix}")
            raise BadCell(index, "is not a number. Correct or remove the row.")
    values = np.array("\n".join(cells).translate(_TO_PYTHON[mark]).split(), np.float64)
    require(np.isfinite(values), "is too large for float64. Correct or remove the row.")
    return values


def _infer_mark(cells: list[str], nearby: set[str]) -> str:
    doubtful = None
    for index, cell in enumerate(cells):
        if ("." in cell or "," in cell) and (marks := possible_marks(cell)):
            if len(marks) == 1:
                return marks[0]
            doubtful = index if doubtful is None else doubtful
    if doubtful is None:
        return "."
    mark = "," if "," in cells[doubtful] else "."
    if nearby == {mark} or (mark == "." and nearby != {","}):
        return mark
    raise BadCell(doubtful, UNCLEAR_MARK)


def lacking(cells: list[str]) -> Mask:
    """Which cells are blank, or say that they have no value."""
    return np.array([not cell[:1].isdigit() and bool(_NO_TIME.fullmatch(cell)) for cell in cells], bool)
