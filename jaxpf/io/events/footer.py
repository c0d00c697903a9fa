"""Footers: the totals, sources and markup that follow the last row of data."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from statistics import mode

from jaxpf.io.events.names import words
from jaxpf.io.events.notes import Notes
from jaxpf.io.events.options import quote
from jaxpf.io.events.spellings import Kind, clean, kind
from jaxpf.io.events.table import Row, Table

SUMMARY = re.compile(r"(?:grand |sub ?)?totals?|sum|summe|gesamt|insgesamt|mean|average|median|sd|std|stdev|count")

_MAX_ROWS = 200
_MARKUP = re.compile(
    r"</?[a-z!][^<>]*>.*|[-=+*_~| ]{3,}|\(?\d[\d,]* (?:rows?|records?|events?|results?|lines?)\b.*", re.I
)
_OPENING = re.compile(
    rf"(?:{SUMMARY.pattern}|all|end|eof|sources?|notes?|footnotes?|number of|generated|exported|created|downloaded"
    r"|printed|retrieved|(?:last )?updated|copyright|quelle|fuente|rows|records|dataset|query|caveats)(?: .*)?"
)
_TIMES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


def without_footer(table: Table, notes: Notes) -> Table:
    """The table up to its last row of data. The note is made when its rows have been read that far."""
    first = [cells for _, cells in table.sample[: max(1, min(20, len(table.sample) // 2))]]
    width = mode(map(len, first))
    kinds = [mode(kind(cells[place]) for cells in first if len(cells) == width) for place in range(min(width, 100))]
    if table.typed or not set(kinds) & set(_TIMES):
        return table

    def cut(rows: list[Row]) -> list[Row]:
        end = _end_of_data(rows, kinds, table.separator == " ")
        if end < len(rows):
            top, bottom = rows[end][0], rows[-1][0]
            which = f"row {top}" if top == bottom else f"rows {top} to {bottom}"
            text = " ".join(filter(None, map(clean, rows[end][1])))
            notes.tell(f"Passed over a footer in {which}: {quote(text)}.", doubt=not _is_marked(text))
        return rows[:end]

    def held_back(rows: list[Row]) -> Iterator[Row]:
        while more := list(islice(table.rest, _MAX_ROWS)):
            rows += more
            yield from rows[:-_MAX_ROWS]
            rows = rows[-_MAX_ROWS:]
        yield from cut(rows)

    ahead = list(islice(table.rest, _MAX_ROWS))
    if len(ahead) == _MAX_ROWS:
        return replace(table, rest=held_back(ahead))
    rows = cut(table.sample + ahead)
    return replace(table, sample=rows[: len(table.sample)], rest=iter(rows[len(table.sample) :]))


def _end_of_data(rows: list[Row], kinds: list[Kind], spaced: bool) -> int:
    """Of the last rows that are no events, the footer starts at the first that could not be a damaged one."""
    end, wanted = len(rows), Kind.DATE if Kind.DATE in kinds else Kind.NUMBER
    for index in range(len(rows) - 1, 0, -1):
        cells = [clean(cell) for cell in rows[index][1]]
        filled = [cell for cell in cells if cell] or [""]
        text, labelled = " ".join(filled), kinds[0] not in _TIMES
        # What stands where the other rows have numbers or dates.
        values = [(usual, kind(cell), cell) for usual, cell in zip(kinds, cells, strict=False) if usual in _TIMES]
        misfits = [cell for _, found, cell in values if found is Kind.WORD]
        total = any(SUMMARY.fullmatch(words(cell)) for cell in (filled[0], *misfits))
        marked = total or _is_marked(text)
        prose = _is_prose(text if spaced else filled[0], alone=len(kinds) == 1) and (spaced or len(filled) == 1)
        if any(usual is found is wanted for usual, found, _ in values):
            lacks_time = total and wanted is Kind.NUMBER and any(found is Kind.BLANK for _, found, _ in values)
            if not (lacks_time or (misfits and (total or not labelled) and (marked or (prose and len(misfits) > 1)))):
                break
        apart = rows[index][0] > rows[index - 1][0] + 1
        if marked or (prose and (apart or not labelled)):
            end = index
        elif kind(filled[0]) is not Kind.WORD and end < len(rows) and not apart:
            break
    return end


def _is_marked(text: str) -> bool:
    opens = text[:1].isalpha() and _OPENING.fullmatch(words(text))
    return bool(opens or _MARKUP.fullmatch(text) or text.startswith(("©", "*", "†")))


def _is_prose(text: str, *, alone: bool) -> bool:
    """In a single column, a phrase with a year or a time of day may be a date in an unknown spelling."""
    if text[:1].isdigit() or re.search(r"\d:\d\d" + r"|\b(?:19|20)\d\d\b" * alone, text):
        return False
    return len(re.findall(r"[^\W\d_]{2,}", text)) >= 3 or bool(re.match(r"\D+: ", text))
