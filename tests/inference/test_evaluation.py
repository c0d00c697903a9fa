import numpy as np
import pytest
from scipy.special import logsumexp

import jaxpf
from tests import two_states

of = lambda replicates: jaxpf.LogLikelihood.of(np.float32(replicates))


def test_each_series_is_averaged_alone_and_the_error_is_the_jackknifes():
    log_z = np.float32(np.random.default_rng(0).normal(-3000, [0.3, 1.5], (7, 2))).astype(float)
    without = np.array([logsumexp(np.delete(log_z, k, 0), 0) for k in range(7)])
    result = of(log_z)
    np.testing.assert_allclose(result.series_log_z, logsumexp(log_z, 0) - np.log(7), atol=1e-3)
    np.testing.assert_allclose(result.log_z, result.series_log_z.sum())
    np.testing.assert_allclose(result.standard_error, (6 * without.var(0).sum()) ** 0.5, rtol=1e-4)


def test_the_estimate_is_unbiased_for_z_and_its_error_is_its_spread():
    runs = two_states.repeat(lambda key: jaxpf.log_likelihood(key, two_states.model(), 4, num_replicates=40), 2000, 10)
    two_states.assert_unbiased(runs.log_z, np.ones(2000), two_states.masses().sum())
    two_states.assert_exact((runs.log_z - runs.log_z.mean()) ** 2 - runs.standard_error**2, 0, 0.05 * runs.log_z.var())


def test_check_objects_to_noisy_dead_and_undefined_filters():
    with pytest.warns(RuntimeWarning, match="standard deviation of 5"):
        of([-5, 0, 5]).check()
    with pytest.warns(RuntimeWarning, match="Some filters died"):
        of([-np.inf, 0, 0]).check()
    with pytest.raises(ValueError, match="every filter died"):
        of([-np.inf] * 3).check()
    with pytest.raises(ValueError, match="NaN"):
        of([np.nan, 0, 0]).check()
