"""From lines of text to rows of cells."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice, takewhile

from jaxpf.io.events.options import Options, quote
from jaxpf.io.events.separators import SPACES, WHOLE_LINE, find_separator, split
from jaxpf.io.events.source import lines
from jaxpf.io.events.spellings import COMMENT, is_time, kind
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table, find_table

_RULE = re.compile(r"[-=#%/ ]+")


def read_text(data: bytes, options: Options) -> Table:
    def filled() -> Iterator[tuple[int, str]]:
        # A single row of events can be megabytes long, and its start is enough to judge by.
        return ((number, line[:10_000].rstrip()) for number, line in lines(data, options) if line.strip())

    sample = dict(islice(((number, line) for number, line in filled() if not COMMENT.match(line)), SAMPLE_ROWS))
    separator = find_separator(sample, options)
    example = sample[max(sample)] if sample else ""

    def comment_above(row: int) -> list[str]:
        above = [
            line for _, line in takewhile(lambda numbered: numbered[0] < row, filled()) if not _RULE.fullmatch(line)
        ]
        if not (above and COMMENT.match(above[-1])):
            return []
        comment = re.sub(r"^ *[#%/]+ *(?:Fields: *)?", "", above[-1])
        return split(comment, separator if separator in comment + WHOLE_LINE else SPACES)

    return find_table(
        _rows(lines(data, options), separator, split(example, separator)),
        options,
        separator=separator,
        comment_above=comment_above,
        quoted_labels=example.startswith('"'),
    )


def _rows(numbered: Iterator[tuple[int, str]], separator: str, example: list[str]) -> Iterator[Row]:
    for number, line in numbered:
        try:
            if COMMENT.match(line):
                _check_comment(number, line, separator, example)
                continue
            if '"' in line and separator not in (SPACES, WHOLE_LINE) and line.count('"') % 2:
                cells = _split_continued(line, numbered, separator)
            else:
                cells = split(line, separator)
        except csv.Error:
            raise ValueError(f"Row {number} opens a quote that it does not close. Close or remove it.") from None
        if "".join(cells).strip():
            yield number, cells


def _split_continued(line: str, numbered: Iterator[tuple[int, str]], separator: str) -> list[str]:
    """A row in which a quoted cell may go on over the next lines."""
    following = (text + "\n" for _, text in numbered)
    cells = next(csv.reader(chain([line + "\n"], following), delimiter=separator, skipinitialspace=True, strict=True))
    # Two stray quotes, such as ditto marks, would swallow the rows between them.
    for hidden in (text.split(separator) for cell in cells for text in cell.split("\n")[1:]):
        if len(hidden) > 1 and line.count(separator) + 1 == len(cells) and any(map(is_time, hidden)):
            raise csv.Error
    return cells


def _check_comment(number: int, line: str, separator: str, example: list[str]) -> None:
    if re.match(r"#\w", line) and len(example) > 1 and not is_time(example[0]):
        cells = split(line, separator)
        if len(cells) == len(example) and list(map(kind, cells[1:99])) == list(map(kind, example[1:99])):
            raise ValueError(
                f"Row {number} may be a comment, or an event labelled {quote(cells[0])}. "
                "Put a space after the # of a comment, or quotes around a label."
            )
