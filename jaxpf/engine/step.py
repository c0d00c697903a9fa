"""The one filter step, the paper's Algorithm 1: resample, move, weight. Everything that filters is built on it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.engine.gradients.estimators import check_estimator, first_log_potentials, hold_states, marginalise, propagate
from jaxpf.engine.population import draw_initial
from jaxpf.engine.reserve import Reserve
from jaxpf.model import FeynmanKac
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.protocol import Draws, Resampler
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.resampling.weights import Weights, weigh
from jaxpf.runtime.arguments import check_range
from jaxpf.runtime.primitives import derivative_only
from jaxpf.runtime.staging import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """How a filter resamples and is differentiated."""

    resampler: Resampler
    ess_threshold: ArrayLike | None
    discount: ArrayLike
    gradient: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def checked(
        cls,
        model: FeynmanKac,
        resampler: ResamplerLike,
        ess_threshold: ArrayLike | None = None,
        gradient: str = "pathwise",
        discount: ArrayLike = 1.0,
    ) -> "Settings":
        check_estimator(gradient, model)
        check_range(discount, "discount", 0, 1)
        if gradient == "marginal" and (is_traced(discount) or discount != 1):
            raise ValueError('gradient="marginal" takes no discount. Remove it, or choose another estimator.')
        if ess_threshold is not None:
            check_range(ess_threshold, "ess_threshold", 0, 1)
        resampler = as_resampler(resampler)
        if gradient != "pathwise":
            resampler.require_parents(f'gradient="{gradient}"')
        if is_traced(discount) or discount != 1:
            resampler.require_parents("A discount")
        return cls(resampler, ess_threshold, discount, gradient)


class CompensatedSum(NamedTuple):
    """Kahan's sum: in float32, millions of small increments would otherwise drift."""

    value: Array
    error: Array

    def add(self, term: Array) -> "CompensatedSum":
        corrected = term - self.error
        value = self.value + corrected
        return CompensatedSum(value, lax.stop_gradient((value - self.value) - corrected))


class State(NamedTuple):
    """The filter after a step. The estimate of log Z is `banked` plus the log of the mean weight."""

    particles: Any
    weights: Weights
    banked: CompensatedSum
    stream: Stream
    reserve: Reserve
    failed_at: Array
    failure: Array
    """The log mean weight at `failed_at`."""

    @property
    def log_z(self) -> Array:
        return jnp.where(self.failed_at < 0, self.banked.add(self.weights.log_mean).value, self.failure)

    @property
    def log_weights(self) -> Array:
        """Normalised, and NaN from a failure on, so that nothing computed from them looks plausible."""
        return jnp.where(self.failed_at < 0, self.weights.log_normalised, jnp.nan)


def first_step(settings: Settings, model: FeynmanKac, key: Array, num_particles: int, u: Any) -> State:
    stream = Stream.start(key)
    return start_from(settings, model, stream, draw_initial(model, stream, num_particles, u), u)


def start_from(settings: Settings, model: FeynmanKac, stream: Stream, particles: Any, u: Any) -> State:
    """Step 0, given its particles."""
    particles = hold_states(settings.gradient, particles)
    weights = weigh(first_log_potentials(settings.gradient, model, particles, u))
    zero = jnp.zeros_like(weights.log_mean)
    reserve = Reserve.empty(model, stream, particles, zero.dtype)
    return note_failure(State(particles, weights, CompensatedSum(zero, zero), stream, reserve, jnp.int32(-1), zero))


def next_step(
    settings: Settings, model: FeynmanKac, state: State, u: Any, noise: Array | None = None, draws: Draws | None = None
) -> tuple[State, Array]:
    """The state one step on, and each particle's ancestor. A sampler that controls the randomness passes it in."""
    stream, dtype = state.stream.advance(), state.weights.log.dtype
    reserve, own_noise, bits = state.reserve.use(model, stream, state.particles, dtype)
    noise, draws = own_noise if noise is None else noise, Draws(bits, stream) if draws is None else draws

    parents, ancestors, log_weights, deposit = _resample(settings, draws, state)
    particles, log_g = propagate(settings.gradient, model, noise, parents, log_weights, u)
    log_g = log_g.astype(dtype)

    banked = state.banked.add(deposit)
    if settings.ess_threshold is not None:
        # Carried weights would round a tiny potential away at every step, so its common part is banked instead.
        common = lax.stop_gradient(jnp.where(jnp.abs(log_g[0]) < 0.01, log_g[0], 0))
        log_g, banked = log_g - common, banked.add(common)
    log_weights += log_g
    if settings.gradient == "marginal":
        log_weights = marginalise(model, state.particles, state.weights.log - deposit, particles, log_weights, u)
    state = State(particles, weigh(log_weights), banked, stream, reserve, state.failed_at, state.failure)
    return note_failure(state), ancestors


def _resample(settings: Settings, draws: Draws, state: State) -> tuple[Any, Array, Array, Array]:
    """The parents, their indices, the log weights they carry, and the part of log Z that has left the weights."""
    weights, threshold = state.weights, settings.ess_threshold
    due = state.failed_at < 0
    if threshold is not None:
        due &= threshold * weights.relative_variance > 1 - threshold  # ESS < threshold · N
    chosen = settings.resampler.select(draws, weights, state.particles, due)
    # The choice of ancestors depends on the parameters too (Ścibior and Wood, 2021).
    log_weights = derivative_only((settings.discount * chosen.log_offspring).astype(weights.log.dtype))
    if chosen.log_weights is not None:
        log_weights += chosen.log_weights
    if threshold is None:
        return chosen.particles, chosen.ancestors, log_weights, weights.log_mean
    # Carried weights are rescaled only when they have drifted, since each rescaling rounds.
    deposit = jnp.where(due | (jnp.abs(weights.log_mean) > 1), weights.log_mean, 0)
    return chosen.particles, chosen.ancestors, jnp.where(due, log_weights, weights.log - deposit), deposit


def note_failure(state: State) -> State:
    """Records this step as the failure, if its weights are the first with no finite mean."""
    log_mean = lax.stop_gradient(state.weights.log_mean)
    fails = (state.failed_at < 0) & ~jnp.isfinite(log_mean)
    return state._replace(
        failed_at=jnp.where(fails, state.stream.step, state.failed_at),
        failure=jnp.where(fails, log_mean, state.failure),
    )
