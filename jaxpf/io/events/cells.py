"""Taking the cells of the columns that are needed from every row."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.columns import Column, column_names
from jaxpf.io.events.footer import SUMMARY
from jaxpf.io.events.names import words
from jaxpf.io.events.numbers import marks_shown
from jaxpf.io.events.options import option, quote
from jaxpf.io.events.spellings import Kind, clean, kind
from jaxpf.io.events.table import Table


class Cells(NamedTuple):
    """Every row's number and time, and its cells in some other columns."""

    rows: NDArray[np.int64]
    times: list[str]
    others: dict[int, list[str]]
    names: list[str]
    marks: set[str]  # The decimal marks that the file suggests.

    def column(self, place: int) -> list[str]:
        cleaned = {cell: clean(cell) for cell in set(self.others[place])}
        return [cleaned[cell] for cell in self.others[place]]


def take_cells(table: Table, column: Column, others: list[int]) -> Cells:
    numbers, texts = [], []
    kept: dict[int, list[str]] = {other: [] for other in others}
    appends = [(other, cells.append) for other, cells in kept.items()]
    width, place, spread = table.width, column.places[0], len(column.places) > 1
    for number, cells in chain(table.sample, table.rest):
        if len(cells) != width:
            _check_ragged(number, cells, width, max(column.places), table.separator)
            if len(cells) > width and table.separator == " ":
                cells = [*cells[: width - 1], " ".join(cells[width - 1 :])]
            cells = cells + [""] * (width - len(cells))
        numbers.append(number)
        texts.append(column.join([clean(cells[part]) for part in column.places]) if spread else clean(cells[place]))
        for other, append in appends:
            append(cells[other])
    label = next((cell for cell in cells if cell.strip()), "")
    if SUMMARY.fullmatch(words(label)) and not any(label in other for _, other in table.sample[:-1]):
        raise ValueError(f"Row {number} is a summary, {quote(label)}, not an event. Remove it.")
    marks = marks_shown(clean(cell) for _, cells in table.sample for cell in cells)
    marks = marks or ({","} if table.separator == ";" else set())
    return Cells(np.array(numbers, np.int64), texts, kept, column_names(table), marks)


def _check_ragged(number: int, cells: list[str], width: int, place: int, separator: str | None) -> None:
    """A row of another length is refused if its time may have moved to another column, or been cut in two."""
    if len(cells) < width:
        harmless = place == 0
    else:
        free_text = separator == " " and place < width - 1 and kind(cells[width - 1]) is Kind.WORD
        harmless = free_text or not "".join(cells[width:]).strip()
    if separator and not harmless:
        raise ValueError(
            f"Row {number} has {len(cells)} cells where the table has {width}. Correct it, quote cells that contain "
            f"{separator!r}, or pass over a title with {option('skip_rows')}."
        )
