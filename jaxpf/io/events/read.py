"""`read_events`: the steps from a path, or data in memory, to `Events`."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from itertools import islice

from numpy.lib.format import MAGIC_PREFIX

from jaxpf.io.events.array import read_array
from jaxpf.io.events.assemble import assemble
from jaxpf.io.events.frames import read_memory
from jaxpf.io.events.names import time_rank
from jaxpf.io.events.notes import Notes, ReadingWarning
from jaxpf.io.events.options import Options, Where, as_conditions, option
from jaxpf.io.events.result import Events
from jaxpf.io.events.source import load
from jaxpf.io.events.table import SAMPLE_ROWS, Table
from jaxpf.io.events.text import read_text
from jaxpf.io.events.trial_rows import TRIAL, look_like_trials, table_rows, text_rows, trials_by_column, trials_by_row
from jaxpf.io.events.workbook import read_workbook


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
) -> Events:
    """Reads a list of event times, or a table of counts, from a text, .xlsx or .npy file or from memory.

    The options are needed only to choose rows, or where the file is ambiguous. An error names the one to give.

    Args:
        path: The file. Its content tells its format, whatever its name. Or a DataFrame, Series, index, array or list.
        column: A name in any letter case, a position from 1, or parts of a date, as in "Date+Time".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03. It also makes 20240131 a date.
        decimal: The decimal mark, "." or ",". It also keeps 20240131 a number.
        timezone: Where dates without an offset were recorded, as in "Europe/Paris".
        encoding: That of a text file, as in "cp1251".
        sheet: The name of a workbook's sheet.
        skip_rows: How many rows at the top to pass over.
        count: The column of counts. "none" or False reads each row as one event.
        exposure: A column that scales the rate of a table of counts, such as a population.
        missing_periods: "zero" or "unobserved", for the periods that have no row in a table of counts.
        where: The rows to keep, as in `{"unit": 3, "site": ["a", "b"]}` or `["unit=3", "site=a", "site=b"]`.
        period: A start and an end. What lies from the start up to, but not at, the end is kept.
        trial: The column of trials, or "rows" or "columns" if each of those holds the times of one trial.
        num_trials: The number of trials, where empty ones left no trace in the file.
        drop_missing: Whether to drop the rows that have no time, rather than refuse them.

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
    )
    file, notes = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else None, Notes()
    name = f"The {type(path).__name__}" if file is None else file
    try:
        table, by_trial = _table(None if file is None else load(file), path, options, notes)
        events = assemble(table, replace(options, trial=TRIAL) if by_trial else options, notes)
    except ValueError as error:
        raise ValueError(f"{name if name.isprintable() else repr(name)}: {error}") from None
    for doubt in notes.doubts:
        warnings.warn(doubt, ReadingWarning, stacklevel=2)
    return events


def _name(column: str | int | None) -> str | None:
    return None if column is None else str(column)


def _table(
    data: bytes | None, in_memory: Iterable[object] | os.PathLike[str], options: Options, notes: Notes
) -> tuple[Table, bool]:
    """The table, and whether it was made of a row or a column for each trial."""
    is_workbook = data is not None and data.startswith(b"PK\3\4")
    if options.sheet is not None and not is_workbook:
        raise ValueError(f"It is not a workbook. Leave out {option('sheet')}.")
    if data is None:
        table = read_memory(in_memory, options)
    elif is_workbook or data.startswith(MAGIC_PREFIX):
        table = (read_workbook if is_workbook else read_array)(data, options)
    elif options.trial == "rows" or look_like_trials(islice(text_rows(data, options), SAMPLE_ROWS), options):
        return trials_by_row(text_rows(data, options), options, notes), True
    else:
        table = read_text(data, options)
    unnamed = table.separator is None and not any(map(time_rank, table.names or ()))
    if options.trial == "rows" or (unnamed and look_like_trials(table.sample, options)):
        return trials_by_row(table_rows(table), options, notes), True
    return (trials_by_column(table, notes), True) if options.trial == "columns" else (table, False)
