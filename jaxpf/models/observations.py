"""A state-space model's observations and covariates, from the forms in which users have them.

A model holds each as one array with a row for each step. If the columns had names, as those of a DataFrame or a dict
do, the names are kept beside the array, and the user's functions may read a row by name.
"""

import dataclasses
import itertools
import math
import re
import warnings
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.protocols import Function, Numbers, PyTree, Row, Table
from jaxpf.runtime.conversion import USE_FLOAT64, as_array, as_numbers, is_frame, narrowed, would_wrap
from jaxpf.runtime.trees import as_pytree, frozen_pytree, is_traced, static


@dataclasses.dataclass(frozen=True)
class Columns:
    """The names of a table's columns. An entry of a dict may be a vector at each step, and so fill several."""

    names: tuple[Hashable, ...]
    shapes: tuple[tuple[int, ...], ...]
    whole_types: tuple[np.dtype | None, ...]
    """Where a covariate held integers or Booleans, its type, so that it can serve as an index. Elsewhere None."""
    is_frame: bool
    """A DataFrame's row is a vector too, for functions that use no names."""
    is_ordered: bool = True
    """Whether the order is the user's own."""

    def named(self, row: Array) -> dict[Hashable, Array]:
        ends = itertools.accumulate(map(math.prod, self.shapes))
        parts = (
            row[..., end - math.prod(shape) : end].reshape(*row.shape[:-1], *shape) if shape else row[..., end - 1]
            for end, shape in zip(ends, self.shapes, strict=True)
        )
        cast = (
            part.astype(part.dtype if dtype is None else dtype)
            for part, dtype in zip(parts, self.whole_types, strict=True)
        )
        return dict(zip(self.names, cast, strict=True))

    def joined(self, value: Table, name: str, num_leading: int = 0) -> Table:
        """`value` as rows of the table, in its order, if it has names. Anything else is returned as it is."""
        labels = _labels(value)
        if labels is None or (self.is_frame and not any(label in self.names for label in labels)):
            return value
        if missing := [label for label in self.names if label not in labels]:
            raise ValueError(f"{name} has no {missing[0]!r}; it must have each of {list(self.names)}.")
        parts = [_column(value[label], f"{name}[{label!r}]") for label in self.names]
        for label, part, shape, dtype in zip(self.names, parts, self.shapes, self.whole_types, strict=True):
            if part.shape[num_leading:] != shape or part.ndim < num_leading:
                raise ValueError(f"{name}[{label!r}] has shape {part.shape}; each row of it must have shape {shape}.")
            if (
                dtype is not None
                and not is_traced(part)
                and (np.asarray(part) != np.nan_to_num(part).astype(dtype)).any()
            ):
                raise ValueError(f"{name}[{label!r}] does not fit the model's {dtype} column. Build it with floats.")
        return _side_by_side(parts, num_leading)


class Feedback(NamedTuple):
    """The `u` that the functions get in a model that was given `y_before`.

    Attributes:
        y_prev: The latest value seen of each component of y, before this row. Named columns are a dict.
        covariates: What `u` would otherwise be.
    """

    y_prev: Row
    covariates: Row


class Names(NamedTuple):
    """The columns of a state-space model's y and of its covariates, where they have names."""

    y: Columns | None = None
    covariates: Columns | None = None

    def give_to(self, fn: Function | None, reads_y: bool = False) -> PyTree:
        """A user's function whose last arguments are `u` or `(y, u)`, for rows of the tables."""
        columns = (self.y, self.covariates) if reads_y else (self.covariates,)
        return as_pytree(fn) if fn is None or not any(columns) else ByName(as_pytree(fn), columns)


@frozen_pytree
class ByName:
    """A function whose last arguments are rows. It gets a DataFrame's as a vector or, if it needs names, as a dict."""

    fn: Function
    columns: tuple[Columns | None, ...] = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        first, errors = len(arguments) - len(self.columns), []
        for rows in itertools.product(*map(_forms, self.columns, arguments[first:])):
            try:
                return self.fn(*arguments[:first], *rows)
            except (TypeError, IndexError, AttributeError) as error:
                errors.append(error)
        wants_names = lambda error: re.search(r"string ind|no attribute '?(items|keys|values|get)\b", str(error))
        raise next((error for error in errors if not wants_names(error)), errors[-1])


def as_observations(y: Table) -> tuple[Numbers, Columns | None]:
    """`y` as an array of at least one row, in NumPy unless it is traced, and its columns if they have names."""
    columns = None
    if is_frame(y) or isinstance(y, Mapping):
        y, columns = as_table(y, "y")
    elif _is_tuple_of_series(y):
        y = _stacked(y)
    if not is_traced(y):
        y = as_numbers(y, "y")
        if y.ndim and np.isinf(y).any():
            raise ValueError(f"y[{np.argwhere(np.isinf(y))[0, 0]}] is infinite. Use NaN for a missing value.")
        y = narrowed(y, "y")
    y = y if isinstance(y, np.ndarray) else jnp.asarray(y)
    if y.ndim == 0 or y.size == 0:
        raise ValueError(f"y has shape {y.shape}; it must have one row for each step, and at least one value.")
    return y, columns


def as_series(y: Table) -> Numbers:
    """`y` as one real number a step."""
    y, columns = as_observations(y)
    if columns is not None and y.shape[1] == 1:
        y = y[:, 0]
    if y.ndim != 1:
        raise ValueError(f"y has shape {y.shape}; this model takes one number a step, in a flat array.")
    return as_real(y)


def as_real(y: Numbers) -> Numbers:
    """Checked observations in a floating type. float32 holds whole numbers exactly only up to 2²⁴."""
    if not jnp.issubdtype(y.dtype, jnp.inexact):
        y = y.astype(float) if is_traced(y) else narrowed(y.astype(float), "y")
    return y


def as_covariates(covariates: Table, num_steps: int, name: str = "covariates") -> tuple[Row, Columns | None]:
    """An array, a DataFrame or a pytree of them, with a row for each step; and a DataFrame's columns."""
    columns = None
    if is_frame(covariates):
        covariates, columns = as_table(covariates, name, keep_types=True)
    convert = lambda path, leaf: as_array(leaf, f"{name}{jax.tree_util.keystr(path)}")
    covariates = jax.tree.map_with_path(convert, covariates, is_leaf=lambda node: isinstance(node, list))
    for leaf in jax.tree.leaves(covariates):
        if leaf.shape[:1] != (num_steps,):
            raise ValueError(
                f"{name} holds an array of shape {leaf.shape}; like y, it must have {num_steps} rows. "
                "Give constants to the functions themselves, with jax.tree_util.Partial."
            )
    return covariates, columns


def as_table(value: Table, name: str, keep_types: bool = False) -> tuple[Numbers, Columns | None]:
    """A DataFrame, or a dict of series, as one array with a row for each step; and its columns, if they have names."""
    is_dict = isinstance(value, Mapping)
    labels = list(value if is_dict else value.columns)
    if not labels:
        raise ValueError(f"{name} has no columns; it must have one row for each step, and at least one value.")
    if not is_dict and (len(set(labels)) < len(labels) or not any(isinstance(label, str) for label in labels)):
        return narrowed(as_numbers(value, name), name), None
    parts = [_column(value[label], f"{name}[{label!r}]") for label in labels]
    if len(lengths := {part.shape[:1] for part in parts}) > 1 or () in lengths:
        shapes = dict(zip(labels, (part.shape for part in parts), strict=True))
        raise ValueError(f"{name} holds arrays of shapes {shapes}; each must have one row for each step.")
    is_whole = lambda x: keep_types and x.dtype.kind in "biu" and not would_wrap(x)
    types = tuple(jax.dtypes.canonicalize_dtype(x.dtype) if is_whole(x) else None for x in parts)
    # An integer column beside real ones is rounded as they are, and so is checked as they are.
    wraps = any(not is_traced(x) and would_wrap(x) for x in parts)
    common = float if wraps else np.result_type(*(part.dtype for part in parts))
    narrow = lambda label, x: x if is_traced(x) else narrowed(x.astype(common), f"{name}[{label!r}]")
    for label, part, dtype in zip(labels, parts, types, strict=True):
        if dtype is not None and not is_traced(part) and (narrow(label, part) != part).any():
            warnings.warn(
                f"{name}[{label!r}] is rounded to float32, as the real columns beside it are. Give {name} as a dict "
                f"of columns, which keep their own types, or {USE_FLOAT64}.",
                RuntimeWarning,
                stacklevel=1,
            )
    columns = Columns(tuple(labels), tuple(part.shape[1:] for part in parts), types, not is_dict, not is_traced(parts))
    return _side_by_side(list(map(narrow, labels, parts)), 1), columns


def _forms(columns: Columns | None, row: Row) -> list[Row]:
    if columns is None:
        return [row]
    if isinstance(row, Feedback):
        return [row._replace(covariates=form) for form in _forms(columns, row.covariates)]
    return [row, columns.named(row)] if columns.is_frame else [columns.named(row)]


def _labels(value: Table) -> list[Hashable] | None:
    """Those of a DataFrame, a dict, or a Series that is one row of a DataFrame."""
    if is_frame(value):
        return list(value.columns)
    return list(value.keys()) if callable(getattr(value, "keys", None)) else None


def _column(value: Table, name: str) -> Numbers:
    return jnp.asarray(value) if is_traced(value) else as_numbers(value, name)


def _side_by_side(parts: list[Numbers], num_leading: int) -> Numbers:
    flat = [part.reshape(*part.shape[:num_leading], -1) for part in parts]
    return (jnp if is_traced(parts) else np).concatenate(flat, axis=-1)


def _is_tuple_of_series(y: Table) -> bool:
    """Such as `(cases, deaths)`. A tuple of numbers, of tuples, or of very many short arrays, holds rows."""
    if not isinstance(y, tuple) or not y or any(isinstance(part, tuple) or np.ndim(part) == 0 for part in y):
        return False
    if len(y) < max(map(len, y)):
        return True
    warnings.warn(
        f"y is a tuple of {len(y)} arrays of length {len(y[0])}, which is read as {len(y)} steps. Say which is meant "
        "with np.stack(y) for steps, or np.stack(y, axis=1) for series.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False


def _stacked(series: tuple[Table, ...]) -> Numbers:
    parts = [jnp.asarray(x) if is_traced(x) else as_numbers(x, f"y[{k}]") for k, x in enumerate(series)]
    if len(shapes := {part.shape for part in parts}) > 1:
        raise ValueError(f"y holds series of shapes {sorted(shapes)}. Pad them with NaN, or name them in a dict.")
    return (jnp if is_traced(parts) else np).stack(parts, axis=1)
