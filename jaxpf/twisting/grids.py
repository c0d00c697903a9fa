"""Quadrature rules for a standard normal vector, which give a function's mean and its least-squares quadratic.

Only values are used, never derivatives, so the fit sees a kink or the edge of a box.
"""

import functools
import itertools
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.hermite_e import hermegauss

from jaxpf.twisting.algebra import times

# The points along each axis of a full Gauss–Hermite grid, by dimension. Beyond these there would be too many.
NODES = {0: (), 1: (7,), 3: (4, 4, 4), 4: (3, 3, 3, 3)}
# A scalar state and its noise get a lattice of this size, generator and width. No two of its points share a
# coordinate, so it sees a narrow box that a grid would step over.
LATTICE = 32, 13, 1.3
# The outer nodes of the three-point rule.
REACH = 3**0.5


class Quadratic(NamedTuple):
    """slope·ξ − ξᵀ·curvature·ξ / 2, up to a constant."""

    slope: Array
    curvature: Array


class FullGrid:
    """Weighted least squares. Points are columns, the heaviest first."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        points, weights = _lattice(*LATTICE) if size == 2 else _gauss_hermite(NODES[size])
        order = np.argsort(-weights)
        points, weights = points[:, order], weights[order] / weights.sum()
        products = (points[:, None] * points).reshape(size * size, weights.size)
        design = np.vstack([points, -products / 2, np.ones_like(weights)]) * np.sqrt(weights)
        self.points = self.few_points = points.astype(dtype)
        self._weights = weights.astype(dtype)
        self._table = (np.linalg.pinv(design.T, rcond=1e-10) * np.sqrt(weights))[:-1].astype(dtype)

    def quadratic(self, values: Array) -> Quadratic:
        size, terms = len(self.points), (self._table * (values - values[0])[None]).sum(axis=1)
        return Quadratic(terms[:size], terms[size:].reshape(size, size))

    def slopes(self, values: Array) -> Array:
        """The best linear map for a vector, given as a column at each of `few_points`."""
        return ((values - values[:, :1])[:, None] * self._table[None, : len(self.points)]).sum(axis=2)

    def moments(self, values: Array) -> tuple[Array, Array]:
        """Its mean and covariance."""
        offsets = values - values[:, :1]
        shift = (offsets * self._weights[None]).sum(axis=1)
        offsets -= shift[:, None]
        return values[:, 0] + shift, (offsets[:, None] * (offsets * self._weights[None])[None]).sum(axis=2)


class SparseGrid:
    """Central differences, over a step of √3 along each axis and each pair of axes: about D² points."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        axes, (first, second) = REACH * np.eye(size, dtype=dtype), np.triu_indices(size, 1)
        pairs = axes[:, first] + axes[:, second]
        self.few_points = np.hstack([np.zeros((size, 1), dtype), axes, -axes])
        self.points = np.hstack([self.few_points, pairs, -pairs])
        self._pair = np.zeros((size, size), np.int32)
        self._pair[first, second] = self._pair[second, first] = np.arange(first.size)

    def quadratic(self, values: Array) -> Quadratic:
        size = len(self.points)
        slope, bend = (x[0] for x in self._along_axes(values[None, : 2 * size + 1]))
        together = (values[2 * size + 1 :] - values[0]).reshape(2, -1).sum(axis=0)[self._pair] / REACH**2
        cross = (together - bend[None] - bend[:, None]) / 2
        return Quadratic(slope, -jnp.where(np.eye(size, dtype=bool), bend[None], cross))

    def slopes(self, values: Array) -> Array:
        return self._along_axes(values)[0]

    def moments(self, values: Array) -> tuple[Array, Array]:
        slope, bend = self._along_axes(values)
        return values[:, 0] + bend.sum(axis=1) / 2, times(slope, slope.T) + times(bend, bend.T) / 2

    def _along_axes(self, values: Array) -> tuple[Array, Array]:
        ahead, behind = jnp.split(values[:, 1:] - lax.slice_in_dim(values, 0, 1, axis=1), 2, axis=1)
        return (ahead - behind) / (2 * REACH), (ahead + behind) / REACH**2


@functools.lru_cache(maxsize=16)
def grid(size: int, dtype: np.dtype) -> FullGrid | SparseGrid:
    return FullGrid(size, dtype) if size <= max(NODES) else SparseGrid(size, dtype)


def _gauss_hermite(counts: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    cells = list(itertools.product(*(zip(*hermegauss(count), strict=True) for count in counts)))
    points, weights = np.array(cells).reshape(len(cells), len(counts), 2).T
    return points, weights.prod(axis=0)


def _lattice(count: int, generator: int, width: float) -> tuple[np.ndarray, np.ndarray]:
    """It is symmetric about zero, and is scaled to have the identity as its covariance."""
    cells = np.array([np.arange(count), (generator * np.arange(count) + generator // 2) % count])
    points = width * np.vectorize(NormalDist().inv_cdf)((cells + 0.5) / count)
    weights = np.exp((points**2).sum(axis=0) * (width**-2 - 1) / 2)
    return np.linalg.solve(np.linalg.cholesky(np.cov(points, aweights=weights, bias=True)), points), weights
