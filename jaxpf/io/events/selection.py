"""Choosing rows by their values, and counting the trials among them."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.cells import Cells
from jaxpf.io.events.columns import look_up
from jaxpf.io.events.names import is_trial, is_unit_of_recording, words
from jaxpf.io.events.notes import Notes, several
from jaxpf.io.events.numbers import as_number
from jaxpf.io.events.options import Options, listing, option, quote
from jaxpf.io.events.spellings import MISSING, clean

Mask = NDArray[np.bool_]

_NO_TIME = re.compile(rf"|{MISSING.pattern}|unknown|unk|n\.?[adk]\.?|not (?:known|available|recorded)|--+|\\N", re.I)


def lacking(cells: list[str]) -> Mask:
    """Which cells are blank, or say that they have no value."""
    return np.array([not cell[:1].isdigit() and bool(_NO_TIME.fullmatch(cell)) for cell in cells], bool)


def conditions(names: list[str], options: Options) -> dict[int, list[str]]:
    """The values that `where` allows, by the place of their column."""
    allowed: dict[int, list[str]] = {}
    for name, value in options.where or ():
        allowed.setdefault(look_up(name, names, "where")[0], []).append(clean(value))
    return allowed


def matching(cells: Cells, allowed: dict[int, list[str]], options: Options, notes: Notes) -> dict[int, Mask]:
    """For each column of `where`, the rows that have one of its values."""
    masks, so_far = {}, np.ones(len(cells.rows), bool)
    for place, values in allowed.items():
        column, name = cells.column(place), quote(cells.names[place])
        distinct = set(column)
        found = {value: _equal_to(value, distinct, options.decimal) for value in values}
        wanted = set().union(*found.values())
        masks[place] = np.array([cell in wanted for cell in column], bool)
        absent = [value for value in values if not found[value]]
        if absent or not (so_far & masks[place]).any():
            there = Counter(cell for cell, kept in zip(column, so_far, strict=True) if kept)
            among = "" if so_far.all() else " that meets the other conditions"
            fault = f"No row{among} has {listing(absent or values)} in column {name}"
            known = f"values there are {listing([cell for cell, _ in there.most_common()])}"
            if not (so_far & masks[place]).any():
                raise ValueError(f"{fault}. The {known}. Correct {option('where')}.")
            notes.doubt(f"{fault}. The {known}.")
        spelled = {words(value) for value in values if as_number(value, ".") is None} - {""}
        if alike := sorted(cell for cell in distinct - wanted if spelled and words(cell) in spelled):
            notes.doubt(
                f"Column {name} also has {listing(alike)}, left out. To keep those rows, add to {option('where')}."
            )
        so_far &= masks[place]
    if allowed:
        terms = (f"{quote(cells.names[p])} is {' or '.join(map(quote, values))}" for p, values in allowed.items())
        notes.tell(f"Kept {so_far.sum():,} of {several(len(so_far), 'row')}, where {' and '.join(terms)}.")
    return masks


def _equal_to(value: str, cells: set[str], decimal: str | None) -> set[str]:
    if (number := as_number(value, ".")) is not None:
        return {cell for cell in cells if cell == value or as_number(cell, decimal) == number}
    return {value} & cells or {cell for cell in cells if cell.casefold() == value.casefold()}


def trial_numbers(cells: Cells, places: tuple[int, ...]) -> NDArray[np.int64]:
    """Each row's trial as a number from 0, or -1 if it has none."""
    columns = [cells.column(place) for place in places]
    codes = [_codes(column) for column in columns]
    numbers = codes[0] if len(codes) == 1 else np.unique(np.stack(codes), axis=1, return_inverse=True)[1].ravel()
    return np.where(np.any([lacking(column) for column in columns], axis=0), -1, numbers)


def _codes(column: list[str]) -> NDArray[np.int64]:
    seen: dict[object, int] = {}
    keys = {cell: cell if (number := as_number(cell, None)) is None else number for cell in dict.fromkeys(column)}
    codes = {cell: seen.setdefault(key, len(seen)) for cell, key in keys.items()}
    return np.array([codes[cell] for cell in column], np.int64)


def count_trials(
    cells: Cells,
    places: tuple[int, ...],
    trials: NDArray[np.int64],
    masks: dict[int, Mask],
    given: int | None,
    notes: Notes,
) -> int:
    """The number of trials that were run.

    A condition on a column that is constant within each trial, such as the stimulus, chooses trials. One on any other
    column, such as the unit, chooses events, and a trial in which that unit was silent still counts.
    """
    counted, whole = trials >= 0, len(np.unique(trials[trials >= 0]))
    for place, mask in masks.items():
        column = cells.column(place)
        filled = (trials >= 0) & ~lacking(column)
        pairs = np.unique(trials[filled] * len(trials) + _codes(column)[filled])
        if len(pairs) == len(np.unique(trials[filled])) and not is_unit_of_recording(cells.names[place]):
            counted &= mask
    found, name = len(np.unique(trials[counted])), quote("+".join(cells.names[place] for place in places))
    if given is not None:
        kept = np.all([trials >= 0, *masks.values()], axis=0)
        if given < (least := len(np.unique(trials[kept]))):
            raise ValueError(f"Column {name} has {least:,} trials, but {option('num_trials')} is {given}. Correct it.")
        return given
    labels = [as_number(cell, None) for cell in set(cells.column(places[0]))]
    numbers = sorted({int(label) for label in labels if label is not None and label % 1 == 0})
    if len(places) == 1 and found == whole == len(numbers):
        run = numbers[-1] - min(numbers[0], 1) + 1
        if found < run <= 5 * found:
            notes.doubt(
                f"Column {name} numbers its trials up to {numbers[-1]:,}, but only {found:,} have a row, and only "
                f"these are counted. If the others were run and had no events, give {option('num_trials', run)}."
            )
    return found


def note_pooling(cells: Cells, places: list[int], kept: Mask, options: Options, notes: Notes) -> None:
    """Says which of these columns, named like trials or units, have several values among the rows kept."""
    for place in places:
        name, column = cells.names[place], cells.column(place)
        values = Counter(cell for cell, chosen in zip(column, kept, strict=True) if chosen and cell)
        if len(values) < 2:
            continue
        pooled = f"The events of {len(values):,} values of column {quote(name)} are pooled, so their rates add up."
        if not is_trial(name):
            example = option("where", f"{name}={next(iter(values))}")
            notes.doubt(f"{pooled} Choose one with {example if example.isprintable() else option('where')}.")
        elif options.trial is None and options.num_trials is None:
            notes.doubt(f"{pooled} For the rate in one trial, give {option('trial', name)}.")
