import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.resampling.ordering import MAX_PAIRWISE, hilbert_index, sort_order


@pytest.mark.parametrize(("dimension", "depth"), [(2, 5), (3, 3), (6, 2), (5, 1)])
def test_the_hilbert_curve_visits_every_cell_by_steps_to_a_neighbour(dimension, depth):
    cells = np.indices([2**depth] * dimension).reshape(dimension, -1).T
    index = np.asarray(jax.jit(hilbert_index, static_argnums=1)(cells, depth))
    np.testing.assert_array_equal(np.sort(index), np.arange(len(cells)))
    assert (np.abs(np.diff(cells[index.argsort()], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("size", [1, 20, MAX_PAIRWISE + 1])
def test_one_coordinate_is_sorted_stably_by_value_with_nan_last(size):
    x = np.random.default_rng(0).choice([-np.inf, -1.5, 0, 0.25, 3, np.nan], size)
    np.testing.assert_array_equal(jax.jit(sort_order)(x), np.argsort(x, kind="stable"))


def test_several_coordinates_keep_neighbours_together_whatever_their_scales():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    order = jax.jit(sort_order)({"position": 1e4 + 1e3 * x[:, 0], "speed": 1e-3 * x[:, 1]})
    # Sorting by one coordinate alone would leave steps of 1.13 in the other.
    assert np.abs(np.diff(x[order], axis=0)).mean(axis=0).max() < 0.2


def test_any_state_gives_a_permutation():
    x = jnp.ones((9, 40)).at[2, 0].set(jnp.nan).at[4, 1].set(jnp.inf).at[:, 2].set(3e38)
    keys = jax.random.split(jax.random.key(0), 9)
    for particles in ({"a": jnp.arange(9) > 4, "key": keys, "x": x}, keys):
        assert sorted(jax.jit(sort_order)(particles).tolist()) == list(range(9))
