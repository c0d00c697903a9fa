"""Sums and maxima: over the particles in a form that XLA's CPU backend vectorises, and over time without drift."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

LANES = 16
# Beyond this many rows a float32 column sum loses digits, and XLA's own tree reduction is as quick.
MAX_ROWS = 256


class CompensatedSum(NamedTuple):
    """Kahan's sum: in float32, millions of small increments would otherwise drift."""

    value: Array
    error: Array

    def add(self, term: Array) -> "CompensatedSum":
        corrected = term - self.error
        value = self.value + corrected
        return CompensatedSum(value, lax.stop_gradient((value - self.value) - corrected))


def total(x: Array) -> Array:
    return _reduce(jnp.sum, jnp.add, x)


def largest(x: Array) -> Array:
    return _reduce(jnp.max, jnp.maximum, x)


def count(flags: Array) -> Array:
    return total(flags.astype(jnp.int32)).astype(jnp.int32)


def last_index(flags: Array) -> Array:
    """The index of the last flag that is set, or 0. Far quicker than `argmax`."""
    return largest(jnp.where(flags, lax.iota(jnp.int32, flags.size), 0))


def _reduce(reduce: Callable[..., Array], combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduces columns first, a SIMD register at a time. The barrier stops XLA from merging the two stages."""
    lanes = LANES if x.size >= 2 * LANES else 4
    rows = x.size // lanes
    if not 2 <= rows <= MAX_ROWS:
        return reduce(x)
    columns = lax.optimization_barrier(reduce(x[: rows * lanes].reshape(rows, lanes), axis=0))
    result = _reduce(reduce, combine, columns)
    return combine(result, reduce(x[rows * lanes :])) if x.size % lanes else result
