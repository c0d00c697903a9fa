import jax
import numpy as np
import pytest

from jaxpf.twisting.algebra import root
from jaxpf.twisting.grids import grid

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [1, 2, 6])
def test_the_root_is_choleskys_and_leaves_out_what_does_not_vary(size):
    matrix, compiled = np.cov(RNG.normal(size=(size, 20))).reshape(size, size), jax.jit(root)
    factor, inverse = compiled(matrix)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-5)
    np.testing.assert_allclose(inverse @ factor, np.eye(size), atol=1e-5)
    matrix[0] = matrix[:, 0] = 0
    factor, inverse = compiled(matrix)
    np.testing.assert_allclose(factor @ factor.T, matrix, atol=1e-5)
    np.testing.assert_allclose(inverse @ factor, np.diag(np.arange(size) > 0), atol=1e-5)


def test_a_small_pivot_of_an_indefinite_matrix_does_not_blow_up():
    factor = jax.jit(root)(np.array([[1e-12, 1], [1, -1]])).factor
    assert np.abs(factor @ factor.T).max() < 3


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_a_grid_recovers_a_quadratic_and_the_moments_of_a_linear_map(size):
    rule, slope, matrix = grid(size, np.dtype("float32")), RNG.normal(size=size), RNG.normal(size=(size, size))
    values = 5 + slope @ rule.points - (rule.points * (matrix @ rule.points)).sum(axis=0)
    read = jax.jit(lambda *x: (*rule.quadratic(x[0]), *rule.moments(x[1])))
    found = read(values, slope[:, None] + matrix @ rule.few_points)
    for value, exact in zip(found, (slope, matrix + matrix.T, slope, matrix @ matrix.T), strict=True):
        np.testing.assert_allclose(value, exact, atol=1e-4)
