"""The series of a table: the regions, ages or sites whose labels tell apart the rows of one period.

A table has one row for each period and series. In a list of events, some rows would agree in both by chance.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.grids import Integers
from jaxpf.io.events.names import words
from jaxpf.io.events.options import Notes, quote
from jaxpf.io.events.selection import Chosen
from jaxpf.io.events.spellings import has_digit
from jaxpf.runtime.system.naming import option

_WHOLE = re.compile(r"(?:grand )?totals?|all|all \w+|overall|both|both sexes|gesamt|insgesamt|world")
_MOST_COMPARED = 300


class Series(NamedTuple):
    """With no `places`, the table is one series."""

    places: tuple[int, ...]  # The fewest columns of labels that will do.
    of_row: Integers
    periods: Integers  # Of each row, numbered from 0 among those that have one.

    def coincidences(self, num_periods: float) -> float:
        """How many pairs of rows would agree in period and series, if they were independent events."""
        size, sizes = len(self.of_row), np.bincount(self.periods)
        pairs = max((sizes * (sizes - 1.0)).sum(), size * (size - 1) / num_periods) / 2
        return float(pairs * ((np.bincount(self.of_row) / size) ** 2).sum())

    def density(self, num_periods: float) -> float:
        """The share of the pairs of a period and a series that have a row."""
        return len(self.of_row) / (num_periods * (self.of_row.max() + 1))

    def is_label(self, cells: list[str]) -> bool:
        """Whether a column only describes its series or its period, as a code, a population or a week's number does."""
        codes = numbered(cells)
        repeated = [groups for groups in (self.of_row, self.periods) if len(codes) >= 3 * (groups.max() + 1)]
        is_fixed = any(_num_distinct([groups, codes]) == groups.max() + 1 for groups in repeated)
        return is_fixed and bool(set(cells) - {"", "0", "1"})


def find_series(chosen: Chosen, times: np.ndarray) -> Series | None:
    """None if no labels tell apart the rows that share a time, but for one in a hundred."""
    periods = np.unique(times, return_inverse=True)[1]
    if periods.max() + 1 == len(periods):
        return Series((), np.zeros_like(periods), periods)
    labels = {place: numbered(chosen.column(place)) for place in chosen.layout.labels}
    # An identifier of each row would tell any rows apart.
    labels = {place: codes for place, codes in labels.items() if 2 * (codes.max() + 1) <= len(codes)}
    if (most := _num_distinct([periods, *labels.values()])) < 0.99 * len(periods):
        return None
    for place in sorted(labels, key=lambda place: (place not in chosen.layout.numbers, -labels[place].max())):
        if _num_distinct([periods, *(codes for other, codes in labels.items() if other != place)]) == most:
            del labels[place]
    return Series(tuple(labels), _together([np.zeros_like(periods), *labels.values()]), periods)


def numbered(values: list[str] | Integers) -> Integers:
    import pandas as pd

    return pd.factorize(np.array(values, object) if isinstance(values, list) else values)[0].astype(np.int64)


def _together(columns: list[Integers]) -> Integers:
    codes = columns[0]
    for column in columns[1:]:
        codes = numbered(codes * (column.max() + 1) + column)
    return codes


def _num_distinct(columns: list[Integers]) -> int:
    return int(_together(columns).max()) + 1


def note_totals(
    chosen: Chosen, counts: NDArray[np.float64], periods: Integers, series: Series | None, notes: Notes
) -> None:
    """Points out rows that are the sum of others of their period, by their counts or else by their name."""
    if np.bincount(periods).max() < 2:
        return
    row = _row_of_totals(np.nan_to_num(counts), periods, series)
    labels = {chosen.cells.names[place]: chosen.column(place) for place in (series.places if series else ())}
    if row is not None:
        label = [f"{name}={cells[row]}" for name, cells in labels.items()]
        rows = f"The rows for {quote(', '.join(cells[row] for cells in labels.values()))} are"
        rows = rows if labels else f"Row {chosen.rows[row]}, and one like it in each period, is"
        fix = option("where", label[0]) if len(label) == 1 and label[0].isprintable() else option("where")
        notes.doubt(f"{rows} the sum of others, or nearly, so events may be counted twice. Choose rows, as with {fix}.")
        return
    for place in chosen.layout.labels:
        values = dict.fromkeys(chosen.column(place))
        if len(values) > 1 and (whole := next((cell for cell in values if _WHOLE.fullmatch(words(cell))), None)):
            twice = f"has rows for {quote(whole)} among others, so events may be counted twice"
            notes.doubt(f"Column {quote(chosen.cells.names[place])} {twice}. Choose rows with {option('where')}.")


def note_changing_labels(chosen: Chosen, notes: Notes) -> None:
    """For running totals with one row in each period, which are read as one series whatever their labels say."""
    for place in chosen.layout.labels:
        cells = chosen.column(place)
        if (
            1 < len(set(cells)) <= len(cells) / 3
            and place not in chosen.layout.numbers
            and not any(map(has_digit, cells))
        ):
            notes.doubt(
                f"The totals are read as one series, though column {quote(chosen.cells.names[place])} changes. "
                f"If each of its values has a total of its own, choose one with {option('where')}."
            )
            return


def _row_of_totals(counts: NDArray[np.float64], periods: Integers, series: Series | None) -> int | None:
    """The row with the largest count, if it is a total."""
    row, size = int(counts.argmax()), int(periods.max()) + 1
    largest = np.zeros(size)
    np.maximum.at(largest, periods, counts)
    # With totals at one level or at several, a period's rows add up to a multiple of its largest.
    telling = (np.bincount(periods, counts == largest[periods]) == 1) & (np.bincount(periods, counts > 0) > 2)
    multiples = np.bincount(periods, counts)[telling] / largest[telling]
    agree = (multiples % 1 == 0) & (multiples == np.median(multiples)) if len(multiples) else multiples > 0
    # Each agrees by chance about once in as many times as it is large.
    if agree.any() and agree.mean() >= 0.8 and np.log(largest[telling][agree]).sum() >= np.log(10_000):
        return row
    # A total may also hold a few events that no other row does, such as those of unknown age.
    # A region as large as the rest together leads them for 12 periods once in 4,000 times.
    if len(multiples) >= 12 and np.median(largest) >= 10 and multiples.max() <= 2 and np.median(multiples) >= 1.85:
        return row
    if series is None or not 2 < (number := series.of_row.max() + 1) <= min(size - 3, _MOST_COMPARED):
        return None
    # A total of only some of the others, as England is beside its regions and Wales.
    table = np.zeros((size, number))
    np.add.at(table, (periods, series.of_row), counts)
    total, others = table[:, series.of_row[row]], np.delete(table, series.of_row[row], axis=1)
    parts = np.linalg.lstsq(others, total)[0]
    is_sum = np.allclose(others @ parts, total, rtol=0, atol=0.01) and parts.sum() > 1.5
    return row if is_sum and len(np.unique(table, axis=0)) > np.linalg.matrix_rank(others) + 3 else None
