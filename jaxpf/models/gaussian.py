"""Multivariate normal densities and square roots. All that is done for each particle is a product with a matrix."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxpf.runtime.modes import own_modes

LOG_TWO_PI = math.log(2 * math.pi)


@own_modes()
def log_gaussian(y: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> Array:
    """The log density of N(mean, covariance) at the components of the vector y that are not NaN; zero if all are."""
    y, mean, covariance = jnp.atleast_1d(y), jnp.atleast_1d(mean), jnp.atleast_2d(covariance)
    if y.ndim != 1 or mean.shape not in (y.shape, (1,)) or covariance.shape != 2 * y.shape:
        raise ValueError(
            f"y, mean and covariance have shapes {y.shape}, {mean.shape} and {covariance.shape}; "
            "they must be (m,), (m,) and (m, m)."
        )
    seen = ~jnp.isnan(y)
    # A missing component becomes an independent standard normal that was seen at zero, and adds no term.
    root = jnp.linalg.cholesky(jnp.where(seen & seen[:, None], covariance, jnp.eye(y.size, dtype=covariance.dtype)))
    whitened = times(
        solve_triangular(root, jnp.eye(y.size, dtype=root.dtype), lower=True), jnp.where(seen, y - mean, 0)
    )
    return -0.5 * (whitened**2).sum() - (jnp.log(root.diagonal()).sum() + 0.5 * LOG_TWO_PI * seen.sum())


def log_centred_normal(x: Array, root: Array) -> Array:
    """The log density at x of N(0, root·rootᵀ). NaN if that is singular."""
    whitened = times(jnp.linalg.inv(root), x)
    return -0.5 * (whitened**2).sum() - (jnp.linalg.slogdet(root)[1] + 0.5 * x.size * LOG_TWO_PI)


def times(matrix: Array, vector: Array) -> Array:
    """An accelerator would otherwise multiply in reduced precision."""
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def semidefinite_root(covariance: Array) -> Array:
    """A root with a zero column for each direction that has no noise. NaN if the matrix is no covariance.

    It is the Cholesky factor, except that a component which the earlier ones all but determine waits until the end:
    dividing by what is left of its variance would magnify the rounding.
    """
    covariance = (covariance + covariance.T) / 2
    size, variances = len(covariance), lax.stop_gradient(covariance.diagonal())

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        shares = lax.stop_gradient(rest.diagonal()) / jnp.where(variances > 0, variances, jnp.inf)
        j = jnp.argmax(shares >= 0.01 * shares.max())
        noisy = shares[j] > size * jnp.finfo(covariance.dtype).eps
        column = jnp.where(noisy, rest[j] * lax.rsqrt(jnp.where(noisy, rest[j, j], 1)), 0)
        done = noisy & (jnp.arange(size) == j)
        return jnp.where(done | done[:, None], 0, rest - jnp.outer(column, column)), column

    rest, columns = lax.scan(eliminate, covariance, length=size)
    explained = (jnp.abs(rest) <= 1e-3 * jnp.sqrt(jnp.outer(variances, variances))).all()
    return jnp.where(explained, columns.T, jnp.nan)
