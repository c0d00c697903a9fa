"""Sums and maxima: over the particles in a form that XLA's CPU backend vectorises, and over time without drift."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# XLA reduces up to this many terms in one plain loop, and more with a slower windowed operation.
ROWS = 32


class CompensatedSum(NamedTuple):
    """Kahan's sum: in float32, millions of small increments would otherwise drift."""

    value: Array
    error: Array

    def add(self, term: Array) -> "CompensatedSum":
        corrected = term - self.error
        value = self.value + corrected
        return CompensatedSum(value, lax.stop_gradient((value - self.value) - corrected))


def total(x: Array) -> Array:
    """The sum of a vector."""
    return _reduce(jnp.sum, jnp.add, x)


def largest(x: Array) -> Array:
    """The maximum of a vector."""
    return _reduce(jnp.max, jnp.maximum, x)


def count(flags: Array) -> Array:
    """How many of the flags are set."""
    return total(flags.astype(jnp.int32)).astype(jnp.int32)


def last_index(flags: Array) -> Array:
    """The index of the last flag that is set, or 0. Far quicker than `argmax`."""
    return largest(jnp.where(flags, lax.iota(jnp.int32, flags.size), 0))


def _reduce(reduce: Callable[..., Array], combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduces columns first, a SIMD register at a time. The barriers stop XLA from merging the stages."""
    if x.size <= 8:
        return reduce(x)
    rows = min(ROWS, x.size // 8) if x.size >= 32 else 2
    columns, x = x.size // rows, lax.optimization_barrier(x)
    partial = lax.optimization_barrier(reduce(x[: rows * columns].reshape(rows, columns), axis=0))
    result = _reduce(reduce, combine, partial)
    return combine(result, reduce(x[rows * columns :])) if x.size % rows else result
