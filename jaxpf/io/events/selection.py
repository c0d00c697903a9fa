"""Choosing rows by their values or their period, and counting the trials among them."""

from collections import Counter
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxpf.io.events.grids import Integers, Values
from jaxpf.io.events.layout import Cells, Layout
from jaxpf.io.events.names import is_trial, is_unit_of_recording, words
from jaxpf.io.events.options import Mask, Notes, Options, listing, quote, several
from jaxpf.io.events.result import Events
from jaxpf.io.events.spellings import PADDING, Kind, as_count, as_number, has_digit, kind, lacking
from jaxpf.io.events.spread import Places
from jaxpf.io.events.table import SAMPLE_ROWS
from jaxpf.io.events.times import Times, on_axis
from jaxpf.runtime.system.naming import option


class Chosen(NamedTuple):
    """The rows of a table that are `kept`, and the number of trials that they come from."""

    cells: Cells
    layout: Layout
    kept: Mask
    num_trials: int
    dropped: Mask  # For having no time.

    @property
    def rows(self) -> Integers:
        return self.cells.rows[self.kept]

    def column(self, place: int) -> list[str]:
        return list(compress(self.cells.column(place), self.kept))


def choose_rows(cells: Cells, layout: Layout, options: Options, notes: Notes) -> Chosen:
    masks = _matching(cells, layout.allowed, options, notes)
    kept = np.all([np.ones(len(cells.rows), bool), *masks.values()], axis=0)
    num_trials = options.num_trials or 1
    if layout.trial:
        trials = _trial_numbers(cells, layout.trial)
        timeless = np.array([bool(PADDING.fullmatch(cell)) for cell in cells.times])
        if (bad := kept & ~timeless & (trials < 0)).any():
            raise ValueError(f"Row {cells.rows[bad.argmax()]} has no trial. Fill it in, or remove the row.")
        num_trials = _count_trials(cells, layout.trial, trials, masks, options.num_trials, notes)
        # A trial's only row may lack a time, to show that it was run and had no events.
        kept &= ~(timeless & (trials >= 0) & (np.bincount(trials[kept] + 1, minlength=len(kept) + 1)[trials + 1] == 1))
        empty = num_trials - len(np.unique(trials[kept & ~timeless]))
        some_empty = f", {empty:,} of them empty" * (empty > 0)
        notes.tell(f"The events are those of {several(num_trials, 'trial')}{some_empty}.")
    dropped = kept & _without_time(cells.times, layout) if options.drop_missing else np.zeros_like(kept)
    kept &= ~dropped
    if not kept.any():
        raise ValueError(f"It holds no events: no row chosen has a time in column {quote(layout.time.name)}.")
    return Chosen(cells, layout, kept, num_trials, dropped)


def _without_time(times: list[str], layout: Layout) -> Mask:
    """A word in any language says that a date or a period is unknown. In a list of numbers it may be one of them."""
    has_dates = any(kind(time) is not Kind.NUMBER and has_digit(time) for time in times[:SAMPLE_ROWS])
    if has_dates or layout.counts is not None or layout.candidates:
        return ~np.array(list(map(has_digit, times)))
    return lacking(times)


def note_dropped(chosen: Chosen, count: int | None, notes: Notes) -> None:
    """Says how many rows had no time and, in a table of counts, how many events they held."""
    cells, dropped = chosen.cells, chosen.dropped
    if not dropped.any():
        return
    first = f"{'the first is ' * (int(dropped.sum()) > 1)}row {cells.rows[dropped.argmax()]}"
    if not lacking([word := cells.times[dropped.argmax()]])[0]:
        first += f", {quote(word)}"
    text = f"Dropped {several(dropped.sum(), 'row')} that had no time ({first})."
    if count is not None:
        total = sum(as_count(cell) or 0 for cell in compress(cells.column(count), dropped))
        text += f" That leaves out {several(total, 'event')} with no date."
    notes.tell(text)


def _matching(cells: Cells, allowed: dict[int, list[str]], options: Options, notes: Notes) -> dict[int, Mask]:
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


def _trial_numbers(cells: Cells, places: Places) -> Integers:
    """Each row's trial as a number from 0, or -1 if it has none."""
    columns = [cells.column(place) for place in places]
    codes = [_codes(column) for column in columns]
    numbers = codes[0] if len(codes) == 1 else np.unique(np.stack(codes), axis=1, return_inverse=True)[1].ravel()
    return np.where(np.any([lacking(column) for column in columns], axis=0), -1, numbers)


def _codes(column: list[str]) -> Integers:
    seen: dict[object, int] = {}
    keys = {cell: cell if (number := as_number(cell, None)) is None else number for cell in dict.fromkeys(column)}
    codes = {cell: seen.setdefault(key, len(seen)) for cell, key in keys.items()}
    return np.array([codes[cell] for cell in column], np.int64)


def _count_trials(
    cells: Cells, places: Places, trials: Integers, masks: dict[int, Mask], given: int | None, notes: Notes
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


def note_pooling(chosen: Chosen, options: Options, notes: Notes) -> None:
    """Says which columns that are named like trials or units have several values among the rows kept."""
    for place in chosen.layout.groups:
        name, values = chosen.cells.names[place], Counter(filter(None, chosen.column(place)))
        if len(values) < 2:
            continue
        pooled = f"The events of {len(values):,} values of column {quote(name)} are pooled, so their rates add up."
        if not is_trial(name):
            example = option("where", f"{name}={next(iter(values))}")
            notes.doubt(f"{pooled} Choose one with {example if example.isprintable() else option('where')}.")
        elif options.trial is None and options.num_trials is None:
            notes.doubt(f"{pooled} For the rate in one trial, give {option('trial', name)}.")


def cut_period(
    times: Times, starts: Values, ends: Values | None, name: str, options: Options, notes: Notes
) -> tuple[Mask, Values | None]:
    """Which events, or which periods with these `ends`, lie in `options.period`, and that in the units of `times`."""
    if options.period is None:
        return np.ones(len(starts), bool), None
    origin = times.origin(starts.min())
    axis = Events(np.empty(0), origin, name, np.empty(0, np.int64), options)
    for value in options.period if times.dated else ():
        if kind(str(value)) is Kind.NUMBER and len(str(value)) not in (8, 12, 14):
            # A number would count days from the first event, which the period itself decides.
            raise ValueError(f"The times are dates, so {option('period')} takes dates such as 2024-01-31, not {value}.")
    low, high = axis.parse_window(options.period[0], options.period[1], name="period")
    period = axis.to_dates([low, high]).astype(np.int64) if times.dated else np.array([low, high])
    inside = (starts >= period[0]) & (starts < period[1] if ends is None else ends <= period[1])
    span, noun = f"from {axis.format_time(low)} up to {axis.format_time(high)}", "event" if ends is None else "period"
    if not inside.any():
        extremes = np.array([starts.min(), (starts if ends is None else ends).max()])
        first, last = map(axis.format_time, on_axis(extremes, origin))
        whole = "" if ends is None else "whole "
        raise ValueError(f"No {whole}{noun} lies {span}: they run from {first} to {last}. Correct {option('period')}.")
    text = f"Kept {inside.sum():,} of {several(len(inside), noun)}, {span}."
    if ends is not None and (cut := (~inside & (ends > period[0]) & (starts < period[1])).sum()):
        text += f" Left out {several(cut, 'period')} lying only partly in that time."
    elif ends is None and (at_end := (starts == period[1]).sum()):
        text += f" Left out {several(at_end, 'event')} at the end itself."
    notes.tell(text)
    return inside, period
