"""Ẑ² times the single-run variance is unbiased for var Ẑ, so Ẑ² times one minus it is unbiased for Z²."""

import jaxpf
from tests.two_states import assert_unbiased, masses, model, repeat


def test_only_the_steps_that_resample_count_under_a_threshold():
    # A resampling that happens to move nothing goes uncounted. With five particles that is too rare to matter.
    runs = repeat(lambda key: jaxpf.log_z_variance(key, model(), 5, ess_threshold=0.75), 300_000)
    assert_unbiased(2 * runs.log_z, 1 - runs.variance, masses().sum() ** 2, precision=0.004)
    # Some runs must resample and some must not.
    assert 0.1 < (runs.num_eves == 5).mean() < 0.9
