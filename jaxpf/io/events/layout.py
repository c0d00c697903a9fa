"""Which column plays which part."""

import re
from typing import NamedTuple

from jaxpf.io.events.columns import Column, choose_column, column_names, look_up
from jaxpf.io.events.counts import Candidate, find_candidates
from jaxpf.io.events.names import (
    Counting,
    counting,
    is_end,
    is_exposure,
    is_start,
    is_trial,
    is_unit_of_recording,
    words,
)
from jaxpf.io.events.notes import Notes
from jaxpf.io.events.options import Options, option, quote
from jaxpf.io.events.selection import conditions
from jaxpf.io.events.spellings import Kind, kind
from jaxpf.io.events.table import Table

_WHOLE = re.compile(r"(?:grand )?totals?|all|all \w+|overall|both|both sexes|gesamt|insgesamt|world")


class Layout(NamedTuple):
    """Places of columns."""

    time: Column
    end: int | None  # That of each period.
    counts: int | None  # If it is named.
    candidates: list[Candidate]  # If it is not.
    exposure: int | None
    trial: tuple[int, ...]
    allowed: dict[int, list[str]]
    groups: list[int]  # Trials or units that no option speaks of.
    notes_on_counts: list[tuple[str, bool]]  # For a table of counts only, each with whether it is a doubt.

    @property
    def others(self) -> list[int]:
        """The columns to read beside the times."""
        places = {self.end, self.counts, self.exposure, *self.trial, *self.allowed, *self.groups}
        return sorted(place for place in places | {c.place for c in self.candidates} if place is not None)


def find_layout(table: Table, options: Options, notes: Notes) -> Layout:
    names = column_names(table)
    count = None if options.count in (None, "none") else _one(options.count, names, "count")
    exposure = _one(options.exposure, names, "exposure")
    trial = () if options.trial is None else look_up(options.trial, names, "trial")
    allowed = conditions(names, options)
    taken = {place for place in (count, exposure, *trial) if place is not None}
    if len(taken) < (count is not None) + (exposure is not None) + len(trial):
        raise ValueError("One column is named for two of the counts, the exposure and the trials. Correct the options.")

    counted = options.count != "none" and (count is not None or Counting.YES in map(counting, names))
    ends = [place for place, name in enumerate(names) if is_end(name) and place not in taken]
    starts = [place for place, name in enumerate(names) if is_start(name) and place not in taken]
    stated = counted and len(starts) == len(ends) == 1 and _alike(table, starts[0], ends[0])
    labels = {place for place in allowed if is_trial(names[place]) or is_unit_of_recording(names[place])}
    time = choose_column(table, options, taken | labels | set(ends if stated else ()), notes, counted=counted)
    if set(time.places) & taken:
        raise ValueError(
            f"Column {quote(time.name)} cannot hold both the times and something else. Correct the options."
        )
    end = ends[0] if stated and time.places == (starts[0],) else None

    taken |= {*time.places, *allowed}
    candidates = [] if options.count is not None else find_candidates(table, taken | set(ends if stated else ()))
    spoken_of = taken - {place for place, values in allowed.items() if is_trial(names[place]) and len(values) > 1}
    groups = [
        p for p, name in enumerate(names) if p not in spoken_of and (is_trial(name) or is_unit_of_recording(name))
    ]
    later = _notes_on_counts(table, names, taken, options)
    return Layout(time, end, count, candidates, exposure, trial, allowed, groups[:4], later)


def _one(wanted: str | None, names: list[str], name: str) -> int | None:
    if wanted is None:
        return None
    if len(places := look_up(wanted, names, name)) > 1:
        raise ValueError(f"{option(name)} takes one column, not {quote(wanted)}.")
    return places[0]


def _alike(table: Table, start: int, end: int) -> bool:
    kinds = {kind(cell) for place in (start, end) for cell in table.values(place)}
    return kinds in ({Kind.DATE}, {Kind.NUMBER})


def _notes_on_counts(table: Table, names: list[str], taken: set[int], options: Options) -> list[tuple[str, bool]]:
    found = []
    for place, name in enumerate(names[:100]):
        if place in taken:
            continue
        if options.exposure is None and is_exposure(name):
            found.append(
                (f"Column {quote(name)} is not used. To scale the rate by it, give {option('exposure', name)}.", False)
            )
        values = dict.fromkeys(table.values(place))
        if len(values) > 1 and (whole := next((cell for cell in values if _WHOLE.fullmatch(words(cell))), None)):
            twice = f"Column {quote(name)} has rows for {quote(whole)} among others, so events may be counted twice."
            found.append((f"{twice} Choose rows with {option('where')}.", True))
    return found
