"""Many independent series, built by one function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpf.model import FeynmanKac, Panel, check_model
from jaxpf.models.adapted import Adapted
from jaxpf.models.state_spaces import ObservationLaw, check_functions, split
from jaxpf.runtime.conversion import as_numbers, narrowed
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.staging import as_pytree, is_traced


@own_modes()
def panel(build_series: Callable[..., FeynmanKac], *arrays: Any) -> Panel:
    """A model of independent series, whose Z is the product of theirs. One compiled filter serves them all.

    Args:
        build_series: Gets one row of each array, traced, and returns that series' model. Parameters that it reads
            from outside are shared. Those of each series' own go among the arrays.
        *arrays: Arrays, or dicts of them, with a row for each series. NaN pads the shorter series' observations,
            covariates and times. A list of series of unequal length is padded for you.
    """
    check_functions(build_series=build_series)
    arrays = jax.tree.map_with_path(_as_rows, arrays, is_leaf=lambda node: isinstance(node, list))
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or not all(lengths.pop() or [0]):
        shapes = [leaf.shape for leaf in jax.tree.leaves(arrays)]
        raise ValueError(
            f"panel was given arrays of shapes {shapes}; it needs at least one, and each must have a row for each "
            "series. Let build_series read what the series share from outside."
        )
    return Panel(Partial(_padded_series, as_pytree(build_series)), arrays)


def _as_rows(path: Any, value: Any) -> Any:
    name = f"arrays{jax.tree_util.keystr(path)}"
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


def _padded_series(build_series: Callable[..., FeynmanKac], *rows: Any) -> FeynmanKac:
    model = build_series(*rows)
    check_model(model)
    with own_modes():
        if isinstance(model.log_potential, Adapted):
            return model.log_potential.build(_with_padding_filled(model.inputs.data))
        if isinstance(model.log_potential, ObservationLaw):
            return dataclasses.replace(model, inputs=_with_padding_filled(model.inputs))
    return model


def _with_padding_filled(data: Any) -> Any:
    """After the last observation, NaN covariates take their values there. They would reach a gradient as 0 × NaN."""
    y, covariates = split(data)
    if covariates is None:
        return data
    steps = jnp.arange(len(y))
    last = jnp.where(jnp.isnan(y).reshape(len(y), -1).all(axis=1), 0, steps).max()

    def filled(x: Any) -> Any:
        is_padding = (steps > last).reshape(-1, *[1] * (x.ndim - 1))
        return jnp.where(is_padding & jnp.isnan(x), x[last], x) if jnp.issubdtype(x.dtype, jnp.inexact) else x

    return y, jax.tree.map(filled, covariates)
