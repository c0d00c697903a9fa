"""A model is written for one particle. Here N of them are drawn, moved and weighed, and mistakes of shape are named."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array, lax

from jaxpf.engine.tracing import TracedModel, as_scalar, at_least_single, cast_like, check_same_shapes
from jaxpf.model import FeynmanKac
from jaxpf.protocols import Function, Initial, Noise, Particles, PyTree, Row
from jaxpf.randomness.noise import OpenDraws, Purpose, Stream
from jaxpf.runtime.trees import one_row

Mapper = Callable[[Function], Function]
"""`jax.vmap` or, where no derivative is wanted, the faster `map_constant`."""


def draw_initial(initial: Initial, stream: Stream, num_particles: int, u: Row) -> Particles:
    return jax.vmap(initial, (0, None))(stream.keys(Purpose.MOVE, num_particles), u)


def move(
    model: TracedModel | FeynmanKac, noise: Noise, particles: Particles, u: Row, vmap: Mapper = jax.vmap
) -> Particles:
    moved = vmap(lambda noise, x: model.transition(noise, x, u))(noise, particles)
    check_same_shapes(one_row(particles), one_row(moved))
    return cast_like(moved, particles)


def log_potentials(
    model: TracedModel, noise: Noise, parents: Particles, particles: Particles, u: Row, vmap: Mapper = jax.vmap
) -> Array:
    return evaluate(model, "log_potential", noise, parents, particles, u=u, vmap=vmap)


def evaluate(model: TracedModel | FeynmanKac, name: str, *arguments: PyTree, u: Row, vmap: Mapper = jax.vmap) -> Array:
    """The model's `log_potential`, `log_initial` or `log_transition`, for each particle."""
    fn: Function = getattr(model, name)
    return at_least_single(vmap(lambda *arguments: as_scalar(fn(*arguments, u), name))(*arguments))


class Seeds(NamedTuple):
    """For each particle: a key, any normals that stand in for its draws, and the log weight that makes up for them."""

    keys: Array
    normals: Array | None = None
    log_weights: Array | None = None


def seeds_from(model: TracedModel, keys: Array, u: Row) -> Seeds:
    """Just the keys, unless the model is twisted."""
    if model.steering is None:
        return Seeds(keys)
    model, u = lax.stop_gradient((model, u))
    draws, log_potential = open_draws(model.initial, u), lambda x: model.log_potential(None, x, x, u)
    return Seeds(*jax.vmap(lambda key: model.steering.start(key, draws, log_potential))(keys))


def grow(initial: Initial, seeds: Seeds, u: Row) -> Particles:
    if seeds.normals is None:
        return jax.vmap(initial, (0, None))(seeds.keys, u)
    return jax.vmap(open_draws(initial, u))(seeds.keys, seeds.normals)


def open_draws(initial: Initial, u: Row) -> OpenDraws:
    return OpenDraws(lambda key: initial(key, u))
