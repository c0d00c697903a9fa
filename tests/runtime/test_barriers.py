import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.runtime.internal import stored, vectorised
from jaxpf.runtime.reductions import largest, total


@pytest.mark.parametrize("barrier", [stored, vectorised])
def test_a_barrier_changes_no_bit_and_no_derivative(barrier):
    odd = np.array([-0.0, np.nan, -np.inf, 1e-42, 1, -3], np.float32)
    values = [odd, odd.astype(np.float16), np.arange(-3, 3, dtype=np.int8), odd > 0, np.float32(-0.0)]
    for before, after in zip(values, jax.jit(barrier)(values), strict=True):
        assert np.asarray(after).tobytes() == before.tobytes()
    squares = jax.jit(jax.vmap(jax.grad(lambda x: barrier(x**2).sum())))
    np.testing.assert_array_equal(squares(jnp.ones((3, 8))), np.full((3, 8), 2))


@pytest.mark.unoptimised
def test_reductions_in_stages_take_every_term_once():
    terms = [np.random.default_rng(size).permutation(size) for size in (1, 8, 9, 16, 23, 100, 257, 4099)]
    found = jax.jit(lambda terms: [(total(x), largest(x)) for x in terms])(terms)
    assert jax.device_get(found) == [(x.sum(), x.max()) for x in terms]
