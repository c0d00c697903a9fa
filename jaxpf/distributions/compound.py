"""The negative binomial and Euler-multinomial draws of compartment models, as in the R package pomp.

The first is a Poisson count with a gamma mean. The second splits a compartment among competing exits by binomials.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.distributions.arguments import FINITE, POSITIVE, WHOLE, as_reals, with_normals
from jaxpf.distributions.counts import binomial_quantile, poisson
from jaxpf.distributions.gamma_quantile import gamma
from jaxpf.distributions.masses import LARGEST_SIZE
from jaxpf.runtime.modes import own_modes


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
