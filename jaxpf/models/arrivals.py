"""Data that arrive after the model was built, as they do in an online filter, a forecast and SMC².

A new row must take the form of the model's own. And a look-ahead cannot be applied until the next row has come, so
these methods weight each step as if it were the last, and multiply by the look-ahead just before the next resampling.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.engine import State
from jaxpf.model import FeynmanKac, FilterRow, data_of
from jaxpf.models.clock import Clock, Interval, ProcessClock
from jaxpf.models.feedback import without_feedback
from jaxpf.models.observations import Columns
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.protocols import LogDensity, Numbers, Particle, PyTree, Row, Table
from jaxpf.resampling.weights import log_product, weigh
from jaxpf.runtime.conversion import as_numbers, is_frame, would_wrap
from jaxpf.runtime.tangents import map_living
from jaxpf.runtime.trees import as_pytree, is_traced


def as_row(model: FeynmanKac, u: Row) -> Row:
    """`u` in the shapes and types of a row of the model's data, so that every row runs the same program.

    It has no `y_prev`, which is for the caller to keep.
    """
    data, u = without_feedback(data_of(model.inputs)), without_feedback(data_of(u))
    if model.observation is not None and any(names := model.observation.names):
        has_covariates = isinstance(data, tuple) and isinstance(u, tuple | list) and len(u) == 2
        y, covariates = u if has_covariates else (u, None)
        y, covariates = in_order(names.y, y, "y"), in_order(names.covariates, covariates, "covariates")
        u = (y, covariates) if has_covariates else y
    if model.clock is not None and not (isinstance(u, tuple) and is_timed(u[-1])):
        raise TypeError("This model's observations come at times. Pass one row of y, and its time as time=.")
    return like_rows(data, u, "The row")


def in_order(columns: Columns | None, value: Table, name: str, num_leading: int = 0) -> Table:
    return value if columns is None else columns.joined(value, name, num_leading)


def clock_of(model: FeynmanKac, name: str) -> Clock | ProcessClock:
    """For a call that was given the argument `name`, which is a time."""
    if (clock := model.clock) is None:
        raise TypeError(
            f"Only a model from jaxpf.models.sde or markov_process takes {name}. Give any other a row of its inputs."
        )
    return clock


def is_timed(node: object) -> bool:
    """Whether this is a row that a clock has laid out."""
    return isinstance(node, MeshPoint | Interval)


def like_rows(table: Row, values: PyTree, name: str, num_leading: int = 0) -> Row:
    """`values` as arrays like a row of `table`, after `num_leading` axes. None and masked values become NaN."""
    columns: list[Array] = jax.tree.leaves(table)
    structure: Any = jax.tree.structure(table)
    if isinstance(table, dict) and (is_frame(values) or hasattr(values, "to_dict")):
        values = {label: values[label] for label in table if label in values}
    try:
        arrays = [_as_array(*pair) for pair in zip(structure.flatten_up_to(values), columns, strict=True)]
    except (TypeError, ValueError):
        arrays = []
    if [x.shape[num_leading:] if x.ndim >= num_leading else None for x in arrays] != [x.shape[1:] for x in columns]:
        expected = jax.tree.map(lambda x: np.dtype(x.dtype).name + str(["steps"] * num_leading + [*x.shape[1:]]), table)
        found = f"has shape {structure.unflatten([list(x.shape) for x in arrays])}" if arrays else "has another form"
        raise ValueError(f"{name} {found}; to match the model's inputs it must be {expected}.".replace("'", ""))
    return structure.unflatten(arrays)


def latest_row(model: FeynmanKac, data: Row, is_first: bool = False) -> Row:
    """The row of the model's inputs for `data`, when nothing is known of the next one. A twisted model's is its own."""
    is_adapted = model.proposal is not None or model.look_ahead is not None
    return FilterRow(data, is_first, True, data) if is_adapted and model.steering is None else data


def look_ahead(model: FeynmanKac, state: State, data: Row) -> State:
    """The state as an auxiliary model would have weighted it, had it known that `data` came next."""
    if model.look_ahead is None or model.steering is not None:
        return state
    tilts = map_living(Partial(_look_ahead, as_pytree(model.look_ahead), data), state.weights.log, state.particles)
    weights = weigh(log_product(state.weights.log, tilts.astype(state.weights.log.dtype)))
    return state._replace(weights=weights).noting_failure()


def ending_at(model: FeynmanKac, data: Row, stop: Array) -> FeynmanKac:
    """An untwisted model on these rows of data, with no look-ahead to row `stop` or beyond."""
    is_last = jnp.arange(len(jax.tree.leaves(data)[0])) >= stop - 1
    return dataclasses.replace(model, inputs=FilterRow(data, is_last=is_last))


def lasting_data(model: FeynmanKac, data: Row) -> Row:
    """What later observations leave as it is in these rows of data. They change how a clock lays out its sub-steps."""
    if model.clock is None:
        return data
    y, point = data
    return y, point.time, (point.num_steps, point.at_end) if isinstance(point, Interval) else None


def is_long_gap(model: FeynmanKac, data: Row) -> Array | bool:
    """Whether this row is a gap whose sub-steps a process holds apart."""
    is_process = isinstance(model.clock, ProcessClock)
    return is_process and data[1].num_steps > len(data[1].step_times)


def _look_ahead(log_eta: LogDensity, data: Row, x: Particle) -> Array:
    return jnp.asarray(log_eta(x, data), float)


def _as_array(value: Table, column: Array) -> Numbers:
    if is_traced(value):
        value = jnp.asarray(value)
    elif not isinstance(value, jax.Array):
        value = as_numbers(value, "The row")
        value = value.astype(float) if would_wrap(value) else value
    if jnp.issubdtype(column.dtype, jax.dtypes.prng_key):
        return value
    # A NaN or a fraction must not be rounded to fit a column of integers.
    would_round = jnp.issubdtype(value.dtype, jnp.inexact) and not jnp.issubdtype(column.dtype, jnp.inexact)
    return value.astype(jax.dtypes.canonicalize_dtype(float if would_round else column.dtype))
