"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING

from jaxpf.io.events.names import same_name
from jaxpf.io.events.options import Options, listing, quote
from jaxpf.io.events.source import MAX_BYTES, MAX_ROWS, check_limit
from jaxpf.io.events.spellings import COMMENT, is_time
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table, find_table
from jaxpf.runtime.system.naming import option

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

_UNCOMPUTED_FORMULA = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_workbook(data: bytes, options: Options) -> Table:
    with _reading():
        archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        raise ValueError("It is a zip archive (.zip, .npz, .ods) but not .xlsx. Save the events as CSV, .xlsx or .npy.")
    check_limit(sum(entry.file_size for entry in archive.infolist()), MAX_BYTES, "bytes when unpacked")
    with _reading():
        if archive.testzip():  # Unpacks piece by piece, and so safely finds an entry larger than it declares.
            raise zipfile.BadZipFile("a part fails its checksum")
    import openpyxl

    with _reading(), warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that it does not know.
        # Formulas saved without a value would read as empty rows. Read as text, they are reported.
        parts = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        computed = not any(_UNCOMPUTED_FORMULA.search(archive.read(name)) for name in parts)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed, keep_links=False)
    return find_table(_rows(_choose_sheet(book.worksheets, options), options), options)


@contextmanager
def _reading() -> Iterator[None]:
    """zipfile, the XML parser and openpyxl each fail in many ways on a damaged file."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"The workbook is damaged ({quote(str(error))}). Save it again, or as CSV.") from error


def _choose_sheet(sheets: list["Sheet"], options: Options) -> "Sheet":
    if options.sheet is not None:
        likely = [sheet for sheet in sheets if same_name(sheet.title, options.sheet)]
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        likely = [sheet for sheet in visible if len(visible) > 1 and _holds_times(sheet, options)] or visible[:1]
    if len(likely) != 1:
        cause = "Several sheets could hold the events" if likely else f"It has no sheet {options.sheet!r}"
        titles = listing([sheet.title for sheet in likely or sheets])
        raise ValueError(f"{cause}. Choose among {titles} with {option('sheet')}.")
    return likely[0]


def _holds_times(sheet: "Sheet", options: Options) -> bool:
    return any(is_time(cell) for _, cells in islice(_rows(sheet, options), SAMPLE_ROWS) for cell in cells)


def _rows(sheet: "Sheet", options: Options) -> Iterator[Row]:
    """The cells as text, so that a workbook is read by the same rules as a CSV file."""
    sheet.reset_dimensions()  # Some programs record too small a range, which would hide rows.
    number, mark = 0, options.decimal or "."
    with _reading():
        for number, values in enumerate(islice(sheet.iter_rows(values_only=True), MAX_ROWS + 1), 1):
            cells = ["" if v is None else str(v).replace(".", mark) if isinstance(v, float) else str(v) for v in values]
            # A lone "#" heads a column of row numbers, and "#12" among other cells is a label.
            comment = cells and COMMENT.match(cells[0]) and (" " in cells[0] or not any(cells[1:]))
            if number > options.skip_rows and "".join(cells).strip() and not comment:
                yield number, cells
    check_limit(number, MAX_ROWS, "rows")
