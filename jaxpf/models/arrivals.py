"""Rows that arrive after the model was built."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.engine import State
from jaxpf.model import FeynmanKac
from jaxpf.models.adapted import Adapted, Row
from jaxpf.models.clock import Clock
from jaxpf.models.columns import Columns
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.models.state_spaces import ObservationLaw
from jaxpf.models.sub_steps import Interval, ProcessClock
from jaxpf.resampling.weights import log_product, weigh
from jaxpf.runtime.conversion import as_numbers, is_frame, would_wrap
from jaxpf.runtime.staging import is_traced
from jaxpf.runtime.tangents import map_living

_NO_LAW = ObservationLaw(Partial(jnp.zeros_like), None)


def as_row(model: FeynmanKac, u: Any) -> Any:
    """`u` in the shapes and types of a row of the model's data, so that every row runs the same program."""
    data, u = (tree.data if isinstance(tree, Row) else tree for tree in (model.inputs, u))
    if any(names := law_of(model).names):
        has_covariates = isinstance(data, tuple) and isinstance(u, tuple | list) and len(u) == 2
        y, covariates = u if has_covariates else (u, None)
        y, covariates = in_order(names.y, y, "y"), in_order(names.covariates, covariates, "covariates")
        u = (y, covariates) if has_covariates else y
    if law_of(model).clock is not None and not (isinstance(u, tuple) and is_timed(u[-1])):
        raise TypeError("This model's observations come at times. Pass one row of y, and its time as time=.")
    return like_rows(data, u, "The row")


def law_of(model: FeynmanKac) -> ObservationLaw:
    """A state-space model's law of observations. Any other model's has no names and no clock."""
    potential = model.log_potential
    potential = potential.base.log_potential if isinstance(potential, Adapted) else potential
    return potential if isinstance(potential, ObservationLaw) else _NO_LAW


def in_order(columns: Columns | None, value: Any, name: str, num_leading: int = 0) -> Any:
    return value if columns is None else columns.joined(value, name, num_leading)


def clock_of(model: FeynmanKac, name: str) -> Clock | ProcessClock:
    """For a call that was given the argument `name`, which is a time."""
    if (clock := law_of(model).clock) is None:
        raise TypeError(
            f"Only a model from jaxpf.models.sde or markov_process takes {name}. Give any other a row of its inputs."
        )
    return clock


def is_timed(node: Any) -> bool:
    """Whether this is a row that a clock has laid out."""
    return isinstance(node, MeshPoint | Interval)


def like_rows(table: Any, values: Any, name: str, num_leading: int = 0) -> Any:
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


def latest_row(model: FeynmanKac, data: Any, is_first: bool = False) -> Any:
    """The row of the model's inputs for `data`, when nothing is known of the next one."""
    return Row(data, is_first, True, data) if isinstance(model.log_potential, Adapted) else data


def look_ahead(model: FeynmanKac, state: State, data: Any) -> State:
    """The state as an auxiliary model would have weighted it, had it known that `data` came next."""
    adapted = model.log_potential
    if not isinstance(adapted, Adapted) or adapted.log_look_ahead is None:
        return state
    tilts = map_living(Partial(_look_ahead, adapted, data), state.weights.log, state.particles)
    weights = weigh(log_product(state.weights.log, tilts.astype(state.weights.log.dtype)))
    return state._replace(weights=weights).noting_failure()


def _look_ahead(adapted: Adapted, data: Any, x: Any) -> Array:
    return adapted.look_ahead(x, data)


def _as_array(value: Any, column: Array) -> Any:
    if type(value) in (float, np.float32, np.float64) and column.dtype in (np.float32, np.float64):
        return np.asarray(value, jax.dtypes.canonicalize_dtype(column.dtype))  # The usual row, with no time lost.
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
