"""The filter with two particles, against sums over the paths of a two-state chain."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from tests.two_states import assert_exact, assert_unbiased, masses, model, paths, repeat, which_path


@pytest.mark.parametrize(
    ("noise_shape", "resampler", "ess_threshold", "runs"),
    [
        # Two particles are resampled at this threshold if their states differ, at some steps only.
        pytest.param(None, "multinomial", 0.79, 500_000, id="keys and a threshold"),
        # Noise this wide is drawn two steps at a time, so the last step is the first of a new block.
        # This scheme's one uniform is drawn ahead with the noise, and must be independent of it.
        pytest.param((512,), "systematic_partition", None, 150_000, id="normals across a refill"),
    ],
)
def test_z_means_and_traced_paths_are_unbiased(noise_shape, resampler, ess_threshold, runs):
    options = {"resampler": resampler, "ess_threshold": ess_threshold, "keep_means": lambda x: x, "keep_history": True}
    options |= {"keep_increments": True}

    def one(key):
        run = jaxpf.particle_filter(key, model(4, noise_shape), 2, **options)
        weights = jnp.exp(run.history.log_weights)
        slip = jnp.abs(run.means - (weights * run.history.particles).sum(axis=1)).max()
        return run.log_z, run.means[-1], slip, weights[-1] @ which_path(run.history.paths()), run.log_increments

    log_z, mean, slip, shares, increments = repeat(one, runs)
    assert_exact(np.exp(increments.cumsum(axis=1)), [masses(t).sum() for t in range(1, 5)], 0.0025)
    assert_unbiased(log_z, 1, masses(4).sum())
    assert_unbiased(log_z, mean, masses(4) @ paths(4)[:, -1])
    # The earlier steps' Ẑ is not returned, so their means are held to their definition.
    assert slip.max() < 1e-6
    assert_unbiased(log_z, shares, masses(4))
