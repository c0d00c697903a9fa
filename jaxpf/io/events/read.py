"""`read_events`: from a file or data in memory to a table, and from that to events or to periods with counts."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import date, datetime
from itertools import chain, compress, islice

import numpy as np
from numpy.lib.format import MAGIC_PREFIX

from jaxpf.io.events.arrays import read_array, read_memory
from jaxpf.io.events.columns import column_names
from jaxpf.io.events.counts import Spacing, choose_count, spacing_of, writes_zeros
from jaxpf.io.events.date_formats import check_format
from jaxpf.io.events.grids import Values
from jaxpf.io.events.layout import Layout, find_layout, take_cells
from jaxpf.io.events.logs import read_log
from jaxpf.io.events.names import Counting, counting, is_exposure, time_rank
from jaxpf.io.events.options import BadCell, Notes, Options, ReadingWarning, Where, as_conditions, quote
from jaxpf.io.events.records import PARQUET, read_json, read_parquet
from jaxpf.io.events.result import Events
from jaxpf.io.events.selection import Chosen, choose_rows, cut_period, note_dropped, note_pooling
from jaxpf.io.events.series import Series, find_series, note_changing_labels, note_totals
from jaxpf.io.events.source import MAX_ROWS, check_limit, load
from jaxpf.io.events.spellings import as_number, has_digit
from jaxpf.io.events.table import SAMPLE_ROWS, Table, dated_columns, without_footer
from jaxpf.io.events.tally import Counted, between_readings, joined, read_amounts, regular_frame, stated_frame, tally
from jaxpf.io.events.text import read_text
from jaxpf.io.events.times import Times, check_first_number, explain, on_axis, parse_times
from jaxpf.io.events.totals import check_not_cumulative, new_events
from jaxpf.io.events.trial_rows import TRIAL, look_like_trials, table_rows, text_rows, trials_by_column, trials_by_row
from jaxpf.io.events.wide import lengthened
from jaxpf.io.events.workbook import read_workbook
from jaxpf.runtime.system.naming import option


def read_events(
    path: str | os.PathLike[str] | Iterable[object],
    column: str | int | None = None,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_rows: int = 0,
    count: str | int | bool | None = None,
    exposure: str | int | None = None,
    missing_periods: str | None = None,
    where: Where = None,
    period: tuple[str | float | date, str | float | date] | None = None,
    trial: str | int | None = None,
    num_trials: int | None = None,
    drop_missing: bool = False,
    cumulative: bool | None = None,
    corrections: str | None = None,
    date_format: str | None = None,
    year: int | None = None,
) -> Events:
    """Reads a list of event times, a log or a table of counts, from a file or from memory.

    The options are needed only to choose rows, or where the file is ambiguous. An error names the one to give.

    Args:
        path: A text, JSON, JSON Lines, .xlsx, Parquet or .npy file; its content tells which, whatever its name. Or a
            DataFrame, Series, index, array or list.
        column: A name in any letter case, a position from 1, or parts of a date, as in "Date+Time".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03. It also makes 20240131 a date.
        decimal: The decimal mark, "." or ",". It also keeps 20240131 a number.
        timezone: Where dates without an offset were recorded, as in "Europe/Paris".
        encoding: That of a text file, as in "cp1251".
        sheet: The name of a workbook's sheet, or the key of one of a JSON file's tables.
        skip_rows: How many rows at the top to pass over.
        count: The column of counts. "none" or False reads each row as one event.
        exposure: A column that scales the rate of a table of counts, such as a population.
        missing_periods: "zero" or "unobserved", for the periods that have no row in a table of counts.
        where: The rows to keep, as in `{"unit": 3, "site": ["a", "b"]}` or `["unit=3", "site=a", "site=b"]`.
        period: A start and an end. What lies from the start up to, but not at, the end is kept.
        trial: The column of trials, or "rows" or "columns" if each of those holds the times of one trial.
        num_trials: The number of trials, where empty ones left no trace in the file.
        drop_missing: Whether to drop the rows that have no time, or a word for one, rather than refuse them.
        cumulative: Whether the counts are running totals. By default they are not, with a warning if they look it.
        corrections: For a negative count, or a total that falls: "earlier" takes the events back from the latest
            periods before it, and is the default for totals; "unobserved" leaves that period out.
        date_format: The spelling of the times, as for `strptime`: "%y%m%d %H%M%S". "%s" is Unix time.
        year: That of the earliest event, for dates that have none.

    Warns:
        ReadingWarning: Something may be misread. `Events.notes` has the same sentences, and others.

    Raises:
        ValueError: The file is missing, unreadable, too large, bad or ambiguous. The message is one line.
    """
    if count is True:
        raise ValueError(f"{option('count')} takes the name of a column, or False if each row is one event.")
    options = Options(
        *(_name(column), date_order, decimal, timezone, encoding, sheet, skip_rows),
        count="none" if count is False else _name(count),
        exposure=_name(exposure),
        missing_periods=missing_periods,
        where=as_conditions(where),
        period=tuple(period) if isinstance(period, Iterable) and not isinstance(period, str) else period,
        trial=_name(trial),
        num_trials=num_trials,
        drop_missing=drop_missing,
        cumulative=cumulative,
        corrections=corrections,
        date_format=date_format,
        year=year,
    )
    if date_format is not None:
        check_format(date_format)
    file, notes = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else None, Notes()
    name = f"The {type(path).__name__}" if file is None else file
    try:
        events = _assemble(*_table(None if file is None else load(file), path, options, notes), notes)
    except ValueError as error:
        raise ValueError(f"{name if name.isprintable() else repr(name)}: {error}") from None
    for doubt in notes.doubts:
        warnings.warn(doubt, ReadingWarning, stacklevel=2)
    return events


def _name(column: str | int | None) -> str | None:
    return None if column is None else str(column)


def _table(
    data: bytes | None, in_memory: Iterable[object] | os.PathLike[str], options: Options, notes: Notes
) -> tuple[Table, Options]:
    """A table with a row for each time, and the options that read it."""
    is_workbook = data is not None and data.startswith(b"PK\3\4")
    is_text = data is not None and not is_workbook and not data.startswith((MAGIC_PREFIX, PARQUET))
    frame = read_json(data, options, notes) if data and is_text else None
    if options.sheet is not None and not is_workbook and frame is None:
        raise ValueError(f"It is not a workbook. Leave out {option('sheet')}.")
    by_trial = replace(options, trial=TRIAL)
    if data is None or frame is not None:
        table = read_memory(in_memory if frame is None else frame, options)
    elif data.startswith(PARQUET):
        table = read_memory(read_parquet(data), options)
    elif not is_text:
        table = (read_workbook if is_workbook else read_array)(data, options)
    elif options.trial == "rows" or look_like_trials(islice(text_rows(data, options), SAMPLE_ROWS), options):
        return trials_by_row(text_rows(data, options), options, notes), by_trial
    elif log := read_log(data, options, notes):
        return log
    else:
        table = read_text(data, options)
    unnamed = table.separator is None and not any(map(time_rank, table.names or ()))
    if options.trial == "columns":
        return trials_by_column(table, notes), by_trial
    dated = dated_columns(table.header, [cells for _, cells in table.sample], options)
    if options.trial == "rows" or (unnamed and not dated and look_like_trials(table.sample, options)):
        return trials_by_row(table_rows(table), options, notes), by_trial
    table = without_footer(table, notes)
    return lengthened(table, dated, options, notes) if dated else (_numbered(table, options, notes), options)


def _assemble(table: Table, options: Options, notes: Notes) -> Events:
    layout = find_layout(table, options, notes)
    chosen = choose_rows(take_cells(table, layout), layout, options, notes)
    times, every = _parse(chosen, options, notes, headless=table.names is None and not table.typed)
    options = replace(options, date_order=times.order) if times.dated else options
    note_pooling(chosen, options, notes)

    count, spacing, series = layout.counts, None, None
    if options.count != "none" and (count is not None or table.width > 1):
        spacings = [spacing_of(some, layout.time.name) for some in ([times] if every is times else [every, times])]
        if count is not None or options.cumulative or spacings[-1].whole_days or spacings[-1].fill >= 0.1:
            series = find_series(chosen, times.values)
        if count is None and layout.end is not None and layout.candidates:
            spacings[0] = spacings[0]._replace(fill=max(spacings[0].fill, 0.1))
        if count is None:
            count = choose_count(chosen, spacings, series, options, notes)
        # A few rows of a daily table may be a week apart by chance.
        own = spacings[-1].fill >= 0.8 and spacings[-1].size >= 6
        spacing = spacings[-1] if own or not spacings[0].grid else spacings[0]
    note_dropped(chosen, None if options.cumulative else count, notes)
    if layout.time.finer and layout.time.finer[0] != count:
        notes.doubt(layout.time.finer[1])
    if count is not None and spacing is not None and (options.cumulative or _has_periods(spacing, layout)):
        return _as_periods(chosen, times, count, spacing, series, options, notes)
    if options.needs_counts:
        raise ValueError(
            f"These rows read as a list of events, but {option(options.needs_counts)} is for a table with a row for "
            f"each period. Name the column of counts with {option('count')}, or leave the option out."
        )
    return _as_list(chosen, times, count, options, notes)


def _numbered(table: Table, options: Options, notes: Notes) -> Table:
    """A lone column of counts, with the numbers of its rows for times."""
    if table.width > 1 or options.column or options.count == "none":
        return table
    name, numbers = column_names(table)[0], [as_number(cell, None) for cell in table.values(0)]
    whole = [number for number in numbers if number is not None and number >= 0 and number % 1 == 0]
    looks_like_counts = counting(name) is Counting.YES and 2 * len(whole) > len(numbers) and whole != sorted(whole)
    if not (options.count or options.cumulative or looks_like_counts):
        return table
    fix = "" if options.count or options.cumulative else f" If they are times, give {option('count', 'none')}."
    notes.tell(f"Column {quote(name)} is read as the counts of successive periods, numbered from 0.{fix}")
    first = table.sample[0][0]
    rows = ((number, [cells[0], str(number - first)]) for number, cells in chain(table.sample, table.rest))
    return Table([name, "time"], list(islice(rows, len(table.sample))), rows, typed=True)


def _has_periods(spacing: Spacing, layout: Layout) -> bool:
    return layout.end is not None or spacing.whole_days or spacing.fill >= 0.01 or spacing.unit in ("hour", "year", "1")


def _parse(chosen: Chosen, options: Options, notes: Notes, *, headless: bool) -> tuple[Times, Times]:
    """The times of the rows kept, and those of every row if they can be read: they too show how times are written."""
    cells, layout, kept = chosen.cells, chosen.layout, chosen.kept
    if not kept.all() and options.where:
        timed = kept | np.array(list(map(has_digit, cells.times)))
        try:
            every = parse_times(layout.time.spell(list(compress(cells.times, timed))), options, cells.marks, notes)
            return every.take(kept[timed]), every
        except BadCell:
            pass
    texts, rows = (cells.times, cells.rows) if kept.all() else (list(compress(cells.times, kept)), chosen.rows)
    try:
        times = parse_times(layout.time.spell(texts), options, cells.marks, notes)
        if headless and not times.dated:
            check_first_number(texts, times.values, rows)
    except BadCell as fault:
        raise ValueError(
            explain(fault, int(rows[fault.index]), texts[fault.index], layout.time.name, options)
        ) from None
    return times, times


def _as_list(chosen: Chosen, times: Times, count: int | None, options: Options, notes: Notes) -> Events:
    rows, name = chosen.rows, chosen.layout.time.name
    if count is not None:
        counts = read_amounts(chosen, count, options, whole=True)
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
    others = _common(chosen, period, origin, options, notes)
    return Events(axis[order], origin, name, rows[order], _offsets=times.take(order).offsets, **others)


def _as_periods(
    chosen: Chosen, times: Times, count: int, spacing: Spacing, series: Series | None, options: Options, notes: Notes
) -> Events:
    cells, layout, rows, name = chosen.cells, chosen.layout, chosen.rows, chosen.layout.time.name
    if not _has_periods(spacing, layout):
        frame = between_readings(times)
    elif layout.end is None:
        frame = regular_frame(times, spacing, name, options, notes)
    else:
        texts = chosen.column(layout.end)
        try:
            frame = stated_frame(times, parse_times(texts, options, cells.marks, notes), rows)
        except BadCell as fault:
            raise fault.at(rows[fault.index], cells.names[layout.end], texts[fault.index]) from None
    counts = read_amounts(chosen, count, options, whole=True)
    exposure = None if layout.exposure is None else read_amounts(chosen, layout.exposure, options, whole=False)
    table = Counted(rows, counts, exposure, cells.names[count], writes_zeros(cells.column(count)), chosen.num_trials)
    note_totals(chosen, counts, frame.of_row, series, notes)
    if options.cumulative is None:
        check_not_cumulative(counts, frame.of_row, series, table.column, options, notes)
    elif options.cumulative:
        if series is not None and not series.places:
            note_changing_labels(chosen, notes)
        added = new_events(counts, frame.of_row, series, rows, options, notes)
        frame, table = joined(frame, table._replace(counts=added), options, notes)
    inside, period = cut_period(times, frame.starts, frame.ends, name, options, notes)
    periods = tally(frame, table, inside, options, notes)
    if not periods.counts.any():
        raise ValueError(f"It holds no events: every count chosen in column {quote(table.column)} is zero or blank.")
    for unused in filter(is_exposure, cells.names[:100] if options.exposure is None else ()):
        notes.tell(f"Column {quote(unused)} is not used. To scale the rate by it, give {option('exposure', unused)}.")
    origin = times.origin(periods.starts[0])
    periods = replace(periods, starts=on_axis(periods.starts, origin), ends=on_axis(periods.ends, origin))
    return Events.from_periods(periods, origin, name, **_common(chosen, period, origin, options, notes))


def _common(chosen: Chosen, period: Values | None, origin: datetime | None, options: Options, notes: Notes) -> dict:
    """The fields of `Events` that a list and a table fill in alike."""
    asked = None if period is None else tuple(on_axis(period, origin).tolist())
    return {"_options": options, "num_trials": chosen.num_trials, "period": asked, "notes": tuple(notes.told)}
