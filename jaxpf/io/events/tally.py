"""From rows with counts to the periods that were observed."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.counts import Spacing, Uneven
from jaxpf.io.events.grids import DAY, Integers, Values
from jaxpf.io.events.names import is_period
from jaxpf.io.events.options import CORRECTIONS, BadCell, Mask, Notes, Options, quote, require, several
from jaxpf.io.events.result import Periods
from jaxpf.io.events.selection import Chosen
from jaxpf.io.events.source import MAX_ROWS
from jaxpf.io.events.spellings import UNCLEAR_MARK, lacking, parse_numbers
from jaxpf.io.events.times import Times
from jaxpf.io.events.totals import Corrections, check_first_total, corrected
from jaxpf.runtime.system.naming import option

Floats = NDArray[np.float64]

_FAR_FROM_ZERO = 10  # A table that leaves out its zeros still has small counts.

MAX_COUNT = 10**15  # float64 holds every whole number up to here.
_THOUSANDS = {mark: re.compile(rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}


class Frame(NamedTuple):
    """Every period from the first row's to the last row's, in the units of `Times`, and the period of each row."""

    starts: Values
    ends: Values
    of_row: Integers
    unit: str
    noun: str = "period"


class Counted(NamedTuple):
    """The rows of a table of counts. NaN is a blank."""

    rows: Integers
    counts: Floats
    exposure: Floats | None
    column: str
    writes_zeros: bool
    num_trials: int


def regular_frame(times: Times, spacing: Spacing, name: str, options: Options, notes: Notes) -> Frame:
    index = spacing.locate(times)
    first, last = index.min(), index.max()
    if last - first >= MAX_ROWS:
        raise ValueError(f"Its rows span more than {MAX_ROWS:,} periods of {spacing.unit}. Look for a mistyped time.")
    if isinstance(spacing.grid, Uneven):
        notes.doubt(f"The rows are unevenly spaced, {spacing.unit} apart. Each period is taken to last until the next.")
    steps = np.diff(index)
    starts_again = 2 * (steps == 1).sum() > len(steps) and first < index[0] and (steps < -1).any()
    if starts_again and is_period(name) and not times.dated:
        notes.doubt(f"The numbers in column {quote(name)} start again, and are sorted as they are. Add the year.")
    edges = spacing.edges(np.arange(first, last + 2), times, name, options.timezone)
    return Frame(edges[:-1], edges[1:], index - first, spacing.unit, spacing.noun)


def stated_frame(times: Times, ends: Times, rows: Integers) -> Frame:
    """The periods of a table that gives the end of each. A stretch between two is a period without a row."""
    starts, first, index = np.unique(times.values, return_index=True, return_inverse=True)
    stops = ends.values
    if times.dated:
        # 1 to 7 March includes the 7th, unless the next period starts then. So it is with 23:59 and 23:59:59.
        tick = next((t for t in (DAY, 60_000_000, 1_000_000) if not (np.append(times.wall, ends.wall) % t).any()), 0)
        between = starts[1:] - stops[first][:-1]
        if (between == tick).sum() > (between == 0).sum() or (tick == DAY and not (between == 0).any()):
            stops = stops + tick
    elif len(starts) > 1 and (starts[1:] - stops[first][:-1] == 1).all() and not (starts % 1).any():
        stops = stops + 1
    bad = (stops <= times.values) | (stops != stops[first][index]) | (stops > np.append(starts[1:], stops.max())[index])
    if bad.any():
        raise ValueError(f"Row {rows[bad.argmax()]}: its period is empty, or overlaps another. Correct the row.")
    edges = np.union1d(starts, stops)
    return Frame(edges[:-1], edges[1:], np.searchsorted(edges, times.values), "")


def between_readings(times: Times) -> Frame:
    """For running totals at uneven times. The first has a period of no length, since it is where counting starts."""
    ends, index = np.unique(times.values, return_inverse=True)
    return Frame(np.append(ends[0], ends[:-1]), ends, index, "")


def joined(frame: Frame, table: Counted, options: Options, notes: Notes) -> tuple[Frame, Counted]:
    """For running totals: a period that has none is joined to the next that has, which counts the events of both."""
    read = ~np.isnan(table.counts)
    if not read.any() or (read.all() and options.missing_periods == "zero"):
        return frame, table
    first = 0
    if frame.starts[0] == frame.ends[0]:
        notes.tell(
            "The times are uneven, so each period runs from one total to the next. Counting starts at the first."
        )
        first = int(frame.of_row[read].min()) + 1
        read &= frame.of_row >= first
    periods, index = np.unique(frame.of_row[read], return_inverse=True)
    if not len(periods):
        raise ValueError("It holds no events: one running total shows none. Add rows.")
    starts = np.append(frame.starts[first], frame.ends[periods[:-1]])
    if skipped := int(periods[-1] + 1 - first - len(periods)):
        zero = f" If the total did not change then, give {option('missing_periods', 'zero')}." * bool(read.all())
        notes.tell(f"Joined {several(skipped, frame.noun)} with no total to the next that has one.{zero}")
    frame = Frame(starts, frame.ends[periods], index, *(("",) if skipped else (frame.unit, frame.noun)))
    exposure = None if table.exposure is None else table.exposure[read]
    return frame, table._replace(rows=table.rows[read], counts=table.counts[read], exposure=exposure)


def tally(frame: Frame, table: Counted, inside: Mask, options: Options, notes: Notes) -> Periods:
    """The periods observed among those `inside`, still in the units of `Times`."""
    size, noun, index = len(frame.starts), frame.noun, frame.of_row
    usable = ~np.isnan(table.counts)
    if table.exposure is not None:
        if (bad := (table.exposure == 0) & (table.counts > 0)).any():
            raise ValueError(f"Row {table.rows[bad.argmax()]} has events but an exposure of zero. Correct the row.")
        usable &= table.exposure > 0
    written, used = np.bincount(index, minlength=size), np.bincount(index[usable], minlength=size)
    counts = np.bincount(index[usable], table.counts[usable], size).astype(np.int64)
    # With a row blank, the sum of the others would pass for a dip, unless the exposure falls with it.
    scaled = table.exposure is not None or (table.num_trials > 1 and written.max() <= table.num_trials)
    observed = (used > 0) & (scaled | (used == written))
    if options.cumulative and inside[0]:
        check_first_total(counts, notes)
    if (blank := ~usable & inside[index]).any():
        what = "count" if table.exposure is None else "count or no exposure"
        notes.tell(
            f"{several(blank.sum(), 'row')} with no {what} (first: row {table.rows[blank.argmax()]}) "
            f"left {several((inside & ~observed & (written > 0)).sum(), noun)} unobserved."
        )
    if (negative := usable & (table.counts < 0)).any():
        corrections = Corrections(table.rows[negative], index[negative], table.counts[negative])
        counts, observed = corrected(counts, observed, corrections, noun, options, notes)
    zero, why = _missing_are_zero(table, options)
    _note_rows(written[inside], table, zero, why, noun, notes)

    exposure = None
    if table.exposure is not None and observed.any():
        exposure = np.bincount(index[usable], table.exposure[usable], size)
        exposure /= np.maximum(used, 1) if zero and table.num_trials > 1 else table.num_trials
        between = np.interp(np.arange(size), np.flatnonzero(observed), exposure[observed])
        exposure = np.where(observed, exposure, between)
    elif scaled:
        seen = table.num_trials - (written - used) if zero or options.num_trials else used
        exposure = seen / table.num_trials if (seen[observed] != table.num_trials).any() else None
    kept = inside & (observed | (zero & (written == 0)))
    order = np.flatnonzero(usable & kept[index])
    order = order[np.argsort(index[order], kind="stable")]
    rows = np.stack([table.rows[order], table.counts[order].astype(np.int64)])
    if negative.any():  # Each period's events are credited to its first row.
        periods, firsts = np.unique(index[order], return_index=True)
        rows = np.stack([rows[0, firsts], counts[periods]])
    exposure = None if exposure is None else exposure[kept]
    return Periods(frame.starts[kept], frame.ends[kept], counts[kept], exposure, frame.unit, table.column, rows)


def _missing_are_zero(table: Counted, options: Options) -> tuple[bool, str]:
    """Whether a period with no row had no events, and the reason if that is a guess."""
    if options.missing_periods or options.cumulative:
        return options.missing_periods == "zero" or bool(options.cumulative), ""
    if table.writes_zeros:
        return False, ", since the table writes its zeros"
    if not (table.counts < _FAR_FROM_ZERO).any():
        return False, f", since no count is below {_FAR_FROM_ZERO}"
    return True, ", since the table writes no zeros"


def _note_rows(written: Integers, table: Counted, zero: bool, why: str, noun: str, notes: Notes) -> None:
    """Says how periods with no row, or with several, were taken."""
    if absent := int((written == 0).sum()):
        taken, other = ("having no events", "unobserved") if zero else ("unobserved", "zero")
        between = ", with an exposure between those of their neighbours" * (zero and table.exposure is not None)
        notes.tell(
            f"{several(absent, noun)} with no row {'is' if absent == 1 else 'are'} taken as {taken}{between}{why}. "
            f"To change that, give {option('missing_periods', other)}.",
            doubt=bool(why) and 2 * absent > len(written),
        )
    present = written[written > 0]
    if len(present) and present.max() > table.num_trials:
        uneven = present.min() < present.max() and not zero and table.exposure is None
        amount = f"{present.max():,}" if present.min() == present.max() else f"up to {present.max():,}"
        notes.tell(
            f"Rows of the same {noun} are summed, {amount} at a time. Choose among them with {option('where')}."
            + f" A {noun} with fewer rows will look like a dip." * bool(uneven),
            doubt=bool(uneven),
        )


def read_amounts(chosen: Chosen, place: int, options: Options, *, whole: bool) -> Floats:
    """The counts, if `whole`, or the exposures of the rows kept. A blank is NaN."""
    cells, texts = chosen.cells, chosen.column(place)
    filled = np.flatnonzero(~lacking(texts))
    texts, amounts = [texts[index] for index in filled], np.full(len(texts), np.nan)
    try:
        values = parse_numbers(texts, options.decimal or _mark(texts, cells.marks, whole), cells.marks)
        fix = "Correct it, or leave it blank if it is unknown"
        if not whole or options.cumulative:
            require(values >= 0, f"is negative, which {'a total' if whole else 'an exposure'} cannot be. {fix}.")
        elif options.corrections is None:
            choices = f"If it takes back earlier events, give {option('corrections', *CORRECTIONS)}"
            require(values >= 0, f"is negative, which a count cannot be. {fix}. {choices}.")
        if whole:
            fix = f"Give counts, not rates or averages, or choose another {option('count')}."
            require(values % 1 == 0, f"is not a whole number. {fix}")
            require(
                (values if options.cumulative else np.cumsum(abs(values))) <= MAX_COUNT,
                f"takes the total past {MAX_COUNT:,} events. Correct the row.",
            )
    except BadCell as fault:
        raise fault.at(chosen.rows[filled[fault.index]], cells.names[place], texts[fault.index]) from None
    amounts[filled] = values
    return amounts


def _mark(texts: list[str], nearby: set[str], whole: bool) -> str | None:
    """The decimal mark, where the other one groups thousands: no count is 1,234 in the sense of a fraction."""
    for group, mark in (",", "."), (".", ","):
        marked = [text for text in texts if group in text]
        if marked and all(map(_THOUSANDS[group].fullmatch, marked)):
            if nearby == {mark} or (group == "," and (whole or nearby != {","})):
                return mark
            if whole and len(marked) < len(texts):
                raise BadCell(texts.index(marked[0]), UNCLEAR_MARK)
    return None
