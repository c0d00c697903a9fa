"""Rows that arrive after the model was built."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.engine import State
from jaxpf.model import FeynmanKac
from jaxpf.models.adapted import Adapted, Row
from jaxpf.resampling.weights import weigh
from jaxpf.runtime.staging import is_traced
from jaxpf.runtime.tangents import map_living


def as_row(model: FeynmanKac, u: Any) -> Any:
    """`u` in the shapes and types of a row of the model's data, so that every row runs the same program."""
    data, u = (tree.data if isinstance(tree, Row) else tree for tree in (model.inputs, u))
    return like_rows(data, u, "The row")


def like_rows(table: Any, values: Any, name: str, num_leading: int = 0) -> Any:
    """`values` as arrays like a row of `table`, after `num_leading` axes. None and masked values become NaN."""
    columns: list[Array] = jax.tree.leaves(table)
    structure: Any = jax.tree.structure(table)
    try:
        arrays = [_as_array(*pair) for pair in zip(structure.flatten_up_to(values), columns, strict=True)]
    except (TypeError, ValueError):
        arrays = []
    if [x.shape[num_leading:] if x.ndim >= num_leading else None for x in arrays] != [x.shape[1:] for x in columns]:
        expected = jax.tree.map(lambda x: np.dtype(x.dtype).name + str(["steps"] * num_leading + [*x.shape[1:]]), table)
        found = f"has shape {structure.unflatten([list(x.shape) for x in arrays])}" if arrays else "has another form"
        raise ValueError(f"{name} {found}; to match the model's inputs it must be {expected}.".replace("'", ""))
    return structure.unflatten(arrays)


def latest_row(model: FeynmanKac, data: Any, is_first: bool = False) -> Any:
    """The row of the model's inputs for `data`, when nothing is known of the next one."""
    return Row(data, is_first, True, data) if isinstance(model.log_potential, Adapted) else data


def look_ahead(model: FeynmanKac, state: State, data: Any) -> State:
    """The state as an auxiliary model would have weighted it, had it known that `data` came next."""
    adapted = model.log_potential
    if not isinstance(adapted, Adapted) or adapted.log_look_ahead is None:
        return state
    tilts = map_living(lambda x: adapted.look_ahead(x, data), state.weights.log, state.particles)
    weights = weigh(state.weights.log + tilts.astype(state.weights.log.dtype))
    return state._replace(weights=weights).noting_failure()


def _as_array(value: Any, column: Array) -> Any:
    if is_traced(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        value = np.ma.filled(np.ma.asarray(value, float), np.nan) if np.ma.is_masked(value) else np.asarray(value)
        value = value.astype(float) if value.dtype == object else value
    if jnp.issubdtype(column.dtype, jax.dtypes.prng_key):
        return value
    # A NaN or a fraction must not be rounded to fit a column of integers.
    would_round = jnp.issubdtype(value.dtype, jnp.inexact) and not jnp.issubdtype(column.dtype, jnp.inexact)
    return value.astype(jax.dtypes.canonicalize_dtype(float if would_round else column.dtype))
