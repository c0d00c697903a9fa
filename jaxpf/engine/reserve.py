"""Random numbers drawn a block of steps ahead: with few particles, one step's draws are too few to vectorise."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.randomness.noise import Purpose, Stream, draw_noise

# A block holds about this many numbers, which stay in the processor's first cache.
BLOCK_SIZE = 2048

NoiseShape = tuple[int, ...] | None


class Reserve(NamedTuple):
    """For each step of a block, the particles' noise and the bits of the uniform that decides on resampling."""

    noise: Array
    bits: Array

    @classmethod
    def empty(cls, shape: NoiseShape, stream: Stream, particles: Any, dtype: Any) -> "Reserve":
        types = jax.eval_shape(lambda: _draw(shape, stream, particles, dtype))
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)

    def use(self, shape: NoiseShape, stream: Stream, particles: Any, dtype: Any) -> tuple["Reserve", Array, Array]:
        """The reserve, refilled if it has run out, and the noise and bits of step `stream.step`."""
        index = lax.rem((stream.step - 1).astype(jnp.uint32), jnp.uint32(self.bits.size))
        refill = lambda: _draw(shape, stream, particles, dtype)
        reserve = refill() if self.bits.size == 1 else lax.cond(index == 0, refill, lambda: self)
        return reserve, reserve.noise[index], reserve.bits[index]


def _draw(shape: NoiseShape, stream: Stream, particles: Any, dtype: Any) -> Reserve:
    per_step = len(jax.tree.leaves(particles)[0]) * math.prod((2,) if shape is None else shape)
    steps = max(1, BLOCK_SIZE // per_step)
    noise = draw_noise(shape, stream, particles, Purpose.MOVE_AHEAD, (steps,))
    return Reserve(noise, stream.bits(Purpose.DECIDE_AHEAD, steps, dtype))
