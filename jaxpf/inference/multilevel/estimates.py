"""From the coupled pairs' estimates: the differences between levels, and the value for a time step of zero.

If each difference is q times the one before, what is left after the last, d, is d·q / (1 − q). Euler's error is of
first order, so q = 1/2 is expected, which gives Richardson's extrapolation. But a potential that jumps gives the OU box
q = 2^−1.5. So q is a normal prior's mean, moved by whatever the last two differences say of it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# The prior of q, and its bounds.
RATIO, RATIO_SD, LEAST_RATIO, GREATEST_RATIO = 0.5, 0.15, 0.0, 0.75


class Estimate(NamedTuple):
    """A value, and its values with each replicate left out in turn, on a first axis."""

    value: Array
    left_out: Array

    @property
    def variance(self) -> Array:
        """By the jackknife."""
        return (len(self.left_out) - 1) * self.left_out.var(axis=0)


class Extrapolation(NamedTuple):
    """Of any quantity. Differences and biases have the levels on their first axis."""

    differences: Array
    difference_errors: Array
    limit: Array
    limit_error: Array
    biases: Array
    bias_errors: Array


def extrapolate(pairs: Estimate, offset: Array | float = 0) -> Extrapolation:
    """For values with the axes (pair, coarse or fine) in front, from which `offset` has been taken."""
    change = Estimate(pairs.value[:, 1] - pairs.value[:, 0], pairs.left_out[:, :, 1] - pairs.left_out[:, :, 0])
    differences, variances = change.value, change.variance
    ratio, ratio_variance = _ratio(differences, variances)
    last, factor = differences[-1], ratio / (1 - ratio)
    # The ratio is itself still changing, so half of its departure from first order counts as error too.
    of_ratio = last**2 * (ratio_variance / (1 - ratio) ** 4 + ((factor - 1) / 2) ** 2)
    # The finest pair alone is as precise as any other, and does not suffer from a step that is far too long.
    limit = Estimate(pairs.value[-1, 1] + factor * last, pairs.left_out[:, -1, 1] + factor * change.left_out[:, -1])
    later = lambda x: jnp.concatenate([x[::-1].cumsum(axis=0)[::-1], jnp.zeros_like(x[:1])])
    of_last = (factor + later(jnp.zeros_like(variances).at[-1].set(1))) ** 2 * variances[-1]
    bias_errors = jnp.sqrt(later(variances.at[-1].set(0)) + of_last + of_ratio)
    limit_error, biases = jnp.sqrt(limit.variance + of_ratio), -later(differences) - factor * last
    return Extrapolation(differences, jnp.sqrt(variances), offset + limit.value, limit_error, biases, bias_errors)


def _ratio(differences: Array, variances: Array) -> tuple[Array, Array]:
    """The posterior mean and variance of q."""
    if len(differences) < 2:
        return jnp.full_like(differences[0], RATIO), jnp.full_like(differences[0], RATIO_SD**2)
    before, last = differences[-2:]
    noise = variances[-1] + RATIO**2 * variances[-2]
    total = jnp.maximum((RATIO_SD * before) ** 2 + noise, jnp.finfo(noise.dtype).tiny)
    ratio = RATIO + RATIO_SD**2 * before * (last - RATIO * before) / total
    return ratio.clip(LEAST_RATIO, GREATEST_RATIO), RATIO_SD**2 * noise / total
