"""NumPy's .npy files, and data in memory: a DataFrame, a Series, an index, an array or a list.

Their values are written out as text, so that they are read by the same rules as a CSV file.
"""

import io
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice
from tokenize import TokenError
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib import format as npy

from jaxpf.io.events.names import Counting, counting
from jaxpf.io.events.options import Options, quote
from jaxpf.io.events.source import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, check_limit
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table

if TYPE_CHECKING:
    import pandas as pd


_CELLS_AT_ONCE = 100_000


def read_array(data: bytes, options: Options) -> Table:
    return _array_table(_view(data), options)


def read_memory(data: "pd.DataFrame | Iterable", options: Options) -> Table:
    import pandas as pd

    if isinstance(data, Mapping):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame | pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if hasattr(data, "columns") and hasattr(data, "__getitem__"):  # The table of another library.
            data = pd.DataFrame({name: np.asarray(data[name]) for name in getattr(data, "column_names", data.columns)})
        elif np.ma.isMaskedArray(data):
            data = pd.DataFrame(data)
        elif hasattr(data, "__array__") and np.asarray(data).dtype.kind not in "OMm":
            return _array_table(np.asarray(data), options)
        elif isinstance(data, Iterable):
            data = np.atleast_1d(data.squeeze()) if isinstance(data, np.ndarray) else list(data)
            nested = len(data) and all(np.ndim(item) or isinstance(item, Mapping) for item in data)
            if nested and not isinstance(data[0], Mapping | tuple):
                longest = max(map(len, data))
                rows = (item if isinstance(item, list) else np.asarray(item) for item in data)
                data = [[*row, *[None] * (longest - len(row))] for row in rows]
            data = pd.DataFrame(data) if nested else pd.Series(data, dtype=None if len(data) else float)
        else:
            raise TypeError(f"Events are read from a path, a DataFrame, an array or a list, not {type(data).__name__}.")
    names, columns = _named_columns(data)
    check_limit(len(columns), MAX_COLUMNS, "columns")
    check_limit(len(data), MAX_ROWS, "rows")
    if not columns or len(data) <= options.skip_rows:
        raise ValueError("It holds no events: it is empty.")
    plain = [_plain(column[options.skip_rows :], options.decimal or ".") for column in columns]
    return _columns_table(names if any(names) else None, plain, options)


def _named_columns(
    data: "pd.DataFrame | pd.Series | pd.Index",
) -> tuple[list[str], list["pd.api.extensions.ExtensionArray"]]:
    """The names and the values, with those of an index that is more than the rows' numbers."""
    import pandas as pd

    if isinstance(data, pd.MultiIndex):
        data = data.to_frame(index=False)
    if isinstance(data, pd.DataFrame):
        numbered = isinstance(data.columns, pd.RangeIndex)
        found = [(None if numbered else name, data.iloc[:, place]) for place, name in enumerate(data.columns)]
    else:
        found = [(getattr(data, "name", None), data)]
    if isinstance(data, pd.DataFrame | pd.Series):
        counts = len(found) == 1 and counting(str(found[0][0] or "")) is Counting.YES
        levels = [data.index.get_level_values(level) for level in range(data.index.nlevels)]
        dated = [level.inferred_type in ("datetime64", "datetime", "date", "period") for level in levels]
        found[:0] = [
            (level.name, level)
            for level, dates in zip(levels, dated, strict=True)
            if (level.name is not None or dates or (counts and not isinstance(level, pd.RangeIndex)))
            and not any(_repeats(level, name, values) for name, values in found)
        ]
    spelled = lambda name: " ".join(map(str, name)) if isinstance(name, tuple) else "" if name is None else str(name)
    return [spelled(name) for name, _ in found], [pd.Series(values).array for _, values in found]


def _repeats(level: "pd.Index", name: Hashable, values: "pd.Series") -> bool:
    return level.name in (name, None) and level.dtype == values.dtype and bool(level.array.equals(values.array))


def _plain(values: "pd.api.extensions.ExtensionArray", mark: str) -> np.ndarray:
    """A column as numbers, or as text that reads back exactly."""
    import pandas as pd

    series = pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object).infer_objects()
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype.kind == "m":
        series = series / pd.Timedelta(seconds=1)
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return _zoned(series)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "fiub":
        return series.to_numpy()
    if series.dtype.kind == "M":
        return np.datetime_as_string(series.to_numpy().astype("M8[us]"), unit="auto")
    floats = float | np.floating
    cells = [_as_text(np.array([v]), mark)[0] if isinstance(v, floats) else str(v) for v in series.tolist()]
    return np.where(series.isna(), "", np.array(cells, object))


def _zoned(series: "pd.Series") -> np.ndarray:
    """Wall-clock times with their offsets, since days and months begin by the wall clock."""
    utc = series.dt.tz_convert(None).to_numpy().astype("M8[us]")
    offsets = series.dt.tz_localize(None).to_numpy().astype("M8[us]") - utc
    minutes = np.where(series.isna(), 0, offsets.astype("m8[m]").astype(np.int64))
    distinct, index = np.unique(minutes, return_inverse=True)
    zones = np.array([f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in distinct.tolist()])
    return np.where(series.isna(), "", np.char.add(np.datetime_as_string(utc + minutes.astype("m8[m]")), zones[index]))


def _array_table(array: np.ndarray, options: Options) -> Table:
    array = array.squeeze()
    if array.ndim > (1 if array.dtype.names else 2):
        raise ValueError(f"The array has shape {array.shape}. Save the times as one row or column.")
    array = np.atleast_1d(array)
    check_limit(len(array), MAX_ROWS, "rows")
    check_limit(math.prod(array.shape[1:]), MAX_COLUMNS, "columns")
    array = array[options.skip_rows :]
    if not array.size:
        raise ValueError("It holds no events: the array is empty.")
    names = [name for name in array.dtype.names or () if array[name].ndim == 1 and array[name].dtype.kind != "V"]
    columns = [array[name] for name in names] or list(array.reshape(len(array), -1).T)
    if any(column.dtype.kind == "V" for column in columns):
        raise ValueError("The array holds no numbers or dates. Save the times as one row or column.")
    return _columns_table(names or None, columns, options)


def _columns_table(names: list[str] | None, columns: list[np.ndarray], options: Options) -> Table:
    rows = _rows(columns, options)
    return Table(names, list(islice(rows, SAMPLE_ROWS)), rows, typed=True)


def _view(data: bytes) -> np.ndarray:
    """The array over `data` itself, so that nothing is allocated on the header's word and nothing is unpickled."""
    stream = io.BytesIO(data)
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise ValueError(f"The .npy header is damaged ({quote(str(error))}). Save the array again.") from None
    if dtype.hasobject:
        raise ValueError("It holds pickled objects, which are unsafe to load. Save it as float or datetime64.")
    size = math.prod(shape) * max(dtype.itemsize, 1)
    check_limit(size, MAX_BYTES, "bytes")
    if size != len(data) - stream.tell() or min(shape, default=0) < 0:
        raise ValueError(f"It is cut short, or holds more than its one array of shape {shape}. Save the array again.")
    return np.ndarray(shape, dtype, data, stream.tell(), order="F" if fortran_order else "C")


def _rows(columns: list[np.ndarray], options: Options) -> Iterator[Row]:
    step = max(1, _CELLS_AT_ONCE // len(columns))
    for start in range(0, len(columns[0]), step):
        texts = [_as_text(column[start : start + step], options.decimal or ".") for column in columns]
        yield from enumerate(map(list, zip(*texts, strict=True)), options.skip_rows + start + 1)


def _as_text(values: np.ndarray, mark: str) -> list[str]:
    """Text that reads back exactly, so that an array is checked by the same rules as a CSV file."""
    if values.dtype.kind == "f":
        return [repr(value).replace(".", mark) for value in values.astype(np.float64).tolist()]
    if values.dtype.kind == "M":
        return np.datetime_as_string(values.astype("M8[us]")).tolist()
    if values.dtype.kind == "S":
        return [value.decode("latin-1") for value in values.tolist()]
    return values.tolist() if values.dtype.kind == "O" else values.astype(str).tolist()
