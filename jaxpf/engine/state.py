"""What passes from one step of the filter to the next, and between the stages of a step.

That includes a buffer of random numbers, drawn for a block of steps at once: with few particles, one step's draws are
too few to vectorise. The numbers depend only on the key and the step, so the buffer changes the speed and never a draw.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpf.protocols import Noise, Particles, PyTree
from jaxpf.randomness.noise import Purpose, Stream, noise_dtype
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.internal import particle_axis, stored, worth_a_branch
from jaxpf.runtime.reductions import CompensatedSum, total

# A block holds up to this many numbers, which stay in the processor's first cache.
BLOCK_SIZE = 1024
# More steps than this gain nothing, and a short run would waste them.
MAX_STEPS = 32

NoiseShape = tuple[int, ...] | None


class NoiseBuffer(NamedTuple):
    """For each step of a block, the particles' noise and the bits of the uniform that decides on resampling."""

    noise: Array
    bits: Array

    @classmethod
    def empty(cls, shape: NoiseShape, stream: Stream, particles: Particles, dtype: DTypeLike) -> "NoiseBuffer":
        per_step = len(jax.tree.leaves(particles)[0]) * math.prod(shape or ())
        steps = min(MAX_STEPS, BLOCK_SIZE // max(1, per_step))
        types = jax.eval_shape(lambda: _draw(shape, particles, dtype, stream, 1))
        return jax.tree.map(lambda x: jnp.zeros((steps if steps > 1 else 0, *x.shape[1:]), x.dtype), types)

    def use(
        self, shape: NoiseShape, stream: Stream, particles: Particles, dtype: DTypeLike
    ) -> tuple["NoiseBuffer", Array, Array]:
        """The buffer, refilled if it has run out, and the noise and bits of step `stream.step`."""
        steps, draw = self.bits.size, functools.partial(_draw, shape, particles, dtype)

        def from_block() -> tuple[NoiseBuffer, Array, Array]:
            index = lax.rem((stream.step - 1).astype(jnp.uint32), jnp.uint32(steps))
            refill = lambda: draw(stream._replace(step=stream.step - index.astype(jnp.int32)), steps)
            buffer = lax.cond(worth_a_branch((index == 0) | (self.bits[index] == 0)), refill, lambda: self)
            return buffer, buffer.noise[index], buffer.bits[index]

        def alone() -> tuple[NoiseBuffer, Array, Array]:
            noise, bits = draw(stream, 1)
            # XLA would run the generator again for each use of the bits.
            bits = stored(bits)
            # Zero bits mark the buffer as spent, in case the state goes on on a CPU.
            return self._replace(bits=jnp.zeros_like(self.bits)), noise[0], bits[0]

        # An accelerator would wait at the branch. It draws the same numbers step by step.
        buffer, noise, bits = alone() if steps <= 1 else lax.platform_dependent(cpu=from_block, default=alone)
        if particle_axis(noise.shape[1:]):
            # The numbers are independent, so they may as well be read in the order in which they will be used.
            noise = jnp.moveaxis(noise.reshape(*noise.shape[1:], len(noise)), -1, 0)
        return buffer, noise, bits


def _draw(shape: NoiseShape, particles: Particles, dtype: DTypeLike, stream: Stream, steps: int) -> NoiseBuffer:
    size, bits = len(jax.tree.leaves(particles)[0]), stream.bits_ahead(Purpose.DECIDE_AHEAD, steps, 1, dtype)[0, :, 0]
    if shape is None:
        return NoiseBuffer(stream.keys_ahead(Purpose.MOVE_AHEAD, steps, size), bits)
    return NoiseBuffer(stream.normal_ahead(Purpose.MOVE_AHEAD, steps, (size, *shape), noise_dtype(particles)), bits)


class ByBlock(NamedTuple):
    """What a block filter knows of each block."""

    banked: CompensatedSum
    failure: Array
    """The first log mean weight that was not finite, else 0."""
    increments: Array
    ess: Array
    """Like `increments`, of the latest step."""
    collapses: Array
    """The steps at which its weights collapsed, less the others at which they were uneven."""
    carried: Array
    """Zeros with axes (block, particle), whose derivatives make up for the choice of ancestors."""

    @classmethod
    def start(cls, count: int, weights: Weights) -> "ByBlock":
        zeros, carried = jnp.zeros(count, weights.log.dtype), jnp.zeros((count, weights.size), weights.log.dtype)
        return cls(CompensatedSum(zeros, zeros), zeros, zeros, zeros, jnp.zeros(count, jnp.int32), carried)

    @property
    def log_z(self) -> Array:
        return jnp.where(self.failure == 0, self.banked.value, self.failure)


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
    blocks: ByBlock | None = None

    @property
    def log_z(self) -> Array:
        return jnp.where(self.failed_at < 0, self.banked.add(self.weights.log_mean).value, self.failure)

    @property
    def log_weights(self) -> Array:
        """Normalised, and NaN from a failure on, so that nothing computed from them looks plausible."""
        return jnp.where(self.failed_at < 0, self.weights.log_normalised, jnp.nan)

    @property
    def ess(self) -> Array:
        """In a block filter, that of the block where it is least."""
        if self.blocks is not None:
            return self.unless_failed(self.blocks.ess.min())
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
