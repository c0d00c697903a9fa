"""Data in memory: a DataFrame, a Series, an index, an array or a list. It is read as its file would be."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxpf.io.events.array import array_table, as_text, columns_table
from jaxpf.io.events.names import Counting, counting
from jaxpf.io.events.options import Options
from jaxpf.io.events.source import MAX_COLUMNS, MAX_ROWS, check_limit
from jaxpf.io.events.table import Table

if TYPE_CHECKING:
    import pandas as pd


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
            return array_table(np.asarray(data), options)
        elif isinstance(data, Iterable):
            data = np.atleast_1d(data.squeeze()) if isinstance(data, np.ndarray) else list(data)
            nested = len(data) and all(np.ndim(item) or isinstance(item, Mapping) for item in data)
            if nested and not isinstance(data[0], Mapping | tuple):
                longest = max(map(len, data))
                data = [
                    [*(item if isinstance(item, list) else np.asarray(item)), *[None] * (longest - len(item))]
                    for item in data
                ]
            data = pd.DataFrame(data) if nested else pd.Series(data, dtype=None if len(data) else float)
        else:
            raise TypeError(f"Events are read from a path, a DataFrame, an array or a list, not {type(data).__name__}.")
    names, columns = _columns(data)
    check_limit(len(columns), MAX_COLUMNS, "columns")
    check_limit(len(data), MAX_ROWS, "rows")
    if not columns or len(data) <= options.skip_rows:
        raise ValueError("It holds no events: it is empty.")
    plain = [_plain(column[options.skip_rows :], options.decimal or ".") for column in columns]
    return columns_table(names if any(names) else None, plain, options)


def _columns(data: "pd.DataFrame | pd.Series | pd.Index") -> tuple[list[str], list["pd.api.extensions.ExtensionArray"]]:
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
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else "" if name is None else str(name) for name, _ in found
    ]
    return names, [pd.Series(values).array for _, values in found]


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
    cells = [as_text(np.array([v]), mark)[0] if isinstance(v, floats) else str(v) for v in series.tolist()]
    return np.where(series.isna(), "", np.array(cells, object))


def _zoned(series: "pd.Series") -> np.ndarray:
    """Wall-clock times with their offsets, since days and months begin by the wall clock."""
    utc = series.dt.tz_convert(None).to_numpy().astype("M8[us]")
    offsets = series.dt.tz_localize(None).to_numpy().astype("M8[us]") - utc
    minutes = np.where(series.isna(), 0, offsets.astype("m8[m]").astype(np.int64))
    distinct, index = np.unique(minutes, return_inverse=True)
    zones = np.array([f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in distinct.tolist()])
    return np.where(series.isna(), "", np.char.add(np.datetime_as_string(utc + minutes.astype("m8[m]")), zones[index]))
