"""JSON, JSON Lines and Parquet. Each becomes a DataFrame, and is then read as data in memory are."""

import io
import json
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from jaxpf.io.events.date_formats import from_unix
from jaxpf.io.events.names import same_name, time_rank
from jaxpf.io.events.options import Notes, Options, listing, quote
from jaxpf.io.events.source import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, check_limit, decoded
from jaxpf.io.events.spellings import Kind, is_time, kind
from jaxpf.runtime.system.naming import option

if TYPE_CHECKING:
    import pandas as pd

Json = Any

PARQUET = b"PAR1"

_OBJECTS = re.compile(r'\s*(?:\[\s*)*\{\s*["}]')
_CELLS_AT_ONCE = 1_000_000
# JavaScript and pandas write a date as milliseconds since 1970. These reach from 1973 to 2286.
_MILLISECONDS = 1e11, 1e13


def read_parquet(data: bytes) -> "pd.DataFrame":
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ValueError("It is a Parquet file, which needs an extra: pip install 'jaxpf[parquet]'.") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        _check_size(file.metadata.num_rows, file.metadata.num_columns)
        # A column of repeated values takes next to no room in the file, so its size is counted on the way.
        batches, size = [], 0
        for batch in file.iter_batches(max(1, _CELLS_AT_ONCE // max(1, file.metadata.num_columns))):
            check_limit(size := size + batch.nbytes, MAX_BYTES, "bytes when unpacked")
            batches.append(batch)
        return pyarrow.Table.from_batches(batches, file.schema_arrow).to_pandas()
    except (pyarrow.ArrowException, OSError, KeyError, json.JSONDecodeError, UnicodeError) as error:
        raise ValueError(f"The Parquet file is damaged ({quote(str(error))}). Save it again, or as CSV.") from None


def read_json(data: bytes, options: Options, notes: Notes) -> "pd.DataFrame | None":
    """The table that the text holds. None if it is no JSON, as a log whose lines start with a bracket is not."""
    start = decoded(data, options, 4096)
    if not start.lstrip().startswith("[") and not _OBJECTS.match(start):
        return None
    try:
        document = _parse(decoded(data, options), by_line=start.lstrip().startswith("{"))
        tables = dict(_tables(document, ""))
    except (json.JSONDecodeError, RecursionError) as error:
        if not _OBJECTS.match(start):
            return None
        fault = f"Row {error.lineno}" if isinstance(error, json.JSONDecodeError) else "It nests too deeply, and"
        raise ValueError(
            f"{fault} is not valid JSON ({quote(getattr(error, 'msg', 'recursion'))}). Correct it."
        ) from None
    if isinstance(document, dict) and any(map(time_rank, document)) and not tables:
        tables = {"": _records([document])}  # JSON Lines of one line.
    frame = _choose(tables, options)
    for name, cell in frame.iloc[0].items() if len(frame) else ():
        inner = cell[0] if isinstance(cell, list) and cell else None
        if isinstance(inner, dict) and any(map(time_rank, inner)):
            fix = "If they are the events, flatten them with pandas.json_normalize, and read that."
            notes.doubt(f"Each record holds a list of others under {quote(str(name))}, which is not read. {fix}")
    return frame if options.date_format or options.decimal else _with_dates(frame, options, notes)


def _parse(text: str, *, by_line: bool) -> Json:
    """One document or, `by_line`, the list of several."""
    values: list[Json] = []
    decoder, filled, end = json.JSONDecoder(), re.compile(r"\S"), 0
    while following := filled.search(text, end):
        start = following.start()
        if values and not by_line:
            raise json.JSONDecodeError("Extra data", text, start)
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            # A line that is cut short is found out only in a later one.
            raise json.JSONDecodeError(error.msg, text, start if values else error.pos) from None
        values.append(value)
        check_limit(len(values), MAX_ROWS, "rows")
    return values[0] if len(values) == 1 else values


def _tables(node: Json, path: str) -> Iterator[tuple[str, "pd.DataFrame"]]:
    """Each table in the document, under the keys that lead to it. They cover the layouts of `DataFrame.to_json`."""
    import pandas as pd

    if not isinstance(node, list | dict) or not node:
        return
    values = list(node.values()) if isinstance(node, dict) else node
    nested = [value for value in values if isinstance(value, list | dict)]
    inner = lambda value: value.values() if isinstance(value, dict) else value
    is_flat = not any(isinstance(cell, list | dict) for value in nested for cell in inner(value))
    all_of = lambda form: all(isinstance(value, form) for value in values)
    by_time = isinstance(node, dict) and all(map(is_time, node))
    if isinstance(node, list) and all_of(dict):
        yield path, _records(node)
    elif isinstance(node, list) and is_flat and (not nested or all_of(list)):
        _check_size(len(node), width := max(map(len, nested), default=1))
        yield path, pd.DataFrame([[*row, *[None] * (width - len(row))] for row in nested] or node)
    elif isinstance(node, dict) and isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        frame = dict(_tables(node["data"], "")).get("", pd.DataFrame())
        if isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] == len(node["columns"]):
            frame.columns = list(map(str, node["columns"]))
        yield path, _indexed(frame, node.get("index"))
    elif by_time and (not nested or all_of(dict)):
        yield path, _indexed(_records(values) if nested else pd.DataFrame(values), list(node))
    elif isinstance(node, dict) and is_flat and all_of(dict):
        keys = list(dict.fromkeys(key for value in values for key in value))
        _check_size(len(keys), len(values))
        frame = pd.DataFrame({name: [value.get(key) for key in keys] for name, value in node.items()})
        yield path, _indexed(frame, keys) if all(map(is_time, keys)) else _records(values)
    elif nested:
        parts = node if isinstance(node, dict) else dict(enumerate(node, 1))
        if isinstance(node, dict) and len(columns := _columns(node)) > 1:
            _check_size(max(map(len, columns.values())), len(columns))
            yield path, pd.DataFrame(columns)
            parts = {key: value for key, value in node.items() if key not in columns}
        for key, value in parts.items():
            yield from _tables(value, f"{path}.{key}".lstrip("."))


def _columns(node: dict[str, Json]) -> dict[str, list[Json]]:
    """The longest lists of plain values, whatever else stands beside them."""
    lists = {key: value for key, value in node.items() if isinstance(value, list)}
    lists = {key: cells for key, cells in lists.items() if not any(isinstance(cell, list | dict) for cell in cells)}
    longest = max(map(len, lists.values()), default=0)
    return {key: cells for key, cells in lists.items() if len(cells) == longest}


def _records(records: list[dict[str, Json]]) -> "pd.DataFrame":
    import pandas as pd

    _check_size(len(records), len({name for record in records for name in _names(record)}))
    return pd.json_normalize(records)


def _names(record: dict[str, Json], prefix: str = "") -> Iterator[str]:
    for key, value in record.items():
        yield from _names(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]


def _check_size(num_rows: int, num_columns: int) -> None:
    check_limit(num_rows, MAX_ROWS, "rows")
    check_limit(num_columns, MAX_COLUMNS, "columns")
    check_limit(num_rows * num_columns, MAX_BYTES // 2, "cells")  # As many as the largest CSV file could hold.


def _indexed(frame: "pd.DataFrame", keys: Json) -> "pd.DataFrame":
    """With the keys of its rows as a column, unless they only number the rows."""
    if not isinstance(keys, list) or len(keys) != len(frame):
        return frame
    has_times = _holds_times(frame)
    if all(str(key).isdecimal() for key in keys) and (has_times or list(map(str, keys[:1])) == ["0"]):
        return frame
    frame = frame.rename(columns={0: "value"})
    frame.insert(0, "key" if has_times else "time", keys, allow_duplicates=True)
    return frame


def _choose(tables: dict[str, "pd.DataFrame"], options: Options) -> "pd.DataFrame":
    if options.sheet is not None:
        likely = [path for path in tables if same_name(path, options.sheet)]
    else:
        likely = [path for path, frame in tables.items() if _holds_times(frame)] or list(tables)
    if not tables:
        raise ValueError("It holds no events: no part of the JSON is a table. Save a list of records.")
    if len(likely) != 1:
        cause = "Several of its parts could hold the events" if likely else f"It has no table {options.sheet!r}"
        raise ValueError(f"{cause}. Choose among {listing(likely or list(tables))} with {option('sheet')}.")
    return tables[likely[0]]


def _holds_times(frame: "pd.DataFrame") -> bool:
    cells = frame.head(20).to_numpy().ravel()
    return any(time_rank(str(name)) for name in frame) or Kind.DATE in (kind(str(cell)) for cell in cells)


def _with_dates(frame: "pd.DataFrame", options: Options, notes: Notes) -> "pd.DataFrame":
    import pandas as pd

    for place, name in enumerate(frame.columns):
        if time_rank(str(name)) and (column := frame.iloc[:, place].dropna().astype(str)).str.match(r"\d{12}").all():
            numbers = pd.to_numeric(frame.iloc[:, place], errors="coerce")
            # 202401311305 is a date as it stands.
            packed = column.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d").all()
            if len(column) == numbers.between(*_MILLISECONDS).sum() > 0 and not packed:
                frame.isetitem(place, from_unix(numbers, options.timezone))
                notes.tell(f"Column {quote(str(name))} is read as milliseconds since 1970, as JSON writes dates.")
    return frame
