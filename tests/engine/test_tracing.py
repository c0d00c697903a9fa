"""Mistakes that show while a model is traced."""

import jax
import jax.numpy as jnp
import pytest
from jax.tree_util import Partial

import jaxpf

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def trace(initial, transition, noise_shape=None):
    model = jaxpf.FeynmanKac(initial, transition, lambda *_: 0.0, jnp.zeros(2), noise_shape)
    return jax.eval_shape(lambda key: jaxpf.particle_filter(key, model, 2).particles, jax.random.key(0))


def test_the_wrong_kind_of_noise_is_named():
    with pytest.raises(TypeError, match=r"draws from a key, but with noise_shape=\(\)"):
        trace(lambda key, u: 0.0, lambda key, x, u: x + jax.random.normal(key), ())
    with pytest.raises(TypeError, match="without noise_shape it is given a PRNG key"):
        trace(lambda key, u: jnp.zeros(2), lambda noise, x, u: x + 0.5 * noise[0])
    with pytest.raises(TypeError, match="incompatible shapes"):
        trace(lambda key, u: jnp.zeros(2), lambda noise, x, u: x + jnp.ones(3), ())


def lose_some(key, x, u):
    return x - jax.random.binomial(key, x, 1e-8)


@pytest.mark.parametrize(
    "initial",
    [
        lambda key, u: 48_945_000,
        lambda key, u: jnp.int32(48_945_000),
        lambda key, u: jax.random.poisson(key, 4.9e7),
        Partial(lambda size, key, u: size, 48_945_000),
    ],
)
def test_a_large_count_that_becomes_real_gets_a_warning(initial):
    with pytest.warns(RuntimeWarning, match=r"rounds any count above 16,777,216.*astype\(int\).*float64"):
        trace(initial, lose_some)


def test_small_counts_whole_counts_and_float64_do_not():
    assert trace(lambda key, u: jax.random.poisson(key, 1000), lose_some).dtype == jnp.float32
    assert trace(lambda key, u: 48_945_000, lambda key, x, u: x - 1).dtype == jnp.int32
    with jax.enable_x64(True):
        assert trace(lambda key, u: 48_945_000, lose_some).dtype == jnp.float64
