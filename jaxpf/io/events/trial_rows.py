"""Files with the times of one trial on each row, or in each column."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice, pairwise

from jaxpf.io.events.names import time_rank
from jaxpf.io.events.options import Notes, Options, several
from jaxpf.io.events.source import MAX_ROWS, check_limit, lines
from jaxpf.io.events.spellings import COMMENT, PADDING, Kind, as_number, clean, kind
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table
from jaxpf.runtime.system.naming import option

TRIAL = "trial"  # The column that the table made here has beside "time".


def text_rows(data: bytes, options: Options) -> Iterator[Row]:
    """Every line but the comments, empty ones too, split at whatever parts its numbers."""
    start = "".join(line[:1000] for _, line in islice(lines(data, options), SAMPLE_ROWS) if not COMMENT.match(line))
    commas = options.decimal == "," or (";" in start and "." not in start)
    separator = re.compile(r"[;\s]" if commas else r"[,;\s]")
    for number, line in lines(data, options):
        if not COMMENT.match(line):
            yield number, [cell for text in separator.split(line) if (cell := text.strip('"[]'))]


def table_rows(table: Table) -> Iterator[Row]:
    """The rows of a workbook or an array. A workbook's empty ones show only in the numbers of the others."""
    last = table.sample[0][0]
    for number, cells in chain(table.sample, table.rest):
        yield from ((empty, []) for empty in range(last + 1, number))
        yield (last := number), cells


def look_like_trials(rows: Iterable[Row], options: Options) -> bool:
    """Whether these first rows are runs of rising numbers, of many lengths, that start again and again."""
    if options.column or options.count or options.trial or options.cumulative or options.date_format:
        return False
    runs: list[tuple[list[Decimal], int]] = []
    damaged = 0
    for _, cells in rows:
        if len(cells) > 1 and not runs and any(map(time_rank, cells[:50])):
            return False
        times = _times(cells[:1000])
        numbers = [as_number(cell, options.decimal) for cell in times[:20]]
        known = [number for number in numbers if number is not None]
        if len(known) < len(numbers):
            damaged += bool(runs)  # A title is passed over, and a damaged row is refused by its number.
        elif known:
            if known != sorted(known):
                return False
            runs.append((known, len(times)))
    lengths = Counter(length for _, length in runs)
    if 5 * damaged > len(runs) or sum(length > 1 for _, length in runs) < 2 or max(lengths.values()) > 0.75 * len(runs):
        return False
    if max(lengths) == 2:
        return False  # They may be two columns with blanks, or one with decimal commas.
    firsts = [run[0] for run, _ in runs]
    # The first column of a table with some cells left out is in order, and trials' first events are not.
    in_order = firsts in (sorted(firsts), sorted(firsts, reverse=True)) and len(lengths) < 3
    return not in_order and 3 * sum(after[0][0] < before[0][-1] for before, after in pairwise(runs)) >= len(runs) - 1


def _times(cells: list[str]) -> list[str]:
    """Without padding, or a label such as `trial 3:` in front."""
    cells = [cell for cell in map(clean, cells) if not PADDING.fullmatch(cell)]
    if len(cells) > 1 and cells[0].lower() == TRIAL:
        return cells[2:]
    return cells[1:] if cells and re.fullmatch(r"(?:trial|sweep|rep|t)[ _]?\d+:?|\d+:", cells[0], re.I) else cells


def trials_by_row(rows: Iterable[Row], options: Options, notes: Notes) -> Table:
    trials = [(number, _times(cells), bool(cells)) for number, cells in rows]
    filled = [index for index, (_, times, _) in enumerate(trials) if times]
    titles = [index for index in filled[:SAMPLE_ROWS] if kind(trials[index][1][0]) is Kind.WORD]
    titles = [index for index, leading in zip(titles, filled, strict=False) if index == leading]
    if len(titles) == len(filled):
        raise ValueError("It holds no events: no row has a time.")
    past = titles[-1] if titles else -1
    written = [index for index, (*_, any_cell) in enumerate(trials) if any_cell and index > past]
    if titles:
        notes.tell(f"Passed over a title, as far as row {trials[past][0]}.")
    start = 0 if trials[0][0] == options.skip_rows + 1 and not titles else written[0]
    trailing, trials = len(trials) - written[-1] - 1, trials[start : written[-1] + 1]
    if len(written) > 3 and all(after - before > 1 for before, after in pairwise(written)):
        trials = trials[written[0] - start :: 2] if not any((i - written[0]) % 2 for i in written) else trials
        notes.doubt(f"An empty row follows every row. If the count of trials is wrong, give {option('num_trials')}.")
    elif trailing and options.num_trials is None:
        notes.doubt(
            f"The file ends with {several(trailing, 'empty row')}, not counted among the trials. "
            f"To count {'it' if trailing == 1 else 'them'}, give {option('num_trials', len(trials) + trailing)}."
        )
    notes.tell("Each row is read as the times of one trial.")
    return _long((number, trial, time) for trial, (number, times, _) in enumerate(trials, 1) for time in times or [""])


def trials_by_column(table: Table, notes: Notes) -> Table:
    rows = list(chain(table.sample, table.rest))
    names, width = table.names or [], max(table.width, *(len(cells) for _, cells in rows))
    if table.separator == " " and any(len(cells) < width for _, cells in rows):
        raise ValueError("Spaces cannot show which trials a short row belongs to. Pad it with NaN, or use commas.")
    places = [place for place in range(width) if not names or (place < len(names) and names[place])]
    written = lambda place: ((number, clean(cells[place])) for number, cells in rows if place < len(cells))
    columns = [[(number, cell) for number, cell in written(place) if not PADDING.fullmatch(cell)] for place in places]
    notes.tell("Each column is read as the times of one trial.")
    empty = [(rows[0][0], "")]
    return _long((number, trial, time) for trial, column in enumerate(columns, 1) for number, time in column or empty)


def _long(events: Iterable[tuple[int, int, str]]) -> Table:
    rows = [(number, [str(trial), time]) for number, trial, time in islice(events, MAX_ROWS + 1)]
    check_limit(len(rows), MAX_ROWS, "events")
    return Table([TRIAL, "time"], rows[:SAMPLE_ROWS], iter(rows[SAMPLE_ROWS:]), typed=True)
