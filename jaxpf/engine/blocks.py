"""The step of the block filter (Rebeschini and van Handel, 2015), from the parts of the plain one.

All the units move together. Each block then has weights of its own, by which it resamples its own part of the state.
That comes at the end of the step, so whatever reads the filter's state finds ordinary, equally weighted particles.

A derivative follows each block's own resampling, and the states across all the blocks. It leaves out how a parameter
changes a neighbour's choice of ancestors, since the variance of that would grow exponentially with time.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine import step
from jaxpf.engine.gradients.refusals import refuse_second_derivative, watch_for_jumps, watch_states
from jaxpf.engine.population import Mapper, move
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import ByBlock, Randomness, State
from jaxpf.engine.tracing import TracedModel, at_least_single
from jaxpf.model import row
from jaxpf.protocols import Function, Noise, Particles, Row
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.protocol import Draws, identity
from jaxpf.resampling.weights import Weights, weigh
from jaxpf.runtime.failure import has_collapsed
from jaxpf.runtime.internal import (
    differentiate_as,
    either,
    map_constant,
    particles_last,
    recomputed,
    stored,
    without_branches,
)
from jaxpf.runtime.reductions import last_index
from jaxpf.runtime.trees import select

NO_CURVATURE = (
    "A block filter's derivatives leave out the covariance between the blocks' scores, so the curvature that they give "
    "can be far too great. For an interval, use jaxpf.profile."
)


def before_start(model: TracedModel, stream: Stream, particles: Particles) -> State:
    state = step.before_start(model, stream, particles)
    return state._replace(blocks=ByBlock.start(len(model.blocks), state.weights))


def start_from(settings: Settings, model: TracedModel, stream: Stream, particles: Particles, u: Row) -> State:
    """Step 0, given its particles."""
    state = before_start(model, stream, particles)._replace(stream=stream)
    return _weigh_and_resample(settings, model, state, None, particles, particles, u)


def next_step(settings: Settings, model: TracedModel, state: State, u: Row) -> tuple[State, Array]:
    """The state one step on. No one particle is another's ancestor, so each is given its own slot."""
    state, drawn = _draw(model, state)
    moved = move(model, drawn.noise, state.particles, u, _map_turned)
    return _weigh_and_resample(settings, model, state, drawn.noise, state.particles, moved, u), identity(
        state.weights.size
    )


def next_from_origin(
    settings: Settings, model: TracedModel, state: State, u: Row, first_noise: Noise = None
) -> tuple[State, Array]:
    """As the plain step's, for a loop that begins `before_start`."""
    state, drawn = _draw(model, state)
    is_first = state.stream.step == 0
    noise = drawn.noise
    if first_noise is not None:
        # Through the branch with the particles last, as they were drawn, or XLA would transpose the noise twice.
        later = jnp.moveaxis(noise, 0, -1)
        noise = jnp.moveaxis(either(is_first, lambda: jnp.moveaxis(first_noise, 0, -1), lambda: later), -1, 0)
    moved = move(model, noise, state.particles, u, _map_turned)
    parents = select(is_first, moved, state.particles)
    return _weigh_and_resample(settings, model, state, None, parents, moved, u), identity(state.weights.size)


def _weigh_and_resample(
    settings: Settings, model: TracedModel, state: State, noise: Noise, parents: Particles, moved: Particles, u: Row
) -> State:
    """If there is `noise`, it moved the `parents`, and derivatives follow it. If not, they come with `moved`."""
    old = state.blocks
    assert old is not None
    log_g = stored(_log_potentials(model, parents, moved, u, _map_turned).astype(old.carried.dtype))

    def resample(number: Array, log_g: Array) -> tuple[Array, Array, Array]:
        weights, stream = weigh(log_g), state.stream.of_part(number)
        chosen = settings.resampler.select(Draws.of(stream, log_g.dtype), weights, (), jnp.isfinite(weights.log_mean))
        # A user's resampler reports an index out of range by a NaN weight.
        log_mean = weights.log_mean + (0 if chosen.log_weights is None else chosen.log_weights.sum())
        return chosen.ancestors.clip(max=log_g.size - 1), log_mean, log_g.size / (1 + weights.relative_variance)

    ancestors, log_means, ess = jax.vmap(resample)(identity(len(model.blocks)), log_g)
    values = model.blocks.take(lax.stop_gradient(moved), ancestors), jnp.zeros_like(log_g), log_means
    given = settings.discount, model, old.carried, noise, parents, moved, log_g != -jnp.inf, ancestors, u
    particles, carried, log_means = differentiate_as(values, _recomputed, *given)

    total, zeros = log_means.sum(), jnp.zeros_like(state.weights.log)
    # A mean of the particles depends on every block's resampling.
    weights = Weights(total + (carried - carried.mean(axis=1, keepdims=True)).sum(axis=0), total, zeros, zeros[0])
    is_sound = jnp.isfinite(log_means)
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


def _draw(model: TracedModel, state: State) -> tuple[State, Randomness]:
    with particles_last(True):
        return step.draw(model, state, None)


def _map_turned(fn: Function) -> Function:
    def mapped(*particles: Particles) -> Particles:
        with particles_last(True):
            return map_constant(fn)(*particles)

    return mapped


def _log_potentials(model: TracedModel, parents: Particles, particles: Particles, u: Row, vmap: Mapper) -> Array:
    """With axes (block, particle)."""
    terms = vmap(lambda x_prev, x: model.log_potential(None, x_prev, x, u))(parents, particles)
    return model.blocks.sums(at_least_single(terms))


def _recomputed(*arguments: object) -> tuple[Particles, Array, Array]:
    return recomputed(without_branches(_surrogate))(*arguments)


def _surrogate(
    discount: Array,
    model: TracedModel,
    carried: Array,
    noise: Noise,
    parents: Particles,
    moved: Particles,
    alive: Array,
    ancestors: Array,
    u: Row,
) -> tuple[Particles, Array, Array]:
    """The pathwise estimator in each block: the new particles, the derivatives that they carry, and the log means."""
    if noise is not None:
        watch_states("transition", model, model.transition, row(parents, 0), u, *row((noise, parents), 0), u)
        moved = move(model, noise, parents, u)
    watch_for_jumps("log_potential", model.log_potential, None, *row((parents, moved), 0), u)
    # Where a particle is dead in a block, it is weighed with a living one's units there.
    slots = jnp.where(alive, identity(alive.shape[1]), jax.vmap(last_index)(alive)[:, None])
    parents, living = model.blocks.take((parents, moved), slots)
    log_g = _log_potentials(model, parents, living, u, jax.vmap)
    log_g = refuse_second_derivative(log_g, NO_CURVATURE) if len(model.blocks) > 1 else log_g
    log_weights = jnp.where(alive, discount * carried + log_g, -jnp.inf)
    log_means = jax.nn.logsumexp(log_weights, axis=1)
    carried = jnp.take_along_axis(log_weights, ancestors, axis=1) - log_means[:, None]
    return model.blocks.take(moved, ancestors), carried, log_means
