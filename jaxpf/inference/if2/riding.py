"""A model in which each particle carries parameters of its own, which take a random walk."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.engine.adaptation import as_filtered
from jaxpf.engine.state_types import cast_like
from jaxpf.engine.tracing import trace_dynamics
from jaxpf.model import FeynmanKac, row
from jaxpf.models.arrivals import observed_rows
from jaxpf.randomness.noise import key_type, noise_type
from jaxpf.runtime.internal import as_data, hoisted
from jaxpf.runtime.staging import one_row, type_of


class Rider(NamedTuple):
    params: Any
    x: Any


class Row(NamedTuple):
    number: Array
    is_perturbed: Array


def riding(
    model_at: Callable[[Any], FeynmanKac], params: Any, first_sd: Any, later_sd: Any
) -> tuple[FeynmanKac, Callable[[Array, Any], Rider]]:
    """The model, and a function `(key, params)` that starts one particle. `params` is any one point."""
    model, index = model_at(params), jnp.int32(0)
    x = trace_dynamics(model, one_row(model.inputs))[0].result
    noise = noise_type(model.noise_shape, x)

    def rebuilt(name: str, *examples: Any) -> Callable[..., Any]:
        """One of the model's functions, at a particle's parameters. Its data are prepared once for all the steps."""

        def call(params: Any, index: Array, *arguments: Any) -> Any:
            model = as_filtered(model_at(params))
            arguments = *arguments, row(jax.tree.map(jnp.asarray, model.inputs), index)
            return as_data(getattr(model, name), *jax.tree.map(type_of, arguments))(*arguments)

        return hoisted(call, params, index, *examples)

    initial, move, weigh = (
        rebuilt("initial", key_type()),
        rebuilt("transition", noise, x),
        rebuilt("log_potential", x, x),
    )
    size, unravel = len(ravel_pytree(params)[0]), ravel_pytree(params)[1]
    dtype = ravel_pytree(params)[0].dtype
    walk = lambda params, sd, normals: jax.tree.map(
        lambda x, sd, z: x + sd * z, params, sd, unravel(normals.astype(dtype))
    )

    def start(key: Array, params: Any) -> Rider:
        walk_key, own_key = jax.random.split(key)
        params = walk(params, first_sd, jax.random.normal(walk_key, (size,)))
        return Rider(params, cast_like(initial(params, index, own_key), x))

    def transition(given: Array, rider: Rider, u: Row) -> Rider:
        if model.noise_shape is None:
            walk_key, own = jax.random.split(given)
            normals = jax.random.normal(walk_key, (size,))
        else:
            normals, own = given[:size], given[size:].reshape(noise.shape).astype(noise.dtype)
        params = walk(rider.params, later_sd, jnp.where(u.is_perturbed, normals, 0))
        return Rider(params, cast_like(move(params, u.number, own, rider.x), x))

    def log_potential(parent: Rider, rider: Rider, u: Row) -> Array:
        """Parameters at which the model is undefined have no weight."""
        log_g = weigh(rider.params, u.number, parent.x, rider.x)
        return jnp.where(jnp.isnan(log_g), -jnp.inf, log_g)

    rows = Row(jnp.arange(model.num_steps, dtype=jnp.int32), _perturbed_rows(model))
    shape = None if model.noise_shape is None else (size + math.prod(model.noise_shape),)
    return FeynmanKac(lambda key, u: start(key, params), transition, log_potential, rows, shape), start


def _perturbed_rows(model: FeynmanKac) -> Array:
    """The first row on the way to each observation. The rest are a diffusion's sub-steps, gaps and padding."""
    is_seen = observed_rows(model)
    return jnp.roll(is_seen, 1) & (jnp.cumsum(is_seen[::-1])[::-1] > 0)
