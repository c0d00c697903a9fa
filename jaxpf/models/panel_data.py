"""Many independent series, built by one function."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import KeyPath, Partial

from jaxpf.model import FeynmanKac, FilterRow, Panel, check_model, data_of, split
from jaxpf.models.clock import Interval
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.models.state_spaces import check_functions
from jaxpf.protocols import PyTree, Row, Table
from jaxpf.runtime.conversion import as_numbers, is_frame, narrowed
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree, is_traced


@own_modes()
def panel(build_series: Callable[..., FeynmanKac], *arrays: Table) -> Panel:
    """A model of independent series, whose Z is the product of theirs. One compiled filter serves them all.

    Args:
        build_series: Gets one row of each array, traced, and returns that series' model. Parameters that it reads
            from outside are shared. Those of each series' own go among the arrays.
        *arrays: Arrays, or dicts of them, with a row for each series. NaN pads the shorter series' observations,
            covariates and times. A list of series of unequal length is padded for you. If they are DataFrames or
            dicts, a row is a dict of their columns.
    """
    check_functions(build_series=build_series)
    is_leaf = lambda node: type(node) in (list, tuple)
    arrays = tuple(
        jax.tree.map_with_path(functools.partial(_named_rows, f"arrays[{k}]"), array, is_leaf=is_leaf)
        for k, array in enumerate(arrays)
    )
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or not all(lengths.pop() or [0]):
        shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
        raise ValueError(
            f"panel was given arrays of shapes {shapes}; it needs at least one, and each must have a row for each "
            "series. Let build_series read what the series share from outside."
        )
    return Panel(Partial(_padded_series, as_pytree(build_series)), arrays)


def _named_rows(name: str, path: KeyPath, value: Table) -> PyTree:
    name += jax.tree_util.keystr(path)
    if isinstance(value, tuple) and any(map(np.ndim, value)):
        raise TypeError(
            f"{name} is a tuple, which could be read either way. Pass a list of series, or a dict of arrays."
        )
    if getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1:
        value = list(value)
    has_names = lambda x: isinstance(x, Mapping) or (is_frame(x) and any(isinstance(label, str) for label in x.columns))
    if not (isinstance(value, list) and value and all(map(has_names, value))):
        return _as_rows(name, value)
    labels = [list(series if isinstance(series, Mapping) else series.columns) for series in value]
    if other := next((own for own in labels if set(own) != set(labels[0])), None):
        raise ValueError(f"{name} has series with the columns {labels[0]} and {other}. They must have the same ones.")
    return {label: _as_rows(f"{name}[{label!r}]", [series[label] for series in value]) for label in labels[0]}


def _as_rows(name: str, value: Table) -> Array:
    if is_traced(value) or isinstance(value, jax.Array):
        return jnp.asarray(value)
    if isinstance(value, list) and value and all(np.ndim(series) for series in value):
        series = [as_numbers(part, f"{name}[{k}]") for k, part in enumerate(value)]
        longest = max(map(len, series))
        pad = lambda x: np.r_[x, np.full((longest - len(x), *x.shape[1:]), np.nan)] if len(x) < longest else x
        value = list(map(pad, series))
    value = as_numbers(value, name)
    if np.isinf(value).any():
        raise ValueError(f"{name}{np.argwhere(np.isinf(value))[0].tolist()} is infinite. Use NaN for a missing value.")
    # The check of rounding takes time as the first axis.
    return jnp.asarray(narrowed(value.swapaxes(0, 1), name).swapaxes(0, 1) if value.ndim > 1 else narrowed(value, name))


def _padded_series(build_series: Callable[..., FeynmanKac], *rows: PyTree) -> FeynmanKac:
    model = build_series(*rows)
    check_model(model)
    if model.observation is None or model.steering is not None:
        return model
    with own_modes():
        observation = dataclasses.replace(model.observation, is_padded=True)
        rows = FilterRow(_with_padding_filled(data_of(model.inputs)), encoding=getattr(model.inputs, "encoding", None))
        return dataclasses.replace(model, inputs=rows, observation=observation)


def _with_padding_filled(data: Row) -> Row:
    """After the last observation, NaN covariates take their values there. They would reach a gradient as 0 × NaN."""
    y, covariates = split(data)
    if covariates is None or isinstance(covariates, MeshPoint):
        return data
    steps = jnp.arange(len(y))
    last = jnp.where(jnp.isnan(y).reshape(len(y), -1).all(axis=1), 0, steps).max()

    def filled(x: Array) -> Array:
        is_padding = (steps > last).reshape(-1, *[1] * (x.ndim - 1))
        return jnp.where(is_padding & jnp.isnan(x), x[last], x) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    if isinstance(rows := covariates, Interval):
        return y, rows._replace(during=jax.tree.map(filled, rows.during), at_end=jax.tree.map(filled, rows.at_end))
    return y, jax.tree.map(filled, covariates)
