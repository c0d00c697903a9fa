"""What passes from one step of the filter to the next, and between the stages of a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.noise_buffer import NoiseBuffer
from jaxpf.protocols import Noise, Particles, PyTree
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.reductions import CompensatedSum, total


class State(NamedTuple):
    """The filter after a step. The estimate of log Z is `banked` plus the log of the mean weight."""

    particles: Particles
    weights: Weights
    banked: CompensatedSum
    """The part of log Z that earlier steps have taken out of the weights."""
    stream: Stream
    buffer: NoiseBuffer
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

    @property
    def ess(self) -> Array:
        return self.unless_failed(1 / total(jnp.exp(2 * self.weights.log_normalised)))

    def unless_failed(self, estimates: PyTree) -> PyTree:
        """NaN after a failure. NaN weights are not enough: JAX 0.10 compiles their exponential to a number."""
        return jax.tree.map(lambda x: jnp.where(self.failed_at < 0, x, jnp.nan), estimates)

    def noting_failure(self) -> "State":
        """Records this step as the failure, if its weights are the first with no finite mean."""
        log_mean = lax.stop_gradient(self.weights.log_mean)
        fails = (self.failed_at < 0) & ~jnp.isfinite(log_mean)
        return self._replace(
            failed_at=jnp.where(fails, self.stream.step, self.failed_at),
            failure=jnp.where(fails, log_mean, self.failure),
        )


class Randomness(NamedTuple):
    """What decides one step. The filter draws its own, unless a method that steers the step supplies it."""

    noise: Noise
    """What each particle's transition takes, with a row for each slot."""
    bits: Array
    """The resampler's first uniform, in fixed point."""
    order: Array | None = None
    """A permutation of the slots, in which the resampler is to meet the particles."""


class Parents(NamedTuple):
    """The particles after resampling, each in the slot of the child that it is about to have."""

    particles: Particles
    ancestors: Array
    log_weights: Array
    log_offspring: Array
    """The log of each ancestor's expected number of offspring."""
    log_factor: Array
    """The part of log Z that has left the weights."""
