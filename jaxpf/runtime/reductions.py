"""Sums and maxima: over the particles in a form that XLA's CPU backend vectorises, and over time without drift."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.runtime.internal import stored

# XLA reduces up to this many terms in one plain loop, and more with a slower windowed operation.
ROWS = 32
# The numbers in a SIMD register. A row that does not fill its last one is read slowly.
LANES = 8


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
    return lax.platform_dependent(x, cpu=functools.partial(_in_stages, reduce, combine), default=reduce)


def _in_stages(reduce: Callable[..., Array], combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """Reduces columns first, a SIMD register at a time. Storing each stage stops XLA from merging them."""
    if x.size < 2 * LANES:
        return reduce(stored(x) if x.size > LANES else x)
    rows = min(ROWS, x.size // LANES)
    size, x = x.size - x.size % (rows * LANES), stored(x)
    result = _in_stages(reduce, combine, stored(reduce(x[:size].reshape(rows, -1), axis=0)))
    return combine(result, _in_stages(reduce, combine, x[size:])) if size < x.size else result
