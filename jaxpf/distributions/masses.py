"""Poisson, binomial and negative binomial log masses that stay accurate in float32, however large the counts are.

The usual formulas subtract log factorials that nearly cancel. These use the saddle-point form of Loader (2000): a
deviance, and the error of Stirling's formula.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.distributions.arguments import FINITE, POSITIVE, PROBABILITY, WHOLE, as_reals
from jaxpf.runtime.modes import own_modes

LOG_ROOT_TAU = math.log(2 * math.pi) / 2
# Stirling's series in 1 / x², highest term first. From STIRLING_FROM on, it is right to 1e-14.
STIRLING = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
STIRLING_FROM = 10
# With a larger size than this, a negative binomial law is Poisson's to rounding.
LARGEST_SIZE = 1e30


@own_modes()
def log_poisson(k: ArrayLike, mean: ArrayLike) -> Array:
    """The log of the Poisson mass at `k`. It is −inf unless `k` is a whole number."""
    FINITE.check("mean", mean)
    return _log_poisson(*as_reals(k, mean))


@own_modes()
def log_binomial(k: ArrayLike, n: ArrayLike, p: ArrayLike) -> Array:
    """The log of the binomial mass at `k`. `n` need not be whole, so it may be a state that has a derivative."""
    FINITE.check("n", n)
    PROBABILITY.check("p", p)
    return _log_binomial(*as_reals(k, n, p))


@own_modes()
def log_negative_binomial(k: ArrayLike, mean: ArrayLike, size: ArrayLike) -> Array:
    """The log mass at `k` of the negative binomial law whose variance is mean + mean² / size."""
    FINITE.check("mean", mean)
    POSITIVE.check("size", size)
    return _log_negative_binomial(*as_reals(k, mean, size))


def log_factorial(x: Array) -> Array:
    """log Γ(1 + x), which keeps its digits near x = 0."""
    series = x * (-0.5772156649015329 + x * (math.pi**2 / 12 + x * (-0.4006856343865314 + x * math.pi**4 / 360)))
    return jnp.where(x < float(jnp.finfo(x.dtype).eps) ** 0.2, series, lax.lgamma(1 + x))


@jax.jit
def _log_poisson(k: Array, mean: Array) -> Array:
    is_inside = (k > 0) & (mean > 0)
    count, centre = _ones_unless(k > 0, k), _ones_unless(is_inside, mean)
    value = -_deviance(count, centre, count - centre) - _factorial_excess(count)
    return _on_support(k, FINITE.holds(mean), jnp.where(k == 0, -mean, jnp.where(is_inside, value, -jnp.inf)))


@jax.jit
def _log_binomial(k: Array, n: Array, p: Array) -> Array:
    is_inside = (k > 0) & (k < n) & (p > 0) & (p < 1)
    hits, misses, chance = _ones_unless(k > 0, k), _ones_unless(is_inside, n - k), jnp.where(is_inside, p, 0.5)
    trials = hits + misses
    # The smaller mean has the smaller rounding.
    excess = jnp.where(chance < 0.5, hits - trials * chance, trials * (1 - chance) - misses)
    value = _two_counts(hits, misses, chance, 1 - chance, excess)
    none = jnp.where((p < 1) | (n == 0), n * jnp.log1p(-jnp.where(p < 1, p, 0)), -jnp.inf)
    every = jnp.where(p > 0, n * jnp.log(_ones_unless(p > 0, p)), -jnp.inf)
    value = jnp.where(k == 0, none, jnp.where(k == n, every, jnp.where(is_inside, value, -jnp.inf)))
    return _on_support(k, FINITE.holds(n) & PROBABILITY.holds(p), value)


@jax.jit
def _log_negative_binomial(k: Array, mean: Array, size: Array) -> Array:
    is_inside, size = (k > 0) & (mean > 0), jnp.minimum(size, LARGEST_SIZE)
    count, centre = _ones_unless(k > 0, k), _ones_unless(is_inside, mean)
    p, q = centre / (centre + size), size / (centre + size)
    value = _two_counts(count, size, p, q, q * (count - centre)) - jnp.log1p(count / size)
    value = jnp.where(k == 0, -size * jnp.log1p(mean / size), jnp.where(is_inside, value, -jnp.inf))
    return _on_support(k, FINITE.holds(mean) & POSITIVE.holds(size), value)


def _two_counts(hits: Array, misses: Array, p: Array, q: Array, excess: Array) -> Array:
    """The log binomial mass, given by how much `hits` exceeds its mean."""
    trials = hits + misses
    deviance = _deviance(hits, trials * p, excess) + _deviance(misses, trials * q, -excess)
    return _factorial_excess(trials) - _factorial_excess(hits) - _factorial_excess(misses) - deviance


def _deviance(x: Array, mean: Array, excess: Array) -> Array:
    """x·log(x / mean) − excess, where excess = x − mean."""
    v = excess / (x + mean)
    powers = range(13 if x.dtype == jnp.float32 else 25, 1, -2)
    series = v * (excess + 2 * x * functools.reduce(lambda sum_, power: (sum_ + 1 / power) * v * v, powers, 0 * v))
    # The ratio is as exact as it can be, but would overflow in a derivative at a tiny mean.
    is_tiny = mean < 1e-6 * x
    ratio = jnp.where(is_tiny, mean, _ones_unless(~is_tiny, mean) / x)
    return jnp.where(jnp.abs(v) < 0.25, series, x * (jnp.where(is_tiny, jnp.log(x), 0) - jnp.log(ratio)) - excess)


def _factorial_excess(x: Array) -> Array:
    """log x! − (x·log x − x), for a positive x."""
    is_small = x < STIRLING_FROM
    small, inverse = _ones_unless(is_small, x), 1 / jnp.maximum(x, STIRLING_FROM - 1)
    series = inverse * functools.reduce(lambda sum_, term: sum_ * inverse * inverse + term, STIRLING, 0 * x)
    log_x = jnp.log(x)
    return jnp.where(is_small, lax.lgamma(1 + small) - small * log_x + small, LOG_ROOT_TAU + log_x / 2 + series)


def _ones_unless(condition: Array, x: Array) -> Array:
    """Where a formula is not used it must still be finite, or its derivative would be 0 × NaN."""
    return jnp.where(condition, x, 1)


def _on_support(k: Array, is_valid: Array, value: Array) -> Array:
    """`value` if k is a count and −inf if not, or NaN if a parameter is out of its range."""
    return jnp.where(is_valid & ~jnp.isnan(k), jnp.where(WHOLE.holds(k), value, -jnp.inf), jnp.nan)
