import jax
import numpy as np
import pytest
from scipy import stats

from jaxpf.randomness.lattice import generator, lattice_normals

normals = jax.jit(lattice_normals, static_argnums=(1, 2))


@pytest.mark.parametrize("size", [1, 2, 100])
def test_each_coordinate_has_one_point_in_every_stratum(size):
    # These shifts put the points midway in their strata, where rounding cannot move them out.
    shifts = np.uint32([int(2**32 * (k + 0.5) / size + 2**31) % 2**32 for k in (0, 7, 31)])
    strata = np.floor(size * stats.norm.cdf(normals(shifts, size, np.float32)))
    np.testing.assert_array_equal(np.sort(strata), np.tile(np.arange(size), (3, 1)))


def test_the_extreme_words_give_finite_and_opposite_normals():
    lowest, highest, below, above = normals(np.uint32([2**31, 2**31 - 1, 2**32 - 1, 0]), 1, np.float32)[:, 0]
    assert (lowest, below) == (-highest, -above) and 5 < highest < 6 and 0 < above < 1e-6


def test_a_smooth_mean_has_far_less_error_than_by_chance():
    size, shifts = 1000, np.random.default_rng(0).random((200, 4, 1))
    points = (np.array([1, *generator(size, 3)])[:, None] * np.arange(size) / size + shifts) % 1
    values = np.prod(0.5 + points, axis=1)
    assert values.mean(axis=1).var() < values.var() / size / 30
