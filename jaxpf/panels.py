"""Applies a function of one model to each series of a panel, over JAX's devices. A plain model is one series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.model import FeynmanKac, Model, Panel
from jaxpf.protocols import Function, Params, PyTree
from jaxpf.runtime.devices import map_on_devices, trace_job
from jaxpf.runtime.internal import holds_name
from jaxpf.runtime.platforms import on_accelerator
from jaxpf.runtime.trees import one_row

# Marks a filter that holds a network, since its particles have by then hidden the sizes of the matrices.
NETWORK = "network"
# The particles that go through a network together, when the series of a panel run as a batch on a CPU.
PARTICLES_AT_ONCE = 1024


def each_series(fn: Function, model: Model, *others: PyTree, num_particles: int | None = None) -> PyTree:
    """`fn(model, *others)`. For a panel, `others` and the result have a row for each series.

    Give `num_particles` if `fn` is a filter, as for `map_filters`.
    """
    if not isinstance(model, Panel):
        return fn(model, *others)
    build = model.build_series
    return map_filters(lambda job: fn(build(*job[0]), *job[1:]), (model.arrays, *others), num_particles)


def map_filters(fn: Function, jobs: PyTree, num_particles: int | None) -> PyTree:
    """`map_on_devices`. Small filters that share a network run in batches on a CPU too, to make its products larger."""
    if num_particles is None or on_accelerator() or (batch_size := PARTICLES_AT_ONCE // num_particles) < 2:
        return map_on_devices(fn, jobs)
    program = trace_job(fn, one_row(jobs))
    return map_on_devices(program, jobs, batch_size if holds_name(program, NETWORK) else None)


def keys_for(model: Model, key: Array) -> Array:
    """`key`, as one of the `others` of `each_series`."""
    return jax.random.split(key, len(model)) if isinstance(model, Panel) else key


def one_series(model: Model, index: int | Array) -> FeynmanKac:
    """A model that is no panel is its own series 0."""
    return model[index] if isinstance(model, Panel) else model


def count_series(build_model: Callable[[Params], Model], params: Params) -> int:
    blank = lambda model: jnp.zeros(len(model) if isinstance(model, Panel) else 1)
    return jax.eval_shape(lambda params: blank(build_model(params)), params).size
