"""Spectral elements, with which the Feynman–Kac integrals of a scalar diffusion are computed without Monte Carlo.

A function on an interval is a continuous piecewise polynomial, held by its values at Gauss–Lobatto nodes.
Quadrature of a transition density needs ever more nodes as the time step shrinks. Here the diffusion's generator is
diagonalised instead, which gives the transition over any step. Elements end where a potential jumps and shrink
towards such points, so the error falls exponentially with the degree.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Legendre

from jaxpf.exact.parameters import Floats

DEGREES = (8, 12, 18, 27, 40, 60)
MAX_NODES = 1500
TOLERANCE = 1e-6
# Anything narrower would add more rounding error than it removes.
SMALLEST_ELEMENT = 1e-6


class Elements:
    """Polynomials of one degree between `breaks`. A function f is stored as √weights · f(nodes).

    In those coordinates the integral of a product is a dot product, and a self-adjoint operator is a symmetric matrix.
    """

    def __init__(self, breaks: Floats, degree: int) -> None:
        points, weights, derivative = _lobatto(degree)
        half_widths = np.diff(breaks)[:, None] / 2
        self.midpoints = breaks[:-1] + half_widths[:, 0]
        # Neighbouring elements share a node.
        self._index = degree * np.arange(len(half_widths))[:, None] + np.arange(degree + 1)
        self._local_weights = half_widths * weights
        self._local_derivative = derivative / half_widths[:, :, None]
        self.weights = np.bincount(self._index.ravel(), self._local_weights.ravel())
        self.nodes = np.empty(self.weights.size)
        self.nodes[self._index] = self.midpoints[:, None] + half_widths * points

    def step_function(self, values: Floats) -> Floats:
        """The diagonal of multiplication by a function that has one value in each element."""
        return np.bincount(self._index.ravel(), (self._local_weights * values[:, None]).ravel()) / self.weights

    def gradient(self, slope: float = 0.0) -> Floats:
        """The matrix B with ‖Bf‖² = ∫ (f′(x) + slope·x·f(x))² dx."""
        count, size = self._index.shape
        blocks = self._local_derivative + slope * self.nodes[self._index][:, :, None] * np.eye(size)
        matrix = np.zeros((count, size, self.nodes.size))
        np.put_along_axis(matrix, self._index[:, None, :], np.sqrt(self._local_weights)[:, :, None] * blocks, axis=2)
        return matrix.reshape(count * size, -1) / np.sqrt(self.weights)


def decay_modes(root: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors (rows) of rootᵀ·root. Forming that product would round away the slow modes."""
    _, singular_values, modes = np.linalg.svd(root, full_matrices=False)
    return singular_values**2, modes


def graded_breaks(corners: Sequence[float], rough: Sequence[float], smallest: float, largest: float) -> Floats:
    """Breaks at all `corners` and between them, `smallest` apart at the `rough` ones and growing to `largest`."""
    smallest = max(smallest, SMALLEST_ELEMENT)

    def split(left: float, right: float) -> list[float]:
        distance = min((max(left - point, point - right) for point in rough), default=np.inf)
        if right - left <= min(largest, max(smallest, 3.5 * distance)):
            return [right]
        cut = left + (right - left) * (0.5 - 0.25 * (left in rough) + 0.25 * (right in rough))
        return split(left, cut) + split(cut, right)

    return np.array([corners[0], *(cut for pair in itertools.pairwise(corners) for cut in split(*pair))])


def refine(solve: Callable[[Elements], Floats], breaks: Floats, likely_cause: str) -> Floats:
    """`solve` at rising degrees until two in a row agree, so that an unresolved answer is never taken for the truth."""
    previous = np.array(np.nan)
    for degree in DEGREES:
        if degree * (breaks.size - 1) > MAX_NODES:
            break
        # Too low a degree can give a negative mass; its NaN fails the comparison.
        with np.errstate(all="ignore"):
            current = solve(Elements(breaks, degree))
            if np.all(np.abs(current - previous) < TOLERANCE):
                return current
        previous = current
    raise ValueError(f"The quadrature did not settle to {TOLERANCE:g} for these parameters. {likely_cause}")


def _lobatto(degree: int) -> tuple[Floats, Floats, Floats]:
    """Gauss–Lobatto nodes on [−1, 1], their weights, and the matrix that differentiates values there."""
    legendre = Legendre.basis(degree)
    points = np.concatenate([[-1.0], legendre.deriv().roots().real, [1.0]])
    values = legendre(points)
    derivative = values[:, None] / values / (points[:, None] - points + np.eye(degree + 1))
    derivative -= np.diag(derivative.sum(axis=1))
    return points, 2 / (degree * (degree + 1) * values**2), derivative
