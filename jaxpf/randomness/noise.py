"""The filter's random numbers. Each is a pure function of the key, the step and what it is for."""

import enum
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.randomness.threefry import threefry4x32

# Stored results record this. It goes up whenever a key starts to give different draws.
STREAM_VERSION = 1

# The kind of key that a user's functions are given.
KEY_KIND = "threefry2x32"

# Drawing this few words twice costs less than making sure that they are drawn once.
SMALL_DRAW = 64

# Taylor coefficients of sin(πt), highest first: within 6e-8 for |t| ≤ 1/2.
SINE_SERIES = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in reversed(range(6))]


class Purpose(enum.IntEnum):
    """Separates the draws of one step."""

    MOVE = 0
    DECIDE = 1
    RESAMPLE = 2
    EVENTS = 3
    MOVE_AHEAD = 4
    DECIDE_AHEAD = 5


class Stream(NamedTuple):
    """The random numbers of one step of one run."""

    secret: Array
    step: Array

    @classmethod
    def start(cls, key: Array) -> "Stream":
        words = jax.random.key_data(key)
        return cls(jnp.pad(words, (0, -words.size % 4))[:4], jnp.zeros((), jnp.int32))

    def advance(self) -> "Stream":
        return Stream(self.secret, self.step + 1)

    def block(self, purpose: Purpose, index: Array | int = 0) -> list[Array]:
        """Four uint32 words for each index."""
        return _block(self, jnp.uint32(purpose), jnp.asarray(index).astype(jnp.uint32))

    def bits(self, purpose: Purpose, size: int, like: Any = jnp.float32) -> Array:
        """`size` unsigned integers as wide as the floating type `like`."""
        if jnp.dtype(like).itemsize == 8:
            high, low = self.bits(purpose, 2 * size).reshape(size, 2).astype(jnp.uint64).T
            return high << 32 | low

        def table() -> Array:
            words = self.block(purpose, lax.iota(jnp.uint32, rows))
            # XLA would run the generator four times for a stack of the words. It runs it once for this select.
            column = lax.broadcasted_iota(jnp.int32, (rows, 4), 1)
            return functools.reduce(
                lambda so_far, i: jnp.where(column == i, words[i][:, None], so_far), (1, 2, 3), words[0][:, None]
            )

        rows = -(-size // 4)
        return (self._once(table, (rows, 4), jnp.uint32) if size > SMALL_DRAW else table()).reshape(-1)[:size]

    def keys(self, purpose: Purpose, size: int) -> Array:
        """Ordinary JAX keys, for a user's functions."""
        return jax.random.wrap_key_data(self.bits(purpose, 2 * size).reshape(size, 2), impl=KEY_KIND)

    def normal(self, purpose: Purpose, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape)
        radial, angular = self.bits(purpose, size + size % 2, dtype).reshape(2, -1)
        pairs = self._once(lambda: box_muller(radial, angular).astype(dtype), (2, radial.size), dtype)
        return pairs.reshape(-1)[:size].reshape(shape)

    def _once(self, compute: Callable[[], Array], shape: tuple[int, ...], dtype: Any) -> Array:
        """Keeps XLA from repeating `compute` inside each of its users. JAX 0.10 ignores a barrier, but not a branch."""
        return lax.cond(lax.optimization_barrier(self.step) >= 0, compute, lambda: jnp.zeros(shape, dtype))


def draw_noise(
    noise_shape: tuple[int, ...] | None,
    stream: Stream,
    particles: Any,
    purpose: Purpose = Purpose.MOVE,
    batch: tuple[int, ...] = (),
) -> Array:
    """What each particle's transition takes as `noise`, with the axes `batch` in front."""
    shape = (*batch, len(jax.tree.leaves(particles)[0]))
    if noise_shape is None:
        return stream.keys(purpose, math.prod(shape)).reshape(shape)
    return stream.normal(purpose, (*shape, *noise_shape), noise_dtype(particles))


def noise_type(noise_shape: tuple[int, ...] | None, x: Any) -> Any:
    """The shape and type of the noise that moves a state like `x`."""
    return key_type() if noise_shape is None else jax.ShapeDtypeStruct(noise_shape, noise_dtype(x))


def key_type() -> Any:
    """The type of the keys that a user's functions are given."""
    return jax.ShapeDtypeStruct((), jax.eval_shape(_any_key).dtype)


def _any_key() -> Array:
    return jax.random.key(0, impl=KEY_KIND)


def noise_dtype(states: Any) -> Any:
    """Normal noise is as precise as the most precise state."""
    return jnp.result_type(float, *(x.dtype for x in jax.tree.leaves(states) if jnp.issubdtype(x.dtype, jnp.floating)))


def uniform(bits: Array) -> Array:
    """Random bits as numbers strictly between 0 and 1. Small ones keep every bit, so rare events are resolved."""
    width = 8 * bits.dtype.itemsize
    signed, real = jnp.dtype(f"int{width}"), jnp.dtype(f"float{width}")
    value = ((bits >> 1).astype(signed).astype(real) + 0.5) * 2.0 ** (1 - width)
    return jnp.minimum(value, 1 - np.finfo(real).epsneg)


def index_below(bits: Array, size: int) -> Array:
    """Random uint32 words as indices: ⌊bits · size / 2³²⌋. JAX 0.10 cannot compile `lax.mulhi` for several devices."""
    high, low = bits >> 16, bits & 0xFFFF
    size_high, size_low = map(jnp.uint32, divmod(size, 2**16))
    middle = high * size_low + (low * size_low >> 16)
    return (high * size_high + (middle >> 16) + ((low * size_high + (middle & 0xFFFF)) >> 16)).astype(jnp.int32)


def box_muller(radial: Array, angular: Array) -> Array:
    """Two rows of independent standard normals. In float32 they reach 6.66 standard deviations."""
    radius = lax.optimization_barrier(jnp.sqrt(-2 * jnp.log(uniform(radial))))
    if angular.dtype == jnp.uint64:
        return radius * jnp.sin(2 * jnp.pi * uniform(angular) + jnp.array([[0], [jnp.pi / 2]]))
    # Angles are fractions of a turn, so integers wrap them for free, and a short series replaces the sine.
    quarter_turns = lax.broadcasted_iota(jnp.uint32, (2, angular.size), 0) << 30
    turn = lax.bitcast_convert_type(angular + quarter_turns, jnp.int32).astype(jnp.float32)
    t = jnp.abs(turn) * 2.0**-31 - 0.5
    return radius * t * functools.reduce(lambda sum_, term: sum_ * (t * t) + term, SINE_SERIES[1:], SINE_SERIES[0])


@jax.jit
def _block(stream: Stream, purpose: Array, index: Array) -> list[Array]:
    key = [stream.secret[i] for i in range(4)]
    return threefry4x32(key, [index, stream.step.astype(jnp.uint32), purpose, jnp.uint32(0)])
