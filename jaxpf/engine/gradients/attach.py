"""The one place where derivatives meet the step.

The plain step holds the model's functions constant. Its new particles and weights then take their derivatives from
an estimator's surrogate, which changes no value and is traced only if something is differentiated.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine import blocks, step
from jaxpf.engine.gradients.by_block import block_surrogate
from jaxpf.engine.gradients.estimators import first_surrogate, next_surrogate, start_surrogate, weighed_surrogate
from jaxpf.engine.population import Seeds, grow, seeds_from
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import Randomness, State
from jaxpf.engine.tracing import TracedModel
from jaxpf.protocols import Function, Noise, Particles, PyTree, Row
from jaxpf.randomness.noise import Purpose, Stream
from jaxpf.resampling.protocol import identity
from jaxpf.runtime.internal import differentiate_as, recomputed, without_branches
from jaxpf.runtime.trees import select


def first_step(settings: Settings, model: TracedModel, key: Array, num_particles: int, u: Row) -> State:
    """Step 0: draws the particles from `initial`, and weights them."""
    stream = Stream.start(key)
    return first_step_from(settings, model, stream, seeds_from(model, stream.keys(Purpose.MOVE, num_particles), u), u)


def first_step_from(settings: Settings, model: TracedModel, stream: Stream, seeds: Seeds, u: Row) -> State:
    """Step 0, given its random numbers."""
    if model.weighed is not None:
        return _first_weighed(settings, model, stream, seeds, u)
    if settings.uses_densities:
        particles = grow(Partial(_constant, model.initial), seeds, u)
        particles = differentiate_as(particles, start_surrogate, model, particles, u)
    else:
        particles = grow(model.initial, seeds, u)
    return start_from(settings, model, stream, _behind_barrier(particles), u, seeds.log_weights)


def _first_weighed(settings: Settings, model: TracedModel, stream: Stream, seeds: Seeds, u: Row) -> State:
    particles, log_g = grow(Partial(_constant, model.first_draw), seeds, u)
    state = step.weighted(model, stream, particles := _behind_barrier(particles), log_g)
    if settings.uses_densities:
        particles = differentiate_as(particles, start_surrogate, model, particles, u)
        log_g = differentiate_as(log_g, _first_surrogate, settings, model, particles, log_g, u)
    else:
        particles, log_g = differentiate_as((particles, log_g), weighed_surrogate, model, seeds, log_g != -jnp.inf, u)
    return state._replace(particles=particles, weights=state.weights.with_derivatives_of(log_g))


def start_from(
    settings: Settings,
    model: TracedModel,
    stream: Stream,
    particles: Particles,
    u: Row,
    drawn_with: Array | None = None,
) -> State:
    """Step 0, given its particles and any log weights that they were drawn with, which are constants."""
    if model.blocks is not None:
        state = blocks.before_start(model, stream, particles)._replace(stream=stream)
        return _by_block(settings, model, state, blocks.Moved(None, particles, particles), u)[0]
    state = step.start_from(model, stream, particles, u, drawn_with)
    log_weights = state.weights.log
    log_weights = differentiate_as(log_weights, _first_surrogate, settings, model, particles, log_weights, u)
    return state._replace(weights=state.weights.with_derivatives_of(log_weights))


def next_step(
    settings: Settings, model: TracedModel, before: State, u: Row, supplied: Randomness | None = None
) -> tuple[State, Array]:
    """The state one step on, and each particle's ancestor."""
    if model.blocks is not None:
        return _by_block(settings, model, *blocks.move_all(model, before, u), u)
    state, parents, drawn, activations = step.next_step(settings, model, before, u, supplied)
    new = lax.stop_gradient((state.particles, state.weights.log))
    old = before.particles, before.weights.log
    alive = new[1] != -jnp.inf
    activations = activations and activations.of_living(alive)
    arguments = settings, model, old, parents, drawn.noise, new[0], alive, u, activations
    particles, log_weights = differentiate_as(new, _next_recomputed, *arguments)
    weights = state.weights.with_derivatives_of(log_weights)
    return state._replace(particles=particles, weights=weights), parents.ancestors


# These have no derivative. A filter that may need one takes `first_step` and `next_step` for it.


def before_start(model: TracedModel, stream: Stream, particles: Particles) -> State:
    return (step if model.blocks is None else blocks).before_start(model, stream, particles)


def next_from_origin(
    settings: Settings, model: TracedModel, state: State, u: Row, first_noise: Noise = None
) -> tuple[State, Array]:
    if model.blocks is None:
        return step.next_from_origin(settings, model, state, u, first_noise)
    state, (_, parents, particles) = blocks.move_all(model, state, u, first_noise)
    moved = blocks.Moved(None, select(state.stream.step == 0, particles, parents), particles)
    return _by_block(settings, model, state, moved, u)


def _by_block(settings: Settings, model: TracedModel, state: State, moved: blocks.Moved, u: Row) -> tuple[State, Array]:
    """The rest of a block filter's step. No one particle is another's ancestor, so each is given its own slot."""
    assert state.blocks is not None
    resampled, ess, alive, ancestors = blocks.resample(settings, model, state, moved, u)
    arguments = settings.discount, model, state.blocks.carried, moved, alive, ancestors, u
    resampled = differentiate_as(resampled, _block_recomputed, *arguments)
    return blocks.settled(state, resampled, ess), identity(state.weights.size)


def _block_recomputed(*arguments: PyTree) -> PyTree:
    return recomputed(without_branches(block_surrogate))(*arguments)


def _first_surrogate(*arguments: PyTree) -> PyTree:
    return without_branches(first_surrogate)(*arguments)


def _next_recomputed(*arguments: PyTree) -> PyTree:
    """Reverse mode stores what the model's functions were given, and of what they computed only any activations."""
    return recomputed(without_branches(next_surrogate))(*arguments)


def _behind_barrier(particles: Particles) -> Particles:
    """XLA would otherwise compile the draw into each of its uses."""
    return jax.tree.map(lambda x: lax.optimization_barrier(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, particles)


def _constant(fn: Function, *arguments: PyTree) -> PyTree:
    """Stopping the inputs, not the result, means that `fn` is never differentiated, and need not be differentiable."""
    fn, arguments = lax.stop_gradient((fn, arguments))
    return fn(*arguments)
