"""NumPy's .npy files."""

import io
import math
from collections.abc import Iterator
from itertools import islice
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from jaxpf.io.events.options import Options, quote
from jaxpf.io.events.source import MAX_BYTES, MAX_COLUMNS, MAX_ROWS, check_limit
from jaxpf.io.events.table import SAMPLE_ROWS, Row, Table

_CELLS_AT_ONCE = 100_000


def read_array(data: bytes, options: Options) -> Table:
    return array_table(_view(data), options)


def array_table(array: np.ndarray, options: Options) -> Table:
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
    return columns_table(names or None, columns, options)


def columns_table(names: list[str] | None, columns: list[np.ndarray], options: Options) -> Table:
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
        texts = [as_text(column[start : start + step], options.decimal or ".") for column in columns]
        yield from enumerate(map(list, zip(*texts, strict=True)), options.skip_rows + start + 1)


def as_text(values: np.ndarray, mark: str) -> list[str]:
    """Text that reads back exactly, so that an array is checked by the same rules as a CSV file."""
    if values.dtype.kind == "f":
        return [repr(value).replace(".", mark) for value in values.astype(np.float64).tolist()]
    if values.dtype.kind == "M":
        return np.datetime_as_string(values.astype("M8[us]")).tolist()
    if values.dtype.kind == "S":
        return [value.decode("latin-1") for value in values.tolist()]
    return values.tolist() if values.dtype.kind == "O" else values.astype(str).tolist()
