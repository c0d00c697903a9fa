"""Sequential quasi-Monte Carlo is unbiased at any N, and far more precise at a large one."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxpf
from tests import short_walk

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "options",
    [
        {"ess_threshold": 0.9},
        pytest.param({"gradient": "score"}, marks=pytest.mark.slow),
        pytest.param({"gradient": "marginal", "resampler": "multinomial"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_z_its_derivative_and_paths_are_unbiased_with_three_particles(options):
    short_walk.assert_unbiased(short_walk.build, 400_000, 3, quasi=True, **options)


def test_the_variance_is_a_small_part_of_that_of_independent_draws():
    model, size = jaxpf.models.ou_box(2**-4), 1024
    log_z = jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, size, quasi=True).log_z, KEY, 200)
    ratio = np.exp(np.asarray(log_z, float) - jaxpf.exact.ou_box(2**-4).log_z)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio)
    # The plain filter's is about 11 / N. Independent draws at step 0 alone would give 3 / N.
    assert ratio.var() < 0.6 / size


@pytest.mark.slow
def test_a_state_of_several_components_in_float64(x64):
    matrices = {"transition_matrix": [[0.8, 0.3], [0, 0.7]], "observation_matrix": [[1, 0]], "initial_mean": [0, 0]}
    matrices |= {"transition_covariance": np.eye(2), "initial_covariance": np.eye(2), "observation_covariance": 1}
    y = np.random.default_rng(0).normal(size=20)
    model, exact = jaxpf.models.linear_gaussian(y, **matrices), jaxpf.exact.kalman_filter(y, **matrices)
    runs = lambda quasi: jaxpf.replicate(
        lambda key: jaxpf.particle_filter(key, model, 2000, quasi=quasi).log_z, KEY, 200
    )
    ratio, plain = (np.exp(runs(quasi) - exact.log_z) for quasi in (True, False))
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) and ratio.var() < plain.var() / 4


def test_what_cannot_work_is_refused():
    keyed = dataclasses.replace(short_walk.build(1.0), noise_shape=None)
    with pytest.raises(ValueError, match="quasi=True needs a model with noise_shape"):
        jaxpf.particle_filter(KEY, keyed, 4, quasi=True)
    with pytest.raises(ValueError, match="only one can be used"):
        jaxpf.pmmh(KEY, short_walk.build, abs, 1.0, num_iterations=9, num_particles=4, quasi=True, correlation=0.9)
