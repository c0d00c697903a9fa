"""The step of the block filter (Rebeschini and van Handel, 2015), from the parts of the plain one.

All the units move together. Each block then has weights of its own, by which it resamples its own part of the state.
That comes at the end of the step, so whatever reads the filter's state finds ordinary, equally weighted particles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine import step
from jaxpf.engine.population import Mapper, move
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import ByBlock, State
from jaxpf.engine.tracing import TracedModel, at_least_single
from jaxpf.protocols import Function, Noise, Particles, Row
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.protocol import Draws, identity
from jaxpf.resampling.weights import Weights, weigh
from jaxpf.runtime.failure import has_collapsed
from jaxpf.runtime.internal import either, map_constant, particles_last, stored


class Moved(NamedTuple):
    noise: Noise
    """None at step 0, where the `parents` are the particles themselves."""
    parents: Particles
    particles: Particles


class Resampled(NamedTuple):
    """The results of a step that have derivatives."""

    particles: Particles
    carried: Array
    log_means: Array


def before_start(model: TracedModel, stream: Stream, particles: Particles) -> State:
    state = step.before_start(model, stream, particles)
    return state._replace(blocks=ByBlock.start(len(model.blocks), state.weights))


def move_all(model: TracedModel, state: State, u: Row, first_noise: Noise = None) -> tuple[State, Moved]:
    """The state with its random stream one step on, and the move. That to step 0 takes any `first_noise`."""
    with particles_last(True):
        state, drawn = step.draw(model, state, None)
    noise = drawn.noise
    if first_noise is not None:
        # Through the branch with the particles last, as they were drawn, or XLA would transpose the noise twice.
        first, later = lambda: jnp.moveaxis(first_noise, 0, -1), jnp.moveaxis(noise, 0, -1)
        noise = jnp.moveaxis(either(state.stream.step == 0, first, lambda: later), -1, 0)
    return state, Moved(noise, state.particles, move(model, noise, state.particles, u, _map_turned))


def log_potentials(model: TracedModel, parents: Particles, particles: Particles, u: Row, vmap: Mapper) -> Array:
    """With axes (block, particle)."""
    terms = vmap(lambda x_prev, x: model.log_potential(None, x_prev, x, u))(parents, particles)
    return model.blocks.sums(at_least_single(terms))


def resample(
    settings: Settings, model: TracedModel, state: State, moved: Moved, u: Row
) -> tuple[Resampled, Array, Array, Array]:
    """That, and for each block its effective sample size, which particles had weight, and the ancestors."""
    log_g = stored(log_potentials(model, moved.parents, moved.particles, u, _map_turned).astype(model.weight_dtype))

    def one(number: Array, log_g: Array) -> tuple[Array, Array, Array]:
        weights, stream = weigh(log_g), state.stream.of_part(number)
        chosen = settings.resampler.select(Draws.of(stream, log_g.dtype), weights, (), jnp.isfinite(weights.log_mean))
        # A user's resampler reports an index out of range by a NaN weight.
        log_mean = weights.log_mean + (0 if chosen.log_weights is None else chosen.log_weights.sum())
        return chosen.ancestors.clip(max=log_g.size - 1), log_mean, log_g.size / (1 + weights.relative_variance)

    ancestors, log_means, ess = jax.vmap(one)(identity(len(model.blocks)), log_g)
    particles = model.blocks.take(lax.stop_gradient(moved.particles), ancestors)
    return Resampled(particles, jnp.zeros_like(log_g), log_means), ess, log_g != -jnp.inf, ancestors


def settled(state: State, resampled: Resampled, ess: Array) -> State:
    """The state at the end of the step."""
    (particles, carried, log_means), old = resampled, state.blocks
    assert old is not None
    total, zeros, is_sound = log_means.sum(), jnp.zeros_like(state.weights.log), jnp.isfinite(log_means)
    # A mean of the particles depends on every block's resampling.
    weights = Weights(total + (carried - carried.mean(axis=1, keepdims=True)).sum(axis=0), total, zeros, zeros[0])
    blocks = ByBlock(
        old.banked.add(jnp.where(is_sound, log_means, 0)),
        jnp.where(is_sound | (old.failure != 0), old.failure, lax.stop_gradient(log_means)),
        log_means,
        jnp.where(is_sound, ess, jnp.nan),
        old.collapses + jnp.where(has_collapsed(ess, zeros.size), 1, -(ess < zeros.size).astype(jnp.int32)),
        carried,
    )
    banked = state.banked.add(state.weights.log_mean)
    return state._replace(particles=particles, weights=weights, banked=banked, blocks=blocks).noting_failure()


def _map_turned(fn: Function) -> Function:
    def mapped(*particles: Particles) -> Particles:
        with particles_last(True):
            return map_constant(fn)(*particles)

    return mapped
