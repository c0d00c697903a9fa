import jax
import numpy as np
import pytest

import jaxpf
from tests.models.cases import BLURRED, assert_mean, build, data, matrices

KEY = jax.random.key(0)


def replicates(form, y, num_particles, num_runs, **options):
    model = build(form, BLURRED, y)
    runs = jaxpf.replicate(lambda key: jaxpf.log_z_variance(key, model, num_particles, **options), KEY, num_runs)
    return runs, np.exp(np.float64(runs.log_z) - jaxpf.exact.kalman_filter(y, **matrices(BLURRED)).log_z)


@pytest.mark.slow
def test_unbiased_with_few_particles():
    # With N = 5, one generation too many or too few would be an error of a quarter.
    runs, ratios = replicates("bootstrap", data(BLURRED, 4, missing=(2,)), 5, 50_000)
    assert_mean(ratios**2 * runs.variance - (ratios - 1) ** 2, 0)
    assert runs.num_eves.min() == 1 and runs.num_eves.max() <= 5
    np.testing.assert_allclose(runs.variance[runs.num_eves == 1], 1, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "ess_threshold"), [("bootstrap", 0.5), ("auxiliary", None)])
def test_it_is_the_variance_of_log_z_over_replicates(form, ess_threshold):
    runs, _ = replicates(form, data(BLURRED), 1000, 1500, ess_threshold=ess_threshold)
    assert_mean(runs.variance - (runs.log_z - runs.log_z.mean()) ** 2, 0)


@pytest.mark.slow
def test_failure_is_a_value():
    result = jaxpf.log_z_variance(KEY, build("bootstrap", BLURRED, [0, 1e30, 0]), 10)
    assert result.failed_at == 1 and np.isnan(result.variance)
    with pytest.raises(ValueError, match="step 1"):
        result.check()


def test_other_schemes_and_a_single_particle_are_refused():
    model = build("bootstrap", BLURRED, data(BLURRED))
    for resampler in [*set(jaxpf.resampling.SCHEMES) - {"multinomial"}, lambda key, log_weights: None]:
        with pytest.raises(ValueError, match="valid only"):
            jaxpf.log_z_variance(KEY, model, 10, resampler=resampler)
    with pytest.raises(ValueError, match="at least 2"):
        jaxpf.log_z_variance(KEY, model, 1)
