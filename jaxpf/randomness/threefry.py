"""The generator behind the filter's noise: Threefry-4x32-20 of Salmon, Moraes, Dror and Shaw (2011).

It is counter-based: a draw is a function of a key and a position, so any can be made without those before it. It is
written as array operations, which XLA fuses into one loop.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
