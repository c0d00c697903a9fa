"""The filter as a function of random numbers that a chain keeps (Deligiannidis, Doucet and Pitt, 2018).

A proposal changes these numbers only a little, so the errors of two estimates of Z largely cancel in their ratio.
The change is reversible for their law, so the acceptance ratio is that of plain PMMH, and the chain is as exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from jaxpf.engine import Randomness, Settings, State, first_step_from, next_step, trace_model
from jaxpf.engine.population import draw_initial, seeds_from
from jaxpf.engine.tracing import trace_dynamics
from jaxpf.filter import FilterResult
from jaxpf.inference.mcmc.steered import sweep
from jaxpf.model import FeynmanKac, check_model, row
from jaxpf.randomness.noise import KEY_KIND, Purpose, Stream, draw_noise
from jaxpf.resampling.ordering import sort_order


class Auxiliary(NamedTuple):
    """The random numbers of one run of the filter, all independent."""

    seeds: Array
    """Uniform words for each particle, from which its initial state is drawn."""
    moves: Array
    """Standard normal noise, with axes (step, particle) in front."""
    resampling: Array
    """A standard normal for each resampling. Its distribution function is the scheme's uniform."""


def draw_auxiliary(key: Array, model: FeynmanKac, num_particles: int) -> Auxiliary:
    num_moves = check_model(model) - 1
    if model.noise_shape is None:
        raise ValueError(
            "correlation needs a model with noise_shape, whose transition takes standard normal noise and not a key. "
            "Write the transition that way, or leave correlation out."
        )
    stream = Stream.start(key)
    first_row = row(model.inputs, 0)
    initial, *_ = trace_dynamics(model, first_row)
    particles = jax.eval_shape(lambda: draw_initial(initial, stream, num_particles, first_row))
    moves = draw_noise(model.noise_shape, stream, particles, batch=(num_moves,))
    seeds = stream.bits(Purpose.EVENTS, 2 * num_particles).reshape(num_particles, 2)
    return Auxiliary(seeds, moves, stream.normal(Purpose.RESAMPLE, (num_moves,), moves.dtype))


def perturb(key: Array, current: Auxiliary, fresh: Auxiliary, correlation: ArrayLike) -> Auxiliary:
    """A Crank–Nicolson step for the normals. A seed cannot move a little, so each is kept or drawn anew."""

    def crank_nicolson(old: Array, new: Array) -> Array:
        rho = jnp.asarray(correlation, old.dtype)
        return rho * old + jnp.sqrt((1 - rho) * (1 + rho)) * new

    kept = jax.random.uniform(key, (len(current.seeds), 1)) < correlation
    return Auxiliary(
        jnp.where(kept, current.seeds, fresh.seeds),
        crank_nicolson(current.moves, fresh.moves),
        crank_nicolson(current.resampling, fresh.resampling),
    )


def filter_with(
    key: Array, model: FeynmanKac, settings: Settings, auxiliary: Auxiliary, keep_history: bool
) -> FilterResult:
    """The filter on sorted particles. `key` serves only schemes that need more than one uniform a step.

    Those further draws are new in every run, which is a reversible change too.
    """
    if keep_history:
        settings.resampler.require_parents("Tracing paths")
    first_row = row(model.inputs, 0)
    traced = trace_model(model, first_row)
    settings = settings.traced(len(auxiliary.seeds), traced.weight_dtype)

    def own_key(seed: Array) -> Array:
        return Stream.start(jax.random.wrap_key_data(seed, impl=KEY_KIND)).keys(Purpose.MOVE, 1)[0]

    def step(state: State, supplied: tuple[Any, Array, Array]) -> tuple[State, Array]:
        u, noise, bits = supplied
        return next_step(settings, traced, state, u, Randomness(noise, bits, sort_order(state.particles)))

    seeds = seeds_from(traced, jax.vmap(own_key)(auxiliary.seeds), first_row)
    first = first_step_from(settings, traced, Stream.start(key), seeds, first_row)
    bits = _as_bits(auxiliary.resampling.astype(first.weights.log.dtype))
    return sweep(first, step, (row(model.inputs, slice(1, None)), auxiliary.moves, bits), keep_history)


def _as_bits(normal: Array) -> Array:
    """Φ(normal) in fixed point. Working from the nearer tail resolves both ends alike."""
    width = 8 * normal.dtype.itemsize
    tail = (ndtr(-jnp.abs(normal)) * 2.0**width).astype(f"uint{width}")
    return jnp.where(normal < 0, tail, ~tail)
