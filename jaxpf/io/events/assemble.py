"""From a table to `Events`: its columns, the rows chosen, and then a list of events or periods with counts."""

from dataclasses import replace
from itertools import chain, compress, islice

import numpy as np

from jaxpf.io.events.cells import Cells, take_cells
from jaxpf.io.events.columns import column_names
from jaxpf.io.events.counts import choose_count, read_amounts, writes_zeros
from jaxpf.io.events.cutting import cut_period
from jaxpf.io.events.footer import without_footer
from jaxpf.io.events.layout import Layout, find_layout
from jaxpf.io.events.names import Counting, counting
from jaxpf.io.events.notes import Notes, several
from jaxpf.io.events.numbers import as_number
from jaxpf.io.events.options import BadCell, Options, option, quote
from jaxpf.io.events.result import Events
from jaxpf.io.events.selection import Mask, count_trials, lacking, matching, note_pooling, trial_numbers
from jaxpf.io.events.source import MAX_ROWS, check_limit
from jaxpf.io.events.spacing import Spacing, spacing_of
from jaxpf.io.events.spellings import PADDING
from jaxpf.io.events.table import Table
from jaxpf.io.events.tally import Counted, regular_frame, stated_frame, tally
from jaxpf.io.events.times import Times, check_first_number, explain, on_axis, parse_times


def assemble(table: Table, options: Options, notes: Notes) -> Events:
    table = _numbered(without_footer(table, notes), options, notes)
    layout = find_layout(table, options, notes)
    cells = take_cells(table, layout.time, layout.others)
    kept, num_trials = _choose_rows(cells, layout, options, notes)
    times, every = _parse(cells, kept, layout, options, headless=table.names is None and not table.typed)
    options = replace(options, date_order=times.order) if times.dated else options
    note_pooling(cells, layout.groups, kept, options, notes)

    count, spacing = layout.counts, None
    if options.count != "none" and (count is not None or table.width > 1):
        spacings = [spacing_of(some, layout.time.name) for some in ([times] if every is times else [every, times])]
        if count is None and layout.end is not None and layout.candidates:
            spacings[0] = spacings[0]._replace(fill=max(spacings[0].fill, 0.1))
        if count is None:
            count = choose_count(layout.candidates, cells, spacings, options, notes)
        # A few rows of a daily table may be a week apart by chance.
        own = spacings[-1].fill >= 0.8 and spacings[-1].size >= 6
        spacing = spacings[-1] if own or not spacings[0].grid else spacings[0]
    if count is None or spacing is None or not _has_periods(spacing, layout):
        if options.needs_counts:
            name = "exposure" if options.exposure else "missing_periods"
            raise ValueError(
                f"These rows read as a list of events, but {option(name)} is for a table with a row for each period. "
                f"Name the column of counts with {option('count')}, or leave the option out."
            )
        events = _as_list(cells, kept, times, count, layout, options, notes)
    else:
        events = _as_periods(cells, kept, times, count, spacing, num_trials, layout, options, notes)
    object.__setattr__(events, "num_trials", num_trials)  # `replace` would expand the counts.
    object.__setattr__(events, "notes", tuple(notes.told))
    return events


def _numbered(table: Table, options: Options, notes: Notes) -> Table:
    """A lone column of counts, with the numbers of its rows for times."""
    if table.width > 1 or options.column or options.count == "none":
        return table
    name, numbers = column_names(table)[0], [as_number(cell, None) for cell in table.values(0)]
    whole = [number for number in numbers if number is not None and number >= 0 and number % 1 == 0]
    if not (
        options.count or (counting(name) is Counting.YES and 2 * len(whole) > len(numbers) and whole != sorted(whole))
    ):
        return table
    fix = "" if options.count else f" If they are times, give {option('count', 'none')}."
    notes.tell(f"Column {quote(name)} is read as the counts of successive periods, numbered from 0.{fix}")
    first = table.sample[0][0]
    rows = ((number, [cells[0], str(number - first)]) for number, cells in chain(table.sample, table.rest))
    return Table([name, "time"], list(islice(rows, len(table.sample))), rows, typed=True)


def _has_periods(spacing: Spacing, layout: Layout) -> bool:
    return layout.end is not None or spacing.whole_days or spacing.fill >= 0.01 or spacing.unit in ("hour", "year", "1")


def _choose_rows(cells: Cells, layout: Layout, options: Options, notes: Notes) -> tuple[Mask, int]:
    masks = matching(cells, layout.allowed, options, notes)
    kept = np.all([np.ones(len(cells.rows), bool), *masks.values()], axis=0)
    num_trials = options.num_trials or 1
    if layout.trial:
        trials = trial_numbers(cells, layout.trial)
        timeless = np.array([bool(PADDING.fullmatch(cell)) for cell in cells.times])
        if (bad := kept & ~timeless & (trials < 0)).any():
            raise ValueError(f"Row {cells.rows[bad.argmax()]} has no trial. Fill it in, or remove the row.")
        num_trials = count_trials(cells, layout.trial, trials, masks, options.num_trials, notes)
        # A trial's only row may lack a time, to show that it was run and had no events.
        kept &= ~(timeless & (trials >= 0) & (np.bincount(trials[kept] + 1, minlength=len(kept) + 1)[trials + 1] == 1))
        empty = num_trials - len(np.unique(trials[kept & ~timeless]))
        notes.tell(
            f"The events are those of {several(num_trials, 'trial')}{f', {empty:,} of them empty' * (empty > 0)}."
        )
    if options.drop_missing and (dropped := kept & lacking(cells.times)).any():
        first = f"{'the first is ' * (int(dropped.sum()) > 1)}row {cells.rows[dropped.argmax()]}"
        notes.tell(f"Dropped {several(dropped.sum(), 'row')} that had no time ({first}).")
        kept &= ~dropped
    if not kept.any():
        raise ValueError(f"It holds no events: no row chosen has a time in column {quote(layout.time.name)}.")
    return kept, num_trials


def _parse(cells: Cells, kept: Mask, layout: Layout, options: Options, *, headless: bool) -> tuple[Times, Times]:
    """The times of the rows kept, and those of every row if they can be read: they too show how times are written."""
    if not kept.all() and options.where:
        timed = kept | ~lacking(cells.times)
        try:
            every = parse_times(layout.time.spell(list(compress(cells.times, timed))), options, cells.marks)
            return every.take(kept[timed]), every
        except BadCell:
            pass
    texts, rows = (cells.times, cells.rows) if kept.all() else (list(compress(cells.times, kept)), cells.rows[kept])
    try:
        times = parse_times(layout.time.spell(texts), options, cells.marks)
        if headless and not times.dated:
            check_first_number(texts, times.values, rows)
    except BadCell as fault:
        raise ValueError(explain(fault, int(rows[fault.index]), texts[fault.index], layout.time.name)) from None
    return times, times


def _as_list(
    cells: Cells, kept: Mask, times: Times, count: int | None, layout: Layout, options: Options, notes: Notes
) -> Events:
    rows, name = cells.rows[kept], layout.time.name
    if count is not None:
        counts = read_amounts(cells, count, kept, options.decimal, whole=True)
        if np.isnan(counts).any() or not counts.any():
            raise ValueError(f"Row {rows[np.isnan(counts).argmax()]} has no count. Fill it in, or remove the row.")
        check_limit(int(counts.sum()), MAX_ROWS, "events at times that are not evenly spaced")
        index = np.repeat(np.arange(len(rows)), counts.astype(np.int64))
        times, rows = times.take(index), rows[index]
        notes.doubt("The times are not evenly spaced, so each count is read as that many events at one instant.")
    inside, period = cut_period(times, times.values, None, name, options, notes)
    if period is not None:
        times, rows = times.take(inside), rows[inside]
    origin = times.origin(times.values.min())
    axis = on_axis(times.values, origin)
    order = np.argsort(axis, kind="stable")
    asked = None if period is None else tuple(on_axis(period, origin).tolist())
    return Events(axis[order], origin, name, rows[order], options, period=asked, _offsets=times.take(order).offsets)


def _as_periods(
    cells: Cells,
    kept: Mask,
    times: Times,
    count: int,
    spacing: Spacing,
    num_trials: int,
    layout: Layout,
    options: Options,
    notes: Notes,
) -> Events:
    rows, name = cells.rows[kept], layout.time.name
    if layout.end is None:
        frame = regular_frame(times, spacing, name, options, notes)
    else:
        texts = list(compress(cells.column(layout.end), kept))
        try:
            frame = stated_frame(times, parse_times(texts, options, cells.marks), rows)
        except BadCell as fault:
            where = f"Row {rows[fault.index]}, column {quote(cells.names[layout.end])}"
            raise ValueError(f"{where}: {quote(texts[fault.index])} {fault}") from None
    counts = read_amounts(cells, count, kept, options.decimal, whole=True)
    exposure = (
        None if layout.exposure is None else read_amounts(cells, layout.exposure, kept, options.decimal, whole=False)
    )
    table = Counted(rows, counts, exposure, cells.names[count], writes_zeros(cells.column(count)), num_trials)
    inside, period = cut_period(times, frame.starts, frame.ends, name, options, notes)
    periods = tally(frame, table, inside, options, notes)
    if not periods.counts.any():
        raise ValueError(f"It holds no events: every count chosen in column {quote(table.column)} is zero or blank.")
    for text, doubt in layout.notes_on_counts:
        notes.tell(text, doubt=doubt)
    origin = times.origin(periods.starts[0])
    periods = replace(periods, starts=on_axis(periods.starts, origin), ends=on_axis(periods.ends, origin))
    asked = None if period is None else tuple(on_axis(period, origin).tolist())
    return Events.from_periods(periods, origin, name, _options=options, period=asked)
