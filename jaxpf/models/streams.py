"""Which column of y reports each of a process's accumulators, as when daily cases stand beside weekly deaths."""

import itertools
import math
import numbers
import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from jaxpf.models.observations import Columns
from jaxpf.protocols import Numbers
from jaxpf.runtime.trees import is_traced

Accumulators = Sequence[str] | Mapping[str, Hashable]
"""Keys of the state; or for each, the name or number of its column of y, or None for every row."""


def streams_of(accumulators: Accumulators, y: Numbers, columns: Columns | None) -> tuple[int | None, ...] | None:
    """For each accumulator, the number of its column. None if every row zeroes them all."""
    width, names = math.prod(y.shape[1:]), []
    if columns is not None:
        each = (
            itertools.repeat(name, math.prod(shape)) for name, shape in zip(columns.names, columns.shapes, strict=True)
        )
        names = list(itertools.chain(*each))
    if not isinstance(accumulators, Mapping):
        if len(accumulators) and not is_traced(y):
            _warn_of_sparser_column(~np.isnan(y).reshape(len(y), -1), names or range(width))
        return None

    def number(column: Hashable) -> int | None:
        if names.count(column) == 1:
            return names.index(column)
        if column is None or (isinstance(column, numbers.Integral) and 0 <= int(column) < width):
            return None if column is None else int(column)
        raise ValueError(
            f"accumulators has the column {column!r}. Each must be None, for every row, or one column of y among "
            f"{names or list(range(width))}."
        )

    streams = tuple(map(number, accumulators.values()))
    return None if all(k is None for k in streams) else streams


def _warn_of_sparser_column(is_seen: np.ndarray, names: Sequence[Hashable]) -> None:
    """A column that is never seen twice running, while others are seen in between, is likely to count for longer."""
    follows_others = (is_seen[1:] & is_seen[:-1].any(axis=1, keepdims=True)).sum(axis=0) > 1
    if (is_sparser := follows_others & ~(is_seen[1:] & is_seen[:-1]).any(axis=0)).any():
        name = names[int(is_sparser.argmax())]
        warnings.warn(
            f"Column {name!r} of y is reported less often than others, but every row zeroes all the accumulators. To "
            f"count until its next report, pass accumulators={{key: {name!r}, ...}}. None as a column means every row.",
            RuntimeWarning,
            stacklevel=1,
        )
