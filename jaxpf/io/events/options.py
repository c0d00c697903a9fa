"""The options that settle an ambiguous file, and the notes and errors that speak of them."""

import io
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from numbers import Integral
from typing import SupportsInt
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

Where = Mapping[str, object] | Mapping[int, object] | Iterable[str] | str | None

DATE_ORDERS = ("dmy", "mdy", "ymd")
MISSING_PERIODS = ("zero", "unobserved")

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

    @property
    def needs_counts(self) -> bool:
        return self.exposure is not None or self.missing_periods is not None

    def __post_init__(self) -> None:
        if self.missing_periods not in (None, *MISSING_PERIODS):
            choices = option("missing_periods", *MISSING_PERIODS)
            raise ValueError(f"{self.missing_periods!r} is no way to take missing periods. Use {choices}.")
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


def option(name: str, *values: object) -> str:
    """An option as Python and the command spell it: `decimal=',' (--decimal ,)`."""
    flag = "--" + name.replace("_", "-")
    return " or ".join(f"{name}={value!r} ({flag} {_typed(value)})" for value in values) or f"{name}= ({flag})"


def _typed(value: object) -> str:
    return shlex.quote(str(value)) if str(value).isprintable() else repr(value)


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
        self.told.append(text)
        if doubt:
            self.doubts.append(text)

    def doubt(self, text: str) -> None:
        self.tell(text, doubt=True)


def several(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'s' * (int(number) != 1)}"
