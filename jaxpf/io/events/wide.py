"""Tables with a column for each date, and a row for each series."""

import re
from dataclasses import replace
from itertools import chain, islice

from jaxpf.io.events.options import Notes, Options, listing, quote
from jaxpf.io.events.source import MAX_ROWS, check_limit
from jaxpf.io.events.spellings import Kind, kind
from jaxpf.io.events.table import SAMPLE_ROWS, Table


def lengthened(table: Table, dated: list[int], options: Options, notes: Notes) -> tuple[Table, Options]:
    """The table with a row for each count in its `dated` columns, and the options that read it."""
    names = table.header
    labels, rows = sorted(set(range(len(names))) - set(dated)), list(chain(table.sample, table.rest))
    check_limit(len(rows) * len(dated), MAX_ROWS, "counts")
    for number, cells in rows:
        if len(cells) != len(names) and (table.separator or "".join(cells[len(names) :]).strip()):
            raise ValueError(f"Row {number} has {len(cells):,} cells where the header has {len(names):,}. Correct it.")
        cells += [""] * (len(names) - len(cells))
    first, last = quote(names[dated[0]]), quote(names[dated[-1]])
    notes.tell(f"Each of the {len(dated):,} columns from {first} to {last} is read as the counts of one period.")
    if marked := [names[place] for place in labels if place > dated[0] and re.search(r"\d{4}|\d[-/.]\d", names[place])]:
        notes.doubt(
            f"Left out {listing(marked)}, not spelled as the other dates are. To read a column, correct its name."
        )
    # Rows whose labels do not tell them apart are still series of their own.
    texts = {tuple(cells[label] for label in labels if kind(cells[label]) is Kind.WORD) for _, cells in rows}
    numbered = len(texts) < len(rows)
    long = (
        (number, [*(cells[label] for label in labels), *[str(number)] * numbered, names[place], cells[place]])
        for number, cells in rows
        for place in dated
    )
    header = [*(names[label] for label in labels), *["row"] * numbered, "date", "count"]
    header[-2:] = [name + "s" * (name in header[:-2]) for name in header[-2:]]
    options = replace(options, column=str(len(header) - 1), count=str(len(header)))
    return Table(header, list(islice(long, SAMPLE_ROWS)), long, typed=True), options
