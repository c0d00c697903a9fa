"""The options that settle an ambiguous file, and the notes and errors that speak of them."""

import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from numbers import Integral
from typing import SupportsInt
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from jaxpf.runtime.system.naming import option

Where = Mapping[str, object] | Mapping[int, object] | Iterable[str] | str | None

DATE_ORDERS = ("dmy", "mdy", "ymd")
MISSING_PERIODS = ("zero", "unobserved")
CORRECTIONS = ("earlier", "unobserved")

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Options:
    """The arguments of `read_events`, checked."""

    column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    timezone: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_rows: int = 0
    count: str | None = None
    exposure: str | None = None
    missing_periods: str | None = None
    where: tuple[tuple[str, str], ...] | None = None
    period: tuple[str | float | date, ...] | None = None
    trial: str | None = None
    num_trials: int | None = None
    drop_missing: bool = False
    cumulative: bool | None = None
    corrections: str | None = None
    date_format: str | None = None
    year: int | None = None

    @property
    def needs_counts(self) -> str | None:
        """An option that was given, and is only for a table of counts."""
        names = ("exposure", "missing_periods", "cumulative", "corrections")
        return next((name for name in names if getattr(self, name)), None)

    def __post_init__(self) -> None:
        for name, choices in ("missing_periods", MISSING_PERIODS), ("corrections", CORRECTIONS):
            if (value := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{value!r} is no way to take {name.replace('_', ' ')}. Use {option(name, *choices)}.")
        if self.cumulative not in (None, True, False):
            raise ValueError(f"{option('cumulative')} is True or False. Name the column with {option('count')}.")
        if self.year is not None and not (isinstance(self.year, Integral) and 1000 <= self.year <= 9000):
            raise ValueError(f"{option('year')} is {self.year!r}; it must be a whole number such as 2024.")
        if not isinstance(self.date_format, str | None):
            raise ValueError(f"{option('date_format')} is {self.date_format!r}; {or_format()}.")
        if self.period is not None and not (isinstance(self.period, tuple) and len(self.period) == 2):
            raise ValueError(f"{option('period')} is {self.period!r}; it must be a start and an end.")
        if self.num_trials is not None and not (isinstance(self.num_trials, Integral) and self.num_trials >= 1):
            raise ValueError(f"{option('num_trials')} is {self.num_trials!r}; it must be a whole number, 1 or more.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"{self.date_order!r} is no date order. Use {option('date_order', *DATE_ORDERS)}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"{self.decimal!r} is no decimal mark. Use {option('decimal', '.', ',')}.")
        if not isinstance(self.skip_rows, int) or self.skip_rows < 0:
            raise ValueError(f"{option('skip_rows')} is {self.skip_rows!r}; it must be a whole number, 0 or more.")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            example = option("timezone", "Europe/Paris")
            raise ValueError(f"{self.timezone!r} is no time zone. Use a name such as {example}.") from None
        try:
            if self.encoding is not None:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
        except LookupError:
            example = option("encoding", "cp1251")
            raise ValueError(f"{self.encoding!r} is no text encoding. Use a name such as {example}.") from None


def as_conditions(where: Where) -> tuple[tuple[str, str], ...] | None:
    """Pairs of a column and a value, from a dict of values or lists of them, or from "COLUMN=VALUE" strings."""
    pairs = []
    if isinstance(where, Mapping):
        for name, given in where.items():
            values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            if not values:
                raise ValueError(f"{option('where')} allows no value of {name!r}. Give at least one.")
            pairs += [(str(name), "" if value is None else str(value).removesuffix(" 00:00:00")) for value in values]
        return tuple(pairs) or None
    for text in [where] if isinstance(where, str) else () if where is None else where:
        name, equals, value = str(text).partition("=")
        if not (name.strip() and equals) or name.endswith(("<", ">", "!")):
            raise ValueError(f"{option('where')} takes COLUMN=VALUE, as in unit=3, not {text!r}.")
        pairs.append((name.strip(), value.removeprefix("=")))
    return tuple(pairs) or None


def or_format(verb: str = "give") -> str:
    """The end of a refusal of a date."""
    return f"{verb} the spelling of the dates, as in {option('date_format', '%d/%m/%Y %H:%M')}"


def quote(text: str) -> str:
    """Text from the file, made short and safe for a one-line message."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(texts: list[str]) -> str:
    return ", ".join(map(quote, texts[:12])) + (f" and {len(texts) - 12:,} more" if len(texts) > 12 else "")


class BadCell(ValueError):
    """A fault in the cell at `index` of a column. The caller knows its row."""

    def __init__(self, index: int, fault: str) -> None:
        super().__init__(fault)
        self.index = int(index)

    def at(self, row: int, column: str, cell: str) -> ValueError:
        return ValueError(f"Row {row}, column {quote(column)}: {quote(cell)} {self}")


def require(holds: Mask, fault: str) -> None:
    """Refuses the first cell of a column for which a condition fails."""
    if not holds.all():
        raise BadCell(int(holds.argmin()), fault)


class ReadingWarning(UserWarning):
    """The events were read, but perhaps not as their author meant. The text is also among `Events.notes`."""


@dataclass
class Notes:
    """Sentences for the user. The `doubts` among them mean that something may be misread."""

    told: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def tell(self, text: str, *, doubt: bool = False) -> None:
        if text in self.told:  # The times may be parsed twice.
            return
        self.told.append(text)
        if doubt:
            self.doubts.append(text)

    def doubt(self, text: str) -> None:
        self.tell(text, doubt=True)


def several(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'s' * (int(number) != 1)}"
