"""The one filter step, the paper's Algorithm 1: resample, move, weight. Everything that filters is built on it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.learned import Activations
from jaxpf.engine.population import log_potentials, move
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import NoiseBuffer, Parents, Randomness, State
from jaxpf.engine.tracing import TracedModel
from jaxpf.protocols import Noise, Particles, Row
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.ordering import InOrder
from jaxpf.resampling.protocol import Draws
from jaxpf.resampling.weights import Weights, log_product, weigh
from jaxpf.runtime.choices import chosen_flag
from jaxpf.runtime.internal import either, map_constant, vectorised
from jaxpf.runtime.reductions import CompensatedSum
from jaxpf.runtime.sharding import on_mesh
from jaxpf.runtime.trees import select


def start_from(
    model: TracedModel, stream: Stream, particles: Particles, u: Row, log_weights: Array | None = None
) -> State:
    """Step 0, given its particles and any weights that they were drawn with."""
    log_g = log_potentials(model, None, particles, particles, u, map_constant)
    return weighted(model, stream, particles, log_g if log_weights is None else log_g + log_weights.astype(log_g.dtype))


def weighted(model: TracedModel, stream: Stream, particles: Particles, log_weights: Array) -> State:
    """Step 0, given its weights too."""
    return on_mesh(_state_of(model, stream, particles, weigh(log_weights)).noting_failure())


def before_start(model: TracedModel, stream: Stream, particles: Particles) -> State:
    """Equally weighted particles at the model's origin, one step before step 0."""
    weights = Weights.equal(len(jax.tree.leaves(particles)[0]), model.weight_dtype)
    return on_mesh(_state_of(model, stream._replace(step=stream.step - 1), particles, weights))


def _state_of(model: TracedModel, stream: Stream, particles: Particles, weights: Weights) -> State:
    zero = jnp.zeros_like(weights.log_mean)
    buffer = NoiseBuffer.empty(model.noise_shape, stream, particles, zero.dtype)
    return State(particles, weights, CompensatedSum(zero, zero), stream, buffer, jnp.int32(-1), zero)


def next_step(
    settings: Settings, model: TracedModel, state: State, u: Row, supplied: Randomness | None = None
) -> tuple[State, Parents, Randomness, Activations | None]:
    """The state one step on, the parents of its particles, and what led from one to the other."""
    state, drawn = draw(model, state, supplied)
    settings = _at_row(settings, model, state, u)
    parents = resample(settings, state, drawn)
    if model.weighed is None:
        particles, activations = _vectorised(move(model, drawn.noise, parents.particles, u, map_constant)), None
        log_g = log_potentials(model, drawn.noise, parents.particles, particles, u, map_constant)
    else:
        particles, log_g, activations = model.weighed.move(drawn.noise, parents.particles, u)
    return reweight(settings, state, parents, particles, vectorised(log_g)), parents, drawn, activations


def next_from_origin(
    settings: Settings, model: TracedModel, state: State, u: Row, first_noise: Noise = None
) -> tuple[State, Array]:
    """The next state and its ancestors, in a loop that begins `before_start`. It has no derivative.

    The step to step 0 does not resample, takes any `first_noise`, and shows its potential no parent.
    """
    state, drawn = draw(model, state, None)
    settings, is_first = _at_row(settings, model, state, u), state.stream.step == 0
    noise = drawn.noise if first_noise is None else either(is_first, lambda: first_noise, lambda: drawn.noise)
    parents = resample(settings, state, drawn, ~is_first)
    particles = move(model, noise, parents.particles, u, map_constant)
    log_g = log_potentials(model, None, select(is_first, particles, parents.particles), particles, u, map_constant)
    parents = parents._replace(log_weights=jnp.where(is_first, 0, parents.log_weights))
    return reweight(settings, state, parents, particles, log_g), parents.ancestors


def _at_row(settings: Settings, model: TracedModel, state: State, u: Row) -> Settings:
    return settings.at_step(state.stream.step, None if model.may_resample is None else model.may_resample(u))


def _vectorised(particles: Particles) -> Particles:
    """For states of one number. Those of several do enough work in each loop."""
    return jax.tree.map(lambda x: vectorised(x) if x.ndim == 1 else x, particles)


def draw(model: TracedModel, state: State, supplied: Randomness | None) -> tuple[State, Randomness]:
    """The state with its random stream one step on, and that step's randomness."""
    stream = state.stream.advance()
    if supplied is not None:
        return state._replace(stream=stream), supplied
    buffer, noise, bits = state.buffer.use(model.noise_shape, stream, state.particles, state.weights.log.dtype)
    return state._replace(stream=stream, buffer=buffer), Randomness(noise, bits)


def resample(settings: Settings, state: State, drawn: Randomness, is_allowed: Array | bool = True) -> Parents:
    """New parents with equal weights or, while the ESS is above its threshold, the particles with their own."""
    weights, threshold = state.weights, settings.ess_threshold
    due = (state.failed_at < 0) & is_allowed
    if threshold is not None:
        due &= chosen_flag(weights.relative_variance * threshold > 1 - threshold)  # ESS < threshold · N
    resampler = settings.resampler if drawn.order is None else InOrder(settings.resampler, drawn.order)
    particles, ancestors, log_offspring, given = resampler.select(
        Draws(drawn.bits, state.stream), weights, state.particles, due
    )
    log_weights = jnp.zeros_like(weights.log) if given is None else given
    if threshold is None:
        return Parents(particles, ancestors, log_weights, log_offspring, weights.log_mean)
    # Carried weights are rescaled only when they have drifted, since each rescaling rounds.
    log_factor = jnp.where(due | (jnp.abs(weights.log_mean) > 1), weights.log_mean, 0)
    log_weights = jnp.where(due, log_weights, weights.log - log_factor)
    return Parents(particles, ancestors, log_weights, jnp.where(due, log_offspring, 0), log_factor)


def reweight(settings: Settings, state: State, parents: Parents, particles: Particles, log_g: Array) -> State:
    """Each particle's weight is its parent's, times G."""
    log_g, banked = log_g.astype(state.weights.log.dtype), state.banked.add(parents.log_factor)
    if settings.ess_threshold is not None:
        # Carried weights would round a tiny potential away at every step, so its common part is banked instead.
        common = lax.stop_gradient(jnp.where(jnp.abs(log_g[0]) < 0.01, log_g[0], 0))
        log_g, banked = log_g - common, banked.add(common)
    weights = weigh(log_product(parents.log_weights, log_g))
    return state._replace(particles=particles, weights=weights, banked=banked).noting_failure()
