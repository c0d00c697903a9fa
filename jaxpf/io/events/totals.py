"""Running totals, and the corrections that make a total fall or a period's count negative."""

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.grids import Integers
from jaxpf.io.events.names import is_cumulative
from jaxpf.io.events.options import CORRECTIONS, Mask, Notes, Options, quote, several
from jaxpf.io.events.series import Series
from jaxpf.runtime.system.naming import option

Floats = NDArray[np.float64]

_SMALL_FALL = 10


def new_events(
    totals: Floats, periods: Integers, series: Series | None, rows: Integers, options: Options, notes: Notes
) -> Floats:
    """What each row's total adds to the last one of its series. A blank stays NaN."""
    order = np.flatnonzero(~np.isnan(totals))
    of_row = _by_position(periods, rows) if series is None else series.of_row
    order = order[np.lexsort((periods[order], of_row[order]))]
    goes_on = np.diff(of_row[order], prepend=-1) == 0
    before, added = np.where(goes_on, np.roll(totals[order], 1), 0), np.full(len(totals), np.nan)
    added[order] = change = totals[order] - before
    if options.corrections is None:
        _check_falls(change, before, rows[order])
    read = np.unique(periods[order], return_inverse=True)[1]
    if (late := goes_on & (np.diff(read, prepend=0) > 1)).any():
        notes.doubt(
            f"A series has no total for the period before row {rows[order][late].min()}, though others have. "
            f"Its events are counted in the period of its next total ({several(late.sum(), 'row')})."
        )
    return added


def check_first_total(counts: Integers, notes: Notes) -> None:
    first, *following = counts[:8]
    if len(following) > 2 and first > 10 * max(*following, 3):
        notes.doubt(
            f"The first total, {first:,}, is read as the events of one period, though it is far above those of the "
            f"next. If counting began earlier, leave that period out with {option('period')}."
        )


def _by_position(periods: Integers, rows: Integers) -> Integers:
    """With no labels, a series is the first row of each period, or the second."""
    order, sizes = np.argsort(periods, kind="stable"), np.bincount(periods)
    if (odd := sizes[periods] != np.median(sizes[sizes > 0])).any():
        raise ValueError(
            f"The period of row {rows[odd.argmax()]} has more or fewer rows than most, and no column says which "
            f"running total each belongs to. Remove repeated rows, or choose one series with {option('where')}."
        )
    return np.argsort(order) % sizes.max()


def _check_falls(change: Floats, before: Floats, rows: Integers) -> None:
    falls, rises, choices = (change < 0).sum(), (change > 0).sum(), option("corrections", *CORRECTIONS)
    if falls >= 3 and 2 * falls > rises:
        raise ValueError(
            f"The counts fall in {falls:,} rows and rise in {rises:,}, so they are hardly running totals. Leave out "
            f"{option('cumulative')}, or if they are, give {choices}."
        )
    if (steep := -change > np.maximum(before / 2, _SMALL_FALL)).any():
        at = steep.argmax()
        raise ValueError(
            f"Row {rows[at]}: the total falls from {before[at]:,.0f} to {before[at] + change[at]:,.0f}. If that is a "
            f"misprint, leave it blank. If counting starts again, give {option('corrections', 'unobserved')}; if it is "
            f"a revision, {option('corrections', 'earlier')}."
        )


def corrected(
    counts: Integers, observed: Mask, negative: Floats, row: int, noun: str, options: Options, notes: Notes
) -> tuple[Integers, Mask]:
    """The periods' counts with none below zero, and which are observed. `negative` are the rows', from `row` on."""
    what = f"{several(len(negative), 'correction')} of {several(-negative.sum(), 'event')} in all (first: row {row})"
    short = observed & (counts < 0)
    if options.corrections == "unobserved":
        notes.tell(f"{what} left {several(short.sum(), noun)} unobserved. Earlier counts are as they were reported.")
        return counts.clip(0), observed & ~short
    # No total may exceed a later one, so events are taken back from the latest periods that have any.
    totals = np.minimum.accumulate(np.cumsum(np.where(observed, counts, 0))[::-1])[::-1].clip(0)
    mended = np.diff(totals, prepend=0)
    lowered = int((observed & (mended < counts)).sum())
    far = lowered > 3 * short.sum()
    notes.tell(
        f"{what}: each is netted against its own {noun}, and then against the latest before it. "
        f"That lowered {several(lowered, 'earlier ' + noun)}, and the counts add up to the net total."
        + f" To leave them as they were, give {option('corrections', 'unobserved')}."
        * bool(far),
        doubt=bool(far),
    )
    return mended, observed


def check_not_cumulative(counts: Integers, name: str, options: Options, notes: Notes) -> None:
    """`counts` are those of the periods that have rows, in order."""
    changes = np.diff(counts)
    rises, falls = (changes > 0).sum(), (changes < 0).sum()
    named = is_cumulative(name, surely=True) or (is_cumulative(name) and options.count is None and rises >= 4)
    if named and falls <= 0.1 * len(changes):
        fix = f"Give {option('cumulative', True)}, or choose another {option('count')}."
        raise ValueError(f"Column {quote(name)} holds running totals. {fix}")
    if is_cumulative(name, surely=True) or (rises >= 5 and falls <= 0.2 * rises):
        how = "never fall" if not falls else "seldom fall" if falls <= 0.2 * rises else "are called cumulative"
        fix = f"If they are, give {option('cumulative', True)}; if not, {option('cumulative', False)}."
        notes.doubt(f"The counts in column {quote(name)} {how}, so they may be running totals. {fix}")
