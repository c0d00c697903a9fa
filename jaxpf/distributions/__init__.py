"""Draws at a fixed cost, from a key or from the normals that `noise_shape` supplies; and log masses for large counts.

A draw is its law's quantile at Φ(z). Its distribution function is within 2e-4 of the true one everywhere, and each tail
is within 5% down to 1e-6. Arguments broadcast, and counts are floats. A parameter outside its range raises an error or,
if it is traced, gives NaN.
"""

from jaxpf.distributions.counts import binomial, euler_multinomial, negative_binomial, poisson
from jaxpf.distributions.gamma_quantile import gamma
from jaxpf.distributions.masses import log_binomial, log_negative_binomial, log_poisson

__all__ = [
    "binomial",
    "euler_multinomial",
    "gamma",
    "log_binomial",
    "log_negative_binomial",
    "log_poisson",
    "negative_binomial",
    "poisson",
]
