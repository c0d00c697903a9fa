"""The filter's random numbers. Each is a pure function of the key, the step and what it is for.

They come from a counter-based generator, so no state passes from one draw to the next. A step's numbers are therefore
the same whether they are drawn alone, in bulk for several steps ahead, or again in a backward pass. The generator is
Threefry-4x32-20 (Salmon, Moraes, Dror and Shaw, 2011), written as array operations that XLA fuses into one loop.
"""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpf.protocols import Numbers, Particle, Particles
from jaxpf.runtime.internal import Reparameterised, computed_once, stored
from jaxpf.runtime.platforms import on_accelerator

# Stored results record this. It goes up whenever a key starts to give different draws.
STREAM_VERSION = 3

# The kind of key that a user's functions are given.
KEY_KIND = "threefry2x32"

# Odd, so that the first words of a step's keys all differ.
KEY_STRIDE = np.uint32(0x9E3779B9)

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

    def of_part(self, number: Array) -> "Stream":
        """An independent stream for each number, as for the blocks that resample apart."""
        return Stream(self.secret.at[3].add(number.astype(jnp.uint32)), self.step)

    def block(self, purpose: Purpose, index: Array | int = 0) -> list[Array]:
        """Four uint32 words for each index."""
        return _block(self, jnp.uint32(purpose), jnp.asarray(index).astype(jnp.uint32))

    def bits(self, purpose: Purpose, size: int, like: DTypeLike = jnp.float32) -> Array:
        """`size` unsigned integers as wide as the floating type `like`."""
        return self.bits_ahead(purpose, 1, size, like)[0, 0]

    def bits_ahead(self, purpose: Purpose, steps: int, size: int, like: DTypeLike, parts: int = 1) -> Array:
        """`bits` for this step and those after it, in independent parts. The axes are (part, step, size)."""
        if jnp.dtype(like).itemsize == 8:
            words = self.bits_ahead(purpose, steps, 2 * size, jnp.float32, parts).astype(jnp.uint64)
            return words[..., 0::2] << 32 | words[..., 1::2]

        def table() -> Array:
            # One flat loop, however few the words of a step.
            index: Numbers = lax.iota(jnp.uint32, parts * rows)
            ahead: Numbers = np.uint32(0)
            if steps > 1:
                # A table, since XLA would not vectorise the divisions that give these.
                part, ahead, row = np.indices((parts, steps, rows), np.uint32).reshape(3, -1)
                index = part * np.uint32(rows) + row
            words = Stream(self.secret, self.step.astype(jnp.uint32) + ahead).block(purpose, index)
            # XLA would run the generator four times for a stack of the words. It runs it once for this select.
            column = lax.broadcasted_iota(jnp.int32, (index.size, 4), 1)
            return functools.reduce(
                lambda so_far, i: jnp.where(column == i, words[i][:, None], so_far), (1, 2, 3), words[0][:, None]
            )

        rows = -(-size // 4)
        words = computed_once(table, self.step) if 4 * parts * steps * rows > SMALL_DRAW else table()
        return words.reshape(parts, steps, 4 * rows)[..., :size]

    def keys(self, purpose: Purpose, size: int) -> Array:
        """Ordinary JAX keys, for a user's functions."""
        return self.keys_ahead(purpose, 1, size)[0]

    def keys_ahead(self, purpose: Purpose, steps: int, size: int) -> Array:
        """Threefry needs its keys only to differ, so those of a step count up from a random one, in both words."""
        first = computed_once(lambda: self.bits_ahead(purpose, steps, 2, jnp.float32)[0], self.step)
        slots = lax.iota(jnp.uint32, size)[None]
        words = first[:, :1] + slots * KEY_STRIDE, first[:, 1:] + slots
        return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=KEY_KIND)

    def normal(self, purpose: Purpose, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return self.normal_ahead(purpose, 1, shape, dtype)[0]

    def normal_ahead(self, purpose: Purpose, steps: int, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        size = math.prod(shape)
        half = -(-size // 2)
        # A block has four words, and they are quicker to use than to leave out.
        width = half if jnp.dtype(dtype).itemsize == 8 else half + -half % 4
        if steps == 1 and jnp.dtype(dtype).itemsize < 8 and on_accelerator():
            # The same numbers. A GPU keeps each word in a register until it is part of a normal.
            rows = lax.iota(jnp.uint32, width // 4)
            radial, angular = self.block(purpose, rows), self.block(purpose, rows.size + rows)
            pairs = jnp.stack(list(map(box_muller, radial, angular)), axis=-1).astype(dtype)
        else:
            bits = self.bits_ahead(purpose, steps, width, dtype, parts=2).reshape(2, steps * width)
            pairs = computed_once(lambda: box_muller(*bits).astype(dtype), self.step)
        if 2 * width == size:
            return pairs.reshape(2, steps, width).swapaxes(0, 1).reshape(steps, *shape)
        first, second = pairs.reshape(2, steps, width)
        return jnp.concatenate([first[:, :half], second[:, : size - half]], axis=1).reshape(steps, *shape)


def draw_noise(
    noise_shape: tuple[int, ...] | None,
    stream: Stream,
    particles: Particles,
    purpose: Purpose = Purpose.MOVE,
    batch: tuple[int, ...] = (),
) -> Array:
    """What each particle's transition takes as `noise`, with the axes `batch` in front."""
    shape = (*batch, len(jax.tree.leaves(particles)[0]))
    if noise_shape is None:
        return stream.keys(purpose, math.prod(shape)).reshape(shape)
    return stream.normal(purpose, (*shape, *noise_shape), noise_dtype(particles))


def noise_type(noise_shape: tuple[int, ...] | None, x: Particle) -> jax.ShapeDtypeStruct:
    """The shape and type of the noise that moves a state like `x`."""
    return key_type() if noise_shape is None else jax.ShapeDtypeStruct(noise_shape, noise_dtype(x))


@functools.cache
def key_type() -> jax.ShapeDtypeStruct:
    """The type of the keys that a user's functions are given."""
    return jax.ShapeDtypeStruct((), jax.eval_shape(lambda: jax.random.key(0, impl=KEY_KIND)).dtype)


def noise_dtype(states: Particles) -> np.dtype:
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
    radius = stored(jnp.sqrt(-2 * jnp.log(uniform(radial))))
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


class OpenDraws(Reparameterised):
    """`fn(key)`, called as `(key, normals)` with `size` normals. Independent standard ones leave its law unchanged.

    It is a model's `initial` in a form that twisting can shift and quasi-Monte Carlo can spread.
    """

    def __init__(self, fn: Callable[[Array], Particle]) -> None:
        super().__init__(fn, key_type())


ROUNDS = 20
ROTATIONS = ((10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20))
KEY_PARITY = np.uint32(0x1BD11BDA)


def threefry4x32(key: Sequence[Array], counter: Sequence[Array]) -> list[Array]:
    """Four random words from four words of key and four of counter, all uint32 and broadcast together."""
    schedule = [*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ KEY_PARITY]
    a, b, c, d = jnp.broadcast_arrays(*(counter[i] + schedule[i] for i in range(4)))
    for index in range(ROUNDS):
        first, second = ROTATIONS[index % 8]
        a, c = lax.add(a, b), lax.add(c, d)
        d, b = lax.bitwise_xor(_rotate(b, first), a), lax.bitwise_xor(_rotate(d, second), c)
        if index % 4 == 3:
            injection = index // 4 + 1
            a, b, c, d = (lax.add(word, schedule[(injection + i) % 5]) for i, word in enumerate((a, b, c, d)))
            d = lax.add(d, np.uint32(injection))
    return [a, b, c, d]


def _rotate(word: Array, bits: int) -> Array:
    return lax.bitwise_or(lax.shift_left(word, np.uint32(bits)), lax.shift_right_logical(word, np.uint32(32 - bits)))
