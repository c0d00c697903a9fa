"""Applies a function of one model to each series of a panel, over JAX's devices. A plain model is one series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.model import FeynmanKac, Model, Panel
from jaxpf.protocols import Function, Params, PyTree
from jaxpf.runtime.devices import map_on_devices


def each_series(fn: Function, model: Model, *others: PyTree) -> PyTree:
    """`fn(model, *others)`. For a panel, `others` and the result have a row for each series."""
    if not isinstance(model, Panel):
        return fn(model, *others)
    build = model.build_series
    return map_on_devices(lambda job: fn(build(*job[0]), *job[1:]), (model.arrays, *others))


def keys_for(model: Model, key: Array) -> Array:
    """`key`, as one of the `others` of `each_series`."""
    return jax.random.split(key, len(model)) if isinstance(model, Panel) else key


def one_series(model: Model, index: int | Array) -> FeynmanKac:
    """A model that is no panel is its own series 0."""
    return model[index] if isinstance(model, Panel) else model


def count_series(build_model: Callable[[Params], Model], params: Params) -> int:
    blank = lambda model: jnp.zeros(len(model) if isinstance(model, Panel) else 1)
    return jax.eval_shape(lambda params: blank(build_model(params)), params).size
