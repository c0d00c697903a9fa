"""Opening a function's draws must keep its law, whatever it does with its keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

from jaxpf.randomness.noise import OpenDraws

KEY = random.key(0)


def unpacked(key):
    first, second = random.split(key)
    return random.normal(first, (2,)), random.normal(second)


def indexed(key):
    keys = random.split(key, 3)
    return random.normal(keys[0]) + random.normal(keys[2])


CASES = {
    "one draw": (lambda key: 3 * random.normal(key, (2, 2)), 4, True),
    "no draw": (lambda key: 1.0, 0, True),
    "unpacked": (unpacked, 3, True),
    "indexed": (indexed, 2, True),
    "folded": (lambda key: random.normal(key) + random.normal(random.fold_in(key, 1)), 2, True),
    "mapped": (lambda key: jax.vmap(random.normal)(random.split(key, 3)), 3, True),
    "multivariate": (lambda key: random.multivariate_normal(key, jnp.zeros(2), jnp.eye(2)), 2, True),
    "uniform": (lambda key: random.exponential(key, (2,)), 2, True),
    "a constant key": (lambda key: random.normal(random.key(5), (9,)) * random.normal(key), 1, True),
    "a key used twice": (lambda key: random.normal(key) - random.normal(key), 0, False),
    "one key by two ways": (
        lambda k: random.normal(random.split(k)[1]) - random.normal(random.fold_in(k, 1)),
        0,
        False,
    ),
    "a key in the result": (lambda key: (key, random.normal(key)), 0, False),
    "a branch": (lambda key: lax.cond(True, random.normal, random.uniform, key) - random.normal(key), 0, False),
    "a loop beside": (lambda k: random.gamma(random.split(k)[0], 2.0) * random.normal(random.split(k)[1]), 1, False),
}


@pytest.mark.parametrize("name", CASES)
def test_only_independent_draws_are_opened(name):
    fn, size, is_whole = CASES[name]
    draws = OpenDraws(fn)
    assert (draws.size, draws.is_whole) == (size, is_whole)


def test_the_normals_take_the_place_of_the_draws_in_order():
    first, second = OpenDraws(unpacked)(KEY, jnp.array([1.0, 2.0, 3.0]))
    assert (first.tolist(), second) == ([1, 2], 3)


def test_other_draws_follow_their_normal_and_keep_their_law():
    draws = OpenDraws(lambda key: (random.uniform(random.split(key)[0]), random.bits(random.split(key)[1]) % 7))
    normals = np.random.default_rng(0).normal(size=(20_000, 2)).astype(np.float32)
    uniform, remainder = jax.jit(jax.vmap(draws))(random.split(KEY, len(normals)), normals)
    np.testing.assert_allclose(uniform, stats.norm.cdf(normals[:, 0]), atol=2**-15)
    assert stats.chisquare(np.bincount(remainder)).pvalue > 1e-4
    assert np.unique(uniform).size > 19_900
