import jax
import numpy as np
import pytest

from jaxpf.resampling.ordering import rough_order, sort_cells

RNG = np.random.default_rng(0)
order = jax.jit(rough_order)


def test_counting_gives_the_stable_order():
    cells = RNG.integers(0, 64, 500).astype(np.int32)
    np.testing.assert_array_equal(jax.jit(sort_cells, static_argnums=1)(cells, 64), np.argsort(cells, kind="stable"))


@pytest.mark.parametrize("odd", [0.0, np.nan, np.inf, 1e30])
def test_a_particle_of_no_weight_does_not_spoil_the_order(odd):
    x, weights = np.float32(1000 + RNG.normal(size=1000)), np.ones(1000, np.float32)
    x[0], weights[:2] = odd, (0, 2)
    slots = np.asarray(order(x, weights))
    assert sorted(slots) == list(range(1000))
    ranks = np.argsort(np.argsort(x[slots[slots > 0]]))
    assert np.abs(ranks - np.arange(999)).max() < 10


@pytest.mark.parametrize("value", [0.0, np.nan, 3e38])
def test_equal_particles_give_a_permutation(value):
    assert sorted(np.asarray(order(np.full(1000, value, np.float32), np.ones(1000, np.float32)))) == list(range(1000))


def test_neighbours_on_the_curve_are_near_in_the_plane():
    points = np.float32(RNG.normal(size=(1000, 2)))
    slots = np.asarray(order({"a": points[:, 0], "b": 100 * points[:, 1]}, np.ones(1000, np.float32)))
    # Sorted by one coordinate alone, the mean step would be above 1.
    assert np.linalg.norm(np.diff(points[slots], axis=0), axis=1).mean() < 0.25
