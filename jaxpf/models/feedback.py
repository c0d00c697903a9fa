"""Models whose functions read the last observation, as leverage, autoregression and changes of behaviour do.

A filter takes it from the data, so each row of the inputs holds its own `y_prev`. Where there are no data yet, in a
simulation, a forecast or an online filter, the rows are laid out without it, and it is put in as they are reached.
"""

import warnings
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.models.clock import Interval
from jaxpf.models.observations import Columns, Feedback, as_real
from jaxpf.protocols import Numbers, Row, Table
from jaxpf.runtime.conversion import as_numbers
from jaxpf.runtime.trees import array_module, is_traced


def last_seen(y: Numbers, y_before: Table, columns: Columns | None) -> Row:
    """For each row, the latest value of each component of y in the rows before it. Named columns become a dict."""
    if columns is not None and not columns.is_frame and not isinstance(y_before, Mapping) and np.ndim(y_before):
        raise ValueError("y is a dict, whose entries JAX may sort, so y_before must be a dict too, or one number.")
    first = y_before if columns is None else columns.joined(y_before, "y_before")
    first = first if is_traced(first) else as_numbers(first, "y_before")
    xp = array_module((y, first))
    if xp.shape(first) not in ((), y.shape[1:]) or not (is_traced(first) or np.isfinite(first).all()):
        raise ValueError(f"y_before must be one finite number, or a row of y of shape {y.shape[1:]} with none missing.")
    earlier = xp.concatenate([xp.broadcast_to(first, (1, *y.shape[1:])), as_real(y)[:-1]]).astype(float)
    steps = xp.arange(len(y)).reshape(-1, *[1] * (y.ndim - 1))
    latest = xp.maximum.accumulate(xp.where(xp.isnan(earlier), 0, steps), axis=0)
    return jax.tree.map(jnp.asarray, _named(xp.take_along_axis(earlier, latest, axis=0), columns))


def warn_of_gaps(y: Numbers) -> None:
    """An autoregression would take the older value for the one that it lacks."""
    if is_traced(y):
        return
    is_missing = np.isnan(y).reshape(len(y), -1)
    if len(gaps := np.argwhere(is_missing[:-1] & ~is_missing[1:])):
        warnings.warn(
            f"y[{gaps[0, 0]}] has a missing value, so the next row's u.y_prev holds an older one. If the model needs "
            "the very value that is missing, make it a part of the state.",
            RuntimeWarning,
            stacklevel=4,
        )


def y_prev_of(data: Row) -> Row:
    """That of these rows of data, or None if their model has no feedback."""
    is_pair = isinstance(data, tuple) and len(data) == 2
    return data[1].y_prev if is_pair and isinstance(data[1], Feedback | Interval) else None


def y_prev_after(data: Row, columns: Columns | None) -> Row:
    """That of the row which follows this one."""
    if (y_prev := y_prev_of(data)) is None:
        return None
    update = lambda old, new: jnp.where(jnp.isnan(new), old, new).astype(old.dtype)
    return jax.tree.map(update, y_prev, _named(data[0], columns))


def without_feedback(data: Row) -> Row:
    if y_prev_of(data) is None:
        return data
    y, u = data
    if isinstance(u, Interval):
        return y, u._replace(y_prev=None)
    return y if u.covariates is None else (y, u.covariates)


def with_feedback(data: Row, y_prev: Row) -> Row:
    """The rows with this `y_prev`, in place of any that they have. With None they are left as they are."""
    if y_prev is None:
        return data
    y, u = data if isinstance(data := without_feedback(data), tuple) else (data, None)
    return y, u._replace(y_prev=y_prev) if isinstance(u, Interval) else Feedback(y_prev, u)


def _named(y: Numbers, columns: Columns | None) -> Row:
    return y if columns is None else columns.named(y)
