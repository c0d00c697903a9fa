"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015): the one step, on sorted particles and a lattice of noise.

Each slot's noise is standard normal and independent of all that came before, so Ẑ is unbiased for any order.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.gradients import attach
from jaxpf.engine.population import Seeds, open_draws
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import Randomness, State
from jaxpf.engine.tracing import TracedModel
from jaxpf.model import FeynmanKac, require_whole_particles
from jaxpf.protocols import Row
from jaxpf.randomness.lattice import lattice_normals
from jaxpf.randomness.noise import Purpose, Stream, noise_dtype
from jaxpf.resampling.cumulative import take
from jaxpf.resampling.ordering import rough_order
from jaxpf.resampling.protocol import Resampler, Scheme
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.choices import chosen_slots
from jaxpf.runtime.internal import computed_once, particle_axes, take_turned, turned, turned_back


def quasi_resampler(model: FeynmanKac, choice: ResamplerLike) -> Resampler:
    """Partitioning would break up the order, and double the variance. Raises if the model has no noise to replace."""
    require_whole_particles(model, "quasi=True")
    if model.noise_shape is None:
        raise ValueError(
            "quasi=True needs a model with noise_shape, whose transition takes standard normal noise and not a key. "
            "Write the transition that way, or leave quasi out."
        )
    resampler = as_resampler(choice)
    is_default = isinstance(resampler, Scheme) and resampler == as_resampler("systematic_partition")
    return as_resampler("systematic") if is_default else resampler


def first_quasi_step(settings: Settings, model: TracedModel, key: Array, num_particles: int, u: Row) -> State:
    """Step 0. The lattice takes the place of as many of the draws in `initial` as can be found."""
    draws = open_draws(model.first_draw, u)
    if model.steering is not None or not draws.size:
        return attach.first_step(settings, model, key, num_particles, u)
    stream, dtype = Stream.start(key), noise_dtype(model.initial.result)
    normals = lattice_normals(stream.bits(Purpose.MOVE_AHEAD, draws.size, dtype), num_particles, dtype)
    return attach.first_step_from(
        settings, model, stream, Seeds(stream.keys(Purpose.MOVE, num_particles), normals.T), u
    )


def next_quasi_step(settings: Settings, model: TracedModel, state: State, u: Row) -> tuple[State, Array]:
    """The state one step on, and each particle's ancestor."""
    assert model.noise_shape is not None
    stream, size, dtype = state.stream.advance(), state.weights.size, noise_dtype(state.particles)
    shifts = stream.bits(Purpose.MOVE_AHEAD, math.prod(model.noise_shape), dtype)
    noise = computed_once(lambda: lattice_normals(lax.optimization_barrier(shifts), size, dtype), stream.step)
    noise = jnp.moveaxis(noise.reshape(*model.noise_shape, size), -1, 0)
    bits = stream.bits(Purpose.DECIDE_AHEAD, 1, state.weights.log.dtype)[0]

    order = chosen_slots(rough_order(*lax.stop_gradient((state.particles, 1 + state.weights.surplus))))
    state, ancestors = attach.next_step(settings, model, _in_order(state, order), u, Randomness(noise, bits))
    return state, take(order, ancestors)


def _in_order(state: State, order: Array) -> State:
    """The weights move too, so a step that does not resample still meets the lattice in order."""
    axes = particle_axes(state.particles)
    particles = jax.tree.map(lambda x, axis: take_turned(x, axis, order), turned(state.particles, axes), axes)
    weights = jax.tree.map(lambda x: take_turned(x, 0, order) if x.ndim else x, state.weights)
    return state._replace(particles=turned_back(particles, axes), weights=weights)
