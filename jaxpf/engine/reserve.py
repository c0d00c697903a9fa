"""Random numbers drawn a block of steps ahead: with few particles, one step's draws are too few to vectorise."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.population import draw_noise
from jaxpf.model import FeynmanKac
from jaxpf.randomness.noise import Purpose, Stream

# A block holds about this many numbers, which stay in the processor's first cache.
BLOCK_SIZE = 2048


class Reserve(NamedTuple):
    """For each step of a block, the particles' noise and the bits of the uniform that decides on resampling."""

    noise: Array
    bits: Array

    @classmethod
    def empty(cls, model: FeynmanKac, stream: Stream, particles: Any, dtype: Any) -> "Reserve":
        shapes = jax.eval_shape(lambda: _draw(model, stream, particles, dtype))
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def use(self, model: FeynmanKac, stream: Stream, particles: Any, dtype: Any) -> tuple["Reserve", Array, Array]:
        """The reserve, refilled if it has run out, and the noise and bits of step `stream.step`."""
        index = lax.rem((stream.step - 1).astype(jnp.uint32), jnp.uint32(self.bits.size))
        refill = lambda: _draw(model, stream, particles, dtype)
        reserve = refill() if self.bits.size == 1 else lax.cond(index == 0, refill, lambda: self)
        return reserve, reserve.noise[index], reserve.bits[index]


def _draw(model: FeynmanKac, stream: Stream, particles: Any, dtype: Any) -> Reserve:
    per_step = len(jax.tree.leaves(particles)[0]) * math.prod((2,) if model.noise_shape is None else model.noise_shape)
    steps = max(1, BLOCK_SIZE // per_step)
    noise = draw_noise(model, stream, particles, Purpose.MOVE_AHEAD, (steps,))
    return Reserve(noise, stream.bits(Purpose.DECIDE_AHEAD, steps, dtype))
