"""Linear algebra for small matrices, written out: in a loop over the steps, calls to LAPACK would take most time."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Particle
from jaxpf.randomness.noise import noise_dtype

# Sums and eliminations of up to this length are written out.
SHORT = 4


class Root(NamedTuple):
    """A lower triangular root of a matrix, and its inverse. Both are zero along any direction that the matrix lacks."""

    factor: Array
    inverse: Array


def times(left: Array, right: Array) -> Array:
    """`left @ right`, for vectors and matrices."""
    if not 0 < len(right) <= SHORT:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    columns = left.reshape(*left.shape, *[1] * (right.ndim - 1))
    terms = (lax.index_in_dim(columns, k, left.ndim - 1, False) * _row(right, k, left.ndim) for k in range(len(right)))
    return functools.reduce(operator.add, terms)


def squared(x: Array) -> Array:
    """The sum of the squares of all entries."""
    return times(x.ravel(), x.ravel()) if x.size <= SHORT else (x * x).sum()


def root(matrix: Array) -> Root:
    """Cholesky's, if the matrix is positive semidefinite. If not, that of a nearby matrix that is."""
    size = len(matrix)
    if size == 0:
        return Root(matrix, matrix)
    slots = jnp.arange(size)

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rest, inverse = carry
        below = jnp.where(slots > j, rest[j], 0)
        # A semidefinite matrix has no smaller pivot. In any other, a smaller one would blow the column up.
        least = jnp.where(below == 0, 0, below * (below / (jnp.abs(rest.diagonal()) + 0.5 * jnp.abs(below))))
        pivot = jnp.maximum(rest[j, j], least.max())
        scale = jnp.where(pivot > 0, 1 / jnp.sqrt(pivot), 0)
        column, row = jnp.where(slots == j, pivot, below) * scale, inverse[j] * scale
        return (rest - jnp.outer(column, column), inverse - jnp.outer(column, row)), (column, row)

    if size == 1:
        factor = jnp.sqrt(jnp.maximum(matrix, 0))
        return Root(factor, jnp.where(factor > 0, 1 / factor, 0))
    columns, rows = lax.scan(eliminate, (matrix, jnp.eye(size, dtype=matrix.dtype)), slots, unroll=size <= 2)[1]
    return Root(columns.T, rows)


def clipped_root(matrix: Array) -> Array:
    """A root of the matrix without its negative part. Beyond 2 × 2, elimination would magnify rounding."""
    if len(matrix) <= 2:
        return root(matrix).factor
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * jnp.sqrt(jnp.maximum(values, 0))[None]


def solve(upper: Array, columns: Array, transposed: bool = False) -> Array:
    """The inverse of an upper triangular matrix, or of its transpose, times `columns`."""
    return columns / upper if upper.size == 1 else jax.scipy.linalg.solve_triangular(upper, columns, int(transposed))


def as_vector(x: Particle) -> Array:
    """All the numbers of one state."""
    leaves = [jnp.ravel(leaf).astype(noise_dtype(x)) for leaf in jax.tree.leaves(x)]
    return jnp.concatenate(leaves) if len(leaves) > 1 else leaves[0]


def as_state(vector: Array, like: Particle) -> Particle:
    leaves, structure = jax.tree.flatten(like)
    ends = [sum(leaf.size for leaf in leaves[: i + 1]) for i in range(len(leaves))]
    parts = [vector[end - x.size : end].reshape(x.shape).astype(x.dtype) for x, end in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(structure, parts)


def _row(matrix: Array, k: int, rank_before: int) -> Array:
    return lax.broadcast(lax.index_in_dim(matrix, k, 0, False), (1,) * (rank_before - 1))
