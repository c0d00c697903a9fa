"""Weighted means over the particles, and the functions whose means a filter keeps."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.model import FeynmanKac, data_of, split
from jaxpf.protocols import Function, Particle, PyTree, Row, RowStatistic, Statistic
from jaxpf.runtime.arguments import check_function_of_state
from jaxpf.runtime.trees import frozen_pytree, static

KeepMeans = Statistic | RowStatistic | Function | None
"""A function of `(x)`, of `(x, u)` or, in a state-space model, of `(x, y, u)`."""


def weighted_mean(log_weights: Array, values: PyTree) -> PyTree:
    """The mean over the leading axis of each leaf. A particle of zero weight counts for nothing, even if it is NaN."""
    weights = jnp.exp(log_weights)

    def mean(x: Array) -> Array:
        column = weights.reshape(-1, *[1] * (x.ndim - 1))
        return (column * jnp.where(column == 0, 0, x)).sum(axis=0)

    return jax.tree.map(mean, values)


def as_statistic(keep_means: KeepMeans, model: FeynmanKac) -> PyTree:
    """`keep_means`, checked, for `statistic_at`. The arguments that it requires say whether it reads the row."""
    fn = check_function_of_state(keep_means, "keep_means")
    if keep_means is None or (count := _num_required(keep_means)) < 2:
        return fn
    names = model.observation and model.observation.names
    return _OfRow(fn, names.give_to(keep_means, reads_y=True) if names and count == 3 else None, count)


def statistic_at(statistic: PyTree, x: Particle, u: Row) -> PyTree:
    if not isinstance(statistic, _OfRow):
        return statistic(x)
    # A decorator may show the arguments of the function that it wraps, and fill them in itself.
    with contextlib.suppress(TypeError):
        return statistic.fn(x)
    if statistic.count == 2:
        return statistic.fn(x, data_of(u))
    if statistic.by_name is None:
        raise TypeError(
            f"keep_means takes {statistic.count} arguments. It must take the state, as (x), or the state and the row "
            "of inputs, as (x, u). In a state-space model it may take (x, y, u), as log_observation does."
        )
    y, covariates = split(data_of(u))
    return statistic.by_name(x, y, covariates.as_observed() if hasattr(covariates, "as_observed") else covariates)


@frozen_pytree
class _OfRow:
    fn: Function
    by_name: Function | None
    count: int = static()


def _num_required(fn: Function) -> int:
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
