"""A user's numbers on their way into JAX, whose 32 bits must not change them in silence."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxpf.protocols import Table
from jaxpf.runtime.trees import is_traced

USE_FLOAT64 = 'enable float64 with jax.config.update("jax_enable_x64", True)'
# float32 holds every whole number up to this one.
LARGEST_EXACT = 2**24


def is_frame(value: Table) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def as_array(value: Table, name: str) -> jax.Array:
    """`value` as a JAX array, with NaN for what is missing, and with a warning if rounding loses what matters."""
    if isinstance(value, jax.Array) or is_traced(value):
        return jnp.asarray(value)
    return jnp.asarray(narrowed(as_numbers(value, name), name))


def as_real_array(value: Table) -> jax.Array:
    """A parameter in a floating type: one type for 1, 1.0 and NumPy's 1.0, so that they share a compiled program."""
    if not isinstance(value, jax.Array) and not is_traced(value):
        value = np.asarray(value)
        value = value.astype(float) if value.dtype.kind in "biuO" else value
    value = jnp.asarray(value)
    return jnp.asarray(
        value, value.dtype if jnp.issubdtype(value.dtype, jnp.inexact) else jax.dtypes.canonicalize_dtype(float)
    )


def as_numbers(value: Table, name: str) -> np.ndarray:
    """An array, list, Series or DataFrame in NumPy, at its full precision. None, NA and masked values become NaN."""
    if is_frame(value) and hasattr(value, "items") and len(value.columns):
        return np.stack([as_numbers(column, f"{name}[{label!r}]") for label, column in value.items()], axis=1)
    if np.ma.is_masked(value):
        return value.astype(float).filled(np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length. Pad the shorter ones with NaN.") from None
    if array.dtype == object and not any(isinstance(x, str | bytes) for x in array.flat):
        with contextlib.suppress(TypeError, ValueError):
            array = np.array([np.nan if _is_missing(x) else float(x) for x in array.flat]).reshape(array.shape)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool) or array.dtype.kind == "m":
        fix = ' For dates choose a unit, as in (t - t[0]) / np.timedelta64(1, "D").' * (array.dtype.kind in "Mm")
        kind = getattr(value, "dtype", array.dtype)
        raise TypeError(f"{name} has type {kind}; it must be an array of numbers, with NaN for a missing value.{fix}")
    return array


def narrowed(array: np.ndarray, name: str) -> np.ndarray:
    """A copy in the type that JAX will hold it in. Whole numbers that would wrap round become real."""
    dtype = jax.dtypes.canonicalize_dtype(float if would_wrap(array) else array.dtype)
    if dtype == np.float32 and array.dtype != dtype and (loss := loss_in_float32(array)):
        warnings.warn(f"float32 cannot hold {name}: {loss}, or {USE_FLOAT64}.", RuntimeWarning, stacklevel=1)
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def would_wrap(array: np.ndarray) -> bool:
    if array.dtype.kind not in "iu" or not array.size:
        return False
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return bool(array.min() < limits.min or array.max() > limits.max)


def loss_in_float32(array: np.ndarray) -> str | None:
    """What rounding does to a series in `array`, whose first axis is time, and the remedy; None if it is harmless."""
    if not array.size:
        return None
    table, limits = np.atleast_1d(array).astype(float), np.finfo(np.float32)
    table = np.where(np.isfinite(table), table, np.nan).reshape(len(table), -1)
    sizes = np.nan_to_num(np.abs(table)).max(axis=0)
    if (out := (sizes > limits.max) | ((sizes > 0) & (sizes < limits.tiny))).any():
        return f"values of size {sizes[out][0]:.3g} are outside its range. Rescale them"
    errors = np.nan_to_num(np.abs(table.astype(np.float32) - table)).max(axis=0)
    changes = np.abs(np.diff(table, axis=0))
    # Most series are cleared by their smallest change, with no median to find.
    smallest = np.where(changes > 0, changes, np.inf).min(axis=0, initial=np.inf)
    for k in np.flatnonzero((errors > 0.01 * smallest) | np.isnan(table).any(axis=0)):
        seen = table[~np.isnan(table[:, k]), k]
        change = _typical_change(seen, sizes[k])
        is_offset = change < np.inf and sizes[k] > 16 * np.ptp(seen)
        # A series that ranges over many sizes loses little at its peaks, so there the typical error counts.
        if errors[k] > 0.01 * change and (
            is_offset or np.median(np.abs(seen.astype(np.float32) - seen)) > 0.25 * change
        ):
            return (
                f"near {sizes[k]:.9g} it rounds by up to {errors[k]:.2g}, and the values typically change by "
                f"{change:.2g}. {'Centre them by subtracting a constant' if is_offset else 'Model their differences'}"
            )
    return None


def _typical_change(series: NDArray[np.float64], size: float) -> float:
    """The median step of those that are not float64's own rounding. Infinite for a constant."""
    steps = np.abs(np.diff(series))
    is_whole = (series == np.round(series)).all()
    is_constant = not series.size or (not is_whole and np.ptp(series) < 1e-9 * size)
    steps = steps[steps > (0 if is_whole else 1e-11 * size)]
    return np.inf if is_constant or not steps.size else float(np.median(steps))


def _is_missing(x: object) -> bool:
    return x is None or type(x).__name__ == "NAType"
