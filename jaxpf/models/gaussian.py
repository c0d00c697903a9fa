"""Multivariate normal densities and square roots. All that is done for each particle is a product with a matrix."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.platforms import on_accelerator

LOG_TWO_PI = math.log(2 * math.pi)
# A CPU unrolls the elimination of a small matrix, and leaves a large one to LAPACK. A GPU unrolls all but a large one.
SMALL, LARGE = 4, 16


@own_modes()
def log_gaussian(y: ArrayLike, mean: ArrayLike, covariance: ArrayLike) -> Array:
    """The log density of N(mean, covariance) at the components of the vector y that are not NaN; zero if all are."""
    y, mean, covariance = jnp.atleast_1d(y), jnp.atleast_1d(mean), jnp.atleast_2d(covariance)
    if y.ndim != 1 or mean.shape not in (y.shape, (1,)) or covariance.shape != 2 * y.shape:
        raise ValueError(
            f"y, mean and covariance have shapes {y.shape}, {mean.shape} and {covariance.shape}; "
            "they must be (m,), (m,) and (m, m)."
        )
    return Whitening.of_seen(y, covariance).log_density(y, mean)


class Whitening(NamedTuple):
    """A matrix that turns a centred normal vector into independent standard normals, and the log of its determinant."""

    matrix: Array
    log_determinant: Array

    @classmethod
    def of(cls, covariance: Array) -> "Whitening":
        """The inverse of the Cholesky factor, or NaN if there is none.

        It is written out, since a GPU would wait for a library, and a CPU could not compile the filter as one kernel.
        """
        covariance, size = (covariance + covariance.T) / 2, len(covariance)
        eye, slots = jnp.eye(size, dtype=covariance.dtype), jnp.arange(size)
        if size > LARGE and not on_accelerator():
            root = jnp.linalg.cholesky(covariance)
            return cls(solve_triangular(root, eye, lower=True), -jnp.log(root.diagonal()).sum())

        def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            rest, inverse = carry
            pivot, row = rest[j, j], inverse[j]
            ratios = jnp.where(slots > j, rest[j] / pivot, 0)
            return (rest - jnp.outer(ratios, rest[j]), inverse - jnp.outer(ratios, row)), (pivot, row)

        variances, rows = lax.scan(
            eliminate, (covariance, eye), slots, unroll=size <= (LARGE if on_accelerator() else SMALL)
        )[1]
        variances = jnp.where(variances > 0, variances, jnp.nan)
        return cls(rows / jnp.sqrt(variances)[:, None], -0.5 * jnp.log(variances).sum())

    @classmethod
    def of_seen(cls, y: Array, covariance: Array) -> "Whitening":
        """A component of y that is missing becomes an independent standard normal."""
        seen = ~jnp.isnan(y)
        return cls.of(jnp.where(seen & seen[:, None], covariance, jnp.eye(y.size, dtype=covariance.dtype)))

    @classmethod
    def of_root(cls, root: Array) -> "Whitening":
        """For the covariance root·rootᵀ. NaN if that is singular."""
        return cls(jnp.linalg.inv(root), -jnp.linalg.slogdet(root)[1])

    def log_density(self, y: Array, mean: Array) -> Array:
        """Of the components of y that are not NaN."""
        seen = ~jnp.isnan(y)
        return self.log_centred_density(jnp.where(seen, y - mean, 0), seen.sum())

    def log_centred_density(self, x: Array, size: Array | None = None) -> Array:
        constant = self.log_determinant - 0.5 * LOG_TWO_PI * (x.size if size is None else size)
        return constant - 0.5 * (times(self.matrix, x) ** 2).sum()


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
