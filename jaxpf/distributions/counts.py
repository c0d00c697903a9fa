"""Draws of counts by inversion of normals, at a cost that does not depend on the parameters.

Small binomial counts are found by summing their masses, and large ones by a Cornish–Fisher expansion. The Poisson law
is the binomial's limit as p → 0, so they share one quantile function. The draws of compartment models, as in the R
package pomp, are built from these: a negative binomial is a Poisson count with a gamma mean, and an Euler-multinomial
splits a compartment among competing exits by binomials.
"""

import functools
import itertools
import math
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.distributions.arguments import FINITE, POSITIVE, PROBABILITY, WHOLE, as_reals, with_normals
from jaxpf.distributions.gamma_quantile import gamma
from jaxpf.distributions.masses import LARGEST_SIZE
from jaxpf.protocols import Numbers
from jaxpf.runtime.modes import own_modes

# Counts below this are found by summing their masses.
TERMS = 28
# Beyond this mean the counts that are summed are never drawn.
LARGE_MEAN = 64
# Above this normal, 1 − Φ has too few digits for a sum from below.
FAR = 3

# The jitted functions whose first argument is the normal of a draw. A model's trace is searched for them.
QUANTILES = "binomial_quantile", "_poisson", "_gamma"


@own_modes()
def binomial(noise: ArrayLike, n: ArrayLike, p: ArrayLike) -> Array:
    """The number of successes in `n` trials of probability `p`. `noise` is a key, or one standard normal a draw."""
    WHOLE.check("n", n)
    PROBABILITY.check("p", p)
    z, n, p = lax.stop_gradient(with_normals(noise, n, p))
    return binomial_quantile(z, n, p, 1 - p)


@own_modes()
def poisson(noise: ArrayLike, mean: ArrayLike) -> Array:
    """A Poisson count. `noise` is a key, or one standard normal a draw."""
    FINITE.check("mean", mean)
    return _poisson(*lax.stop_gradient(with_normals(noise, mean)))


@jax.jit
def binomial_quantile(z: Array, n: Array, p: Array, q: Array) -> Array:
    """The binomial quantile at Φ(z). q = 1 − p is passed as well, since it has more digits when p is near 1."""
    is_flipped, rare = p > q, jnp.minimum(p, q)
    odds = rare / (1 - rare)
    count = _quantile(jnp.where(is_flipped, -z, z), n * rare, rare, n * jnp.log1p(-rare), (n + 1) * odds, odds)
    count = jnp.minimum(count, n)
    return _once(WHOLE.holds(n) & PROBABILITY.holds(p) & ~jnp.isnan(z), jnp.where(is_flipped, n - count, count))


@jax.jit
def _poisson(z: Array, mean: Array) -> Array:
    count = _quantile(z, mean, 0.0, -mean, mean, 0.0)
    return _once(FINITE.holds(mean) & ~jnp.isnan(z), count)


def _quantile(z: Array, mean: Array, p: Numbers, log_first: Array, scale: Array, odds: Numbers) -> Array:
    """The quantile at Φ(z), given the log mass at 0. The mass at k is scale / k − odds times that at k − 1."""
    is_summed = mean < LARGE_MEAN
    # Small counts need no more than float32. Apart from any float64, XLA fits twice as many in a register.
    apart = lambda x: x if z.dtype == jnp.float32 else lax.optimization_barrier(x)
    given = z, mean, jnp.where(is_summed, log_first, -jnp.inf), scale, odds
    summed = apart(_summed(*apart([jnp.asarray(x, jnp.float32) for x in given]))).astype(z.dtype)
    expanded = _cornish_fisher(z, mean, p)
    return jnp.where(is_summed & (summed < TERMS), summed, jnp.maximum(expanded, jnp.where(is_summed, TERMS, 0)))


def _summed(z: Array, mean: Array, log_first: Array, scale: Array, odds: Array) -> Array:
    """The quantile if it is less than TERMS."""
    tail, ratios = lax.erfc(jnp.abs(z) * math.sqrt(0.5)) / 2, [scale * (1 / k) - odds for k in range(1, TERMS + 2)]
    *masses, next_mass = itertools.accumulate(ratios[:-1], operator.mul, initial=jnp.exp(log_first))
    # Where the masses beyond these matter to the sum from above, they fall off like a geometric series.
    beyond = jnp.where(mean < 0.75 * TERMS, next_mass / (1 - 0.96 * ratios[-1]), 1)
    how_many = lambda flags: functools.reduce(operator.add, (flag.astype(z.dtype) for flag in flags))
    level = jnp.where(z < 0, tail, 1 - tail)
    from_below = how_many(below < level for below in itertools.accumulate(masses))
    from_above = how_many(above > tail for above in itertools.accumulate(masses[:0:-1], initial=beyond))
    return jnp.where(z > FAR, from_above, from_below)


def _cornish_fisher(z: Array, mean: Array, p: Array | float) -> Array:
    """The quantile of the incomplete beta function that passes through the law, in powers of 1 / sd."""
    z = jnp.clip(z, -8, 8)
    pq, skew, square = p * (1 - p), 1 - 2 * p, z * z
    variance = jnp.maximum(mean * (1 - p), 1)
    unit = lax.rsqrt(variance)
    first = (2 + 2 * p + skew * square) * (1 / 6)
    second = z * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72)
    third = skew * (2 + pq) * ((3 * square + 7) * square - 16) * (1 / 1620)
    terms = [a + pq * (b + pq * c) for a, b, c in ((2684, -5416, -1732), (-548, 1612, 1024), (-207, 468, 36))]
    fourth = z * (terms[0] + square * (terms[1] + square * terms[2])) * (1 / 155520)
    rest = variance * unit * z + first + unit * (second + unit * (third + unit * fourth))
    # The whole part of a large mean is set aside, so that its rounding cannot move the floor.
    whole = jnp.floor(mean)
    return whole + jnp.floor(mean - whole + rest)


def _once(is_valid: Array, count: Array) -> Array:
    """The count, or NaN. Without the barrier, XLA would compute it again for each compartment that it enters."""
    return lax.optimization_barrier(jnp.where(is_valid, count, jnp.nan))


@own_modes()
def negative_binomial(noise: ArrayLike, mean: ArrayLike, size: ArrayLike) -> Array:
    """A count of variance mean + mean² / size. `noise` is a key, or has a last axis of two standard normals."""
    FINITE.check("mean", mean)
    POSITIVE.check("size", size)
    z, mean, size = lax.stop_gradient(with_normals(noise, mean, size, each=(2,)))
    size = jnp.minimum(size, LARGEST_SIZE)
    return poisson(z[..., 1], jnp.where(mean < 0, jnp.nan, mean * (gamma(z[..., 0], size) / size)))


@own_modes()
def euler_multinomial(
    noise: ArrayLike, n: ArrayLike, rates: ArrayLike | list[ArrayLike] | tuple[ArrayLike, ...], dt: ArrayLike
) -> Array:
    """How many of `n` individuals leave a compartment by each of its exits, in a time `dt` of constant `rates`.

    `rates` is a list with a number or an array for each exit, or an array whose last axis is the exits. So is the last
    axis of the result, whose sum is at most `n`. `noise` is a key, or has a standard normal for each exit on that axis.
    """
    WHOLE.check("n", n)
    FINITE.check("dt", dt)
    for rate in rates if isinstance(rates, list | tuple) else [rates]:
        if isinstance(rate, list | tuple):
            raise TypeError("rates is a list of lists, which could be read either way. Pass an array, exits last.")
        FINITE.check("rates", rate)
    if isinstance(rates, list | tuple):
        rates = jnp.stack(jnp.broadcast_arrays(*as_reals(*rates)), axis=-1)
    (rates,) = as_reals(rates)
    if not rates.ndim or not rates.shape[-1]:
        raise ValueError(f"rates has shape {rates.shape}; its last axis must hold the exits. For one, pass [rate].")
    z, n, dt, _ = with_normals(noise, n, dt, rates[..., 0], each=rates.shape[-1:])
    z, n, dt, (*earlier, onwards) = lax.stop_gradient((z, n, dt, list(jnp.unstack(rates.astype(z.dtype), axis=-1))))

    # Those who leave are drawn first, and then split exit by exit, so no small probability is a difference.
    shares = []
    for rate in reversed(earlier):
        total = jnp.where((rate < 0) | (onwards < 0), jnp.nan, rate + onwards)
        divisor = jnp.where(total == 0, 1, total)
        shares.append((rate / divisor, jnp.where(total == 0, 1, onwards / divisor)))
        onwards = total
    left, counts = binomial_quantile(z[..., 0], n, -jnp.expm1(-onwards * dt), jnp.exp(-onwards * dt)), []
    for k, share in enumerate(reversed(shares), start=1):
        counts.append(binomial_quantile(z[..., k], left, *share))
        left -= counts[-1]
    return jnp.stack([*counts, left], axis=-1)
