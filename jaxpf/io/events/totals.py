"""Running totals, and the corrections that make a total fall or a period's count negative."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.grids import Integers
from jaxpf.io.events.names import is_cumulative, words
from jaxpf.io.events.options import CORRECTIONS, Mask, Notes, Options, quote, several
from jaxpf.io.events.series import Series
from jaxpf.runtime.system.naming import option

Floats = NDArray[np.float64]

_SMALL_FALL = 10


class Corrections(NamedTuple):
    """The rows whose counts are negative."""

    rows: Integers
    periods: Integers
    counts: Floats


def _in_order(totals: Floats, periods: Integers, series: Series) -> tuple[Integers, Mask]:
    """The rows that have a count, by series and then by period; and which follow another of their series."""
    order = np.flatnonzero(~np.isnan(totals))
    order = order[np.lexsort((periods[order], series.of_row[order]))]
    return order, np.diff(series.of_row[order], prepend=-1) == 0


def new_events(
    totals: Floats, periods: Integers, series: Series | None, rows: Integers, options: Options, notes: Notes
) -> Floats:
    """What each row's total adds to the last one of its series. A blank stays NaN."""
    if series is None:
        row = rows[(np.bincount(periods)[periods] > 1).argmax()]
        raise ValueError(
            f"Row {row} shares its period with others, and no column says which running total each belongs to. "
            f"Keep one row for each period and series, or choose one series with {option('where')}."
        )
    order, goes_on = _in_order(totals, periods, series)
    before, added = np.where(goes_on, np.roll(totals[order], 1), 0), np.full(len(totals), np.nan)
    added[order] = change = totals[order] - before
    if options.corrections is None:
        _check_falls(change, before, rows[order])
    read = np.unique(periods[order], return_inverse=True)[1]
    usual = 10 * max(3, change[goes_on].max(initial=0))
    faults = {
        "has no total for the period before": goes_on & (np.diff(read, prepend=0) > 1),
        "starts later than others, and with a large total, at": ~goes_on & (read > 0) & (change > usual),
        "ends before others, at": ~np.roll(goes_on, -1) & (read < read.max(initial=0)) & (totals[order] > 0),
    }
    for fault, where in faults.items():
        if where.any():
            notes.doubt(
                f"A series {fault} row {rows[order][where].min()} ({several(where.sum(), 'such row')}). Events are "
                f"counted where its total rises, so their sum may show a dip or a peak. Choose with {option('where')}."
            )
    return added


def check_first_total(counts: Integers, notes: Notes) -> None:
    first, *following = counts[:8]
    if len(following) > 2 and first > 10 * max(*following, 3):
        notes.doubt(
            f"The first total, {first:,}, is read as the events of one period, though it is far above those of the "
            f"next. If counting began earlier, leave that period out with {option('period')}."
        )


def _check_falls(change: Floats, before: Floats, rows: Integers) -> None:
    falls, rises, choices = (change < 0).sum(), (change > 0).sum(), option("corrections", *CORRECTIONS)
    if falls >= 3 and 2 * falls > rises:
        raise ValueError(
            f"The counts fall in {falls:,} rows and rise in {rises:,}, so they are hardly running totals. Leave out "
            f"{option('cumulative')}, or if they are, give {choices}."
        )
    if (steep := (-change > np.maximum(before / 2, _SMALL_FALL)) | ((-change == before) & (before > 2))).any():
        at = steep.argmax()
        raise ValueError(
            f"Row {rows[at]}: the total falls from {before[at]:,.0f} to {before[at] + change[at]:,.0f}. If that is a "
            f"misprint, leave it blank. If counting starts again, give {option('corrections', 'unobserved')}; if it is "
            f"a revision, {option('corrections', 'earlier')}."
        )


def corrected(
    counts: Integers, observed: Mask, negative: Corrections, noun: str, options: Options, notes: Notes
) -> tuple[Integers, Mask]:
    """The periods' counts with none below zero, and which are observed."""
    amount, short = several(-negative.counts.sum(), "event"), observed & (counts < 0)
    what = f"{several(len(negative.rows), 'correction')} of {amount} in all (first: row {negative.rows.min()})"
    if options.corrections == "unobserved":
        kept = observed & ~np.isin(np.arange(len(counts)), negative.periods)
        notes.tell(f"{what} left {several((observed & ~kept).sum(), noun)} unobserved. The others are as reported.")
        return counts.clip(0), kept
    # No total may exceed a later one, so events are taken back from the latest periods that have any.
    totals = np.minimum.accumulate(np.cumsum(np.where(observed, counts, 0))[::-1])[::-1].clip(0)
    mended = np.diff(totals, prepend=0)
    lowered = int((observed & (mended < counts)).sum())
    notes.tell(
        f"{what}: each is netted against its own {noun}, and then against the latest before it. "
        f"That lowered {several(lowered, 'earlier ' + noun)}, and the counts add up to the net total. A fit will see "
        f"dips there; to leave each corrected {noun} out instead, give {option('corrections', 'unobserved')}.",
        doubt=bool(lowered > 3 * short.sum()),
    )
    return mended, observed


def check_not_cumulative(
    counts: Floats, periods: Integers, series: Series | None, name: str, options: Options, notes: Notes
) -> None:
    """Objects to counts that are called running totals, or that nearly always rise in each series."""
    if series is None:
        changes = np.diff(np.bincount(periods, counts)[np.unique(periods)])
    else:
        order, goes_on = _in_order(counts, periods, series)
        changes = np.diff(counts[order], prepend=0)[goes_on]
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    named = is_cumulative(name, surely=True) or (is_cumulative(name) and options.count is None and rises >= 4)
    if named and falls <= 0.1 * len(changes):
        fix = f"Give {option('cumulative', True)}, or choose another {option('count')}."
        raise ValueError(f"Column {quote(name)} holds running totals. {fix}")
    rising = falls <= 0.2 * rises and rises >= (5 if len(changes) < 12 else 2)
    if is_cumulative(name, surely=True) or (rising and not {"new", "daily"} & set(words(name).split())):
        how = "never fall" if not falls else "seldom fall" if falls <= 0.2 * rises else "are called cumulative"
        fix = f"If they are, give {option('cumulative', True)}; if not, {option('cumulative', False)}."
        notes.doubt(f"The counts in column {quote(name)} {how}, so they may be running totals. {fix}")
