"""Numbers, with a decimal point or comma and with or without grouped thousands."""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.options import BadCell, option


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+(?:[{mark}]\d*)?"
    return re.compile(rf"[+-]?(?:(?:\d+(?:[{mark}]\d+|\.)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?|{grouped})", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '’"), ",": str.maketrans("dD,", "ee.", ". '’")}


def possible_marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]


def as_number(cell: str, decimal: str | None) -> Decimal | None:
    """One cell's exact value, so that long identifiers stay apart. None if it is no number, or a vast one."""
    if not (marks := possible_marks(cell)) or re.search(r"[eEdD][+-]?\d{4}", cell):
        return None
    mark = decimal if decimal in marks else "," if "," in cell and "," in marks else marks[0]
    number = Decimal(cell.translate(_TO_PYTHON[mark]))
    return number if number.adjusted() < 27 else None


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    return {marks[0] for marks in map(possible_marks, cells) if len(marks) == 1}


def parse_numbers(cells: list[str], decimal: str | None, nearby: set[str]) -> NDArray[np.float64]:
    """The cells' values. `nearby` holds the decimal marks that the rest of the file suggests."""
    mark = decimal or _infer_mark(cells, nearby)
    is_number = _PATTERNS[mark].fullmatch
    for index, cell in enumerate(cells):
        if not is_number(cell):
            if possible_marks(cell):
                fix = f"Correct it, or set {option('decimal')}."
                raise BadCell(index, f"does not fit the decimal mark {mark!r} taken for this column. {fix}")
            raise BadCell(index, "is not a number. Correct or remove the row.")
    values = np.array("\n".join(cells).translate(_TO_PYTHON[mark]).split(), np.float64)
    if not np.isfinite(values).all():
        raise BadCell(np.flatnonzero(~np.isfinite(values))[0], "is too large for float64. Correct or remove the row.")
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
    raise BadCell(doubtful, f"may have decimals or thousands. Name the decimal mark: {option('decimal', '.', ',')}.")
