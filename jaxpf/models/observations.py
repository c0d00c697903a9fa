"""A state-space model's data, from the forms in which users have them."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.models.columns import Columns, as_table
from jaxpf.runtime.conversion import as_array, as_numbers, is_frame, narrowed
from jaxpf.runtime.staging import is_traced


def as_observations(y: Any) -> tuple[Any, Columns | None]:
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


def as_series(y: Any) -> Any:
    """`y` as one real number a step."""
    y, columns = as_observations(y)
    if columns is not None and y.shape[1] == 1:
        y = y[:, 0]
    if y.ndim != 1:
        raise ValueError(f"y has shape {y.shape}; this model takes one number a step, in a flat array.")
    return as_real(y)


def as_real(y: Any) -> Any:
    """Checked observations in a floating type. float32 holds whole numbers exactly only up to 2²⁴."""
    if not jnp.issubdtype(y.dtype, jnp.inexact):
        y = y.astype(float) if is_traced(y) else narrowed(y.astype(float), "y")
    return y


def as_covariates(covariates: Any, num_steps: int) -> tuple[Any, Columns | None]:
    """An array, a DataFrame or a pytree of them, with a row for each step; and a DataFrame's columns."""
    columns = None
    if is_frame(covariates):
        covariates, columns = as_table(covariates, "covariates", keep_types=True)
    convert = lambda path, leaf: as_array(leaf, f"covariates{jax.tree_util.keystr(path)}")
    covariates = jax.tree.map_with_path(convert, covariates, is_leaf=lambda node: isinstance(node, list))
    for leaf in jax.tree.leaves(covariates):
        if leaf.shape[:1] != (num_steps,):
            raise ValueError(
                f"covariates holds an array of shape {leaf.shape}; like y, it must have {num_steps} rows. "
                "Give constants to the functions themselves, with jax.tree_util.Partial."
            )
    return covariates, columns


def _is_tuple_of_series(y: Any) -> bool:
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


def _stacked(series: tuple[Any, ...]) -> Any:
    parts = [jnp.asarray(x) if is_traced(x) else as_numbers(x, f"y[{k}]") for k, x in enumerate(series)]
    if len(shapes := {part.shape for part in parts}) > 1:
        raise ValueError(f"y holds series of shapes {sorted(shapes)}. Pad them with NaN, or name them in a dict.")
    return (jnp if is_traced(parts) else np).stack(parts, axis=1)
