"""The model that IF2 filters: each particle's state is extended by parameters of its own, which take a random walk.

The particles' parameters together are the *swarm*.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.engine.adaptation import as_filtered
from jaxpf.engine.state_types import cast_like
from jaxpf.engine.tracing import trace_dynamics
from jaxpf.model import FeynmanKac, row
from jaxpf.models.arrivals import observed_rows
from jaxpf.protocols import Params, Particle, PyTree
from jaxpf.randomness.noise import key_type, noise_type
from jaxpf.runtime.internal import as_data, hoisted
from jaxpf.runtime.staging import one_row, type_of


class Extended(NamedTuple):
    params: Params
    x: Particle


class Step(NamedTuple):
    number: Array
    is_perturbed: Array


def with_walking_parameters(
    model_at: Callable[[Params], FeynmanKac], params: Params, first_sd: Params, later_sd: Params
) -> tuple[FeynmanKac, Callable[[Array, Params], Extended]]:
    """The model, and a function `(key, params)` that starts one particle. `params` is any one point."""
    model, index = model_at(params), jnp.int32(0)
    x = trace_dynamics(model, one_row(model.inputs))[0].result
    noise = noise_type(model.noise_shape, x)

    def rebuilt(name: str, *examples: PyTree) -> Callable[..., PyTree]:
        """One of the model's functions, at a particle's parameters. Its data are prepared once for all the steps."""

        def call(params: Params, index: Array, *arguments: PyTree) -> PyTree:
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

    def start(key: Array, params: Params) -> Extended:
        walk_key, own_key = jax.random.split(key)
        params = walk(params, first_sd, jax.random.normal(walk_key, (size,)))
        return Extended(params, cast_like(initial(params, index, own_key), x))

    def transition(given: Array, particle: Extended, u: Step) -> Extended:
        if model.noise_shape is None:
            walk_key, own = jax.random.split(given)
            normals = jax.random.normal(walk_key, (size,))
        else:
            normals, own = given[:size], given[size:].reshape(noise.shape).astype(noise.dtype)
        params = walk(particle.params, later_sd, jnp.where(u.is_perturbed, normals, 0))
        return Extended(params, cast_like(move(params, u.number, own, particle.x), x))

    def log_potential(parent: Extended, particle: Extended, u: Step) -> Array:
        """Parameters at which the model is undefined have no weight."""
        log_g = weigh(particle.params, u.number, parent.x, particle.x)
        return jnp.where(jnp.isnan(log_g), -jnp.inf, log_g)

    rows = Step(jnp.arange(model.num_steps, dtype=jnp.int32), _perturbed_rows(model))
    shape = None if model.noise_shape is None else (size + math.prod(model.noise_shape),)
    return FeynmanKac(lambda key, u: start(key, params), transition, log_potential, rows, shape), start


def _perturbed_rows(model: FeynmanKac) -> Array:
    """The first row on the way to each observation. The rest are a diffusion's sub-steps, gaps and padding."""
    is_seen = observed_rows(model)
    return jnp.roll(is_seen, 1) & (jnp.cumsum(is_seen[::-1])[::-1] > 0)
