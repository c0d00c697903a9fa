import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.randomness.noise import Stream
from jaxpf.resampling._systematic import SYSTEMATIC_PARTITION
from jaxpf.resampling.few import Pairwise
from jaxpf.resampling.protocol import Draws
from jaxpf.resampling.weights import weigh

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize("size", [5, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 16))])
def test_comparing_pairs_gives_what_the_scheme_gives(size):
    rng, count = np.random.default_rng(0), 5000
    logs = rng.normal(size=(count, size)) * rng.choice([0, 1e-3, 0.3, 3, 50], (count, 1))
    logs[:, 1:][rng.random((count, size - 1)) < 0.1] = -np.inf
    particles = {"real": jnp.arange(2.0 * size).reshape(size, 2).at[-1, 0].set(jnp.nan), "whole": jnp.arange(size)}

    def both(key, logs, due):
        draws = Draws.of(Stream.start(key), jnp.float32)
        return [way.select(draws, weigh(logs), particles, due) for way in (Pairwise(), SYSTEMATIC_PARTITION)]

    found, wanted = jax.jit(jax.vmap(both))(jax.random.split(jax.random.key(0), count), logs, rng.random(count) < 0.9)
    assert size == 1 or (wanted.ancestors != np.arange(size)).any(axis=1).mean() > 0.2
    jax.tree.map(np.testing.assert_array_equal, found, wanted)
