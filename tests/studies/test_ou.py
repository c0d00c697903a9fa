import jax
import numpy as np
import pytest

import jaxpf
from jaxpf.studies.ou import Estimates, OUCell, OUFilter, errors, key_for, root_mean_square


@pytest.mark.slow
def test_it_is_the_ordinary_filter_with_paths_traced_back(x64):
    key, cell = jax.random.key(1), OUCell("systematic_partition", 16, -3, 0.7)
    model = jaxpf.models.ou_box(2**-3, weight_endpoint=True)
    run = jaxpf.particle_filter(key, model, 16, ess_threshold=0.7, keep_history=True)
    paths, weights = np.asarray(run.history.paths()), np.exp(run.log_weights)
    assert cell.num_steps == model.num_steps
    expected = run.log_z, weights @ paths[:, -1], weights @ paths[:, 0]
    np.testing.assert_allclose(jax.jit(OUFilter.__call__)(OUFilter.of(cell), key), expected, rtol=1e-9)


def test_step_sizes_and_thresholds_share_a_program():
    traces = []
    count = jax.jit(lambda run: traces.append(run))
    for log2_dt, threshold in [(0, 0.0), (-4, 0.5), (-12, 1 - 2**-9)]:
        count(OUFilter.of(OUCell("ssp", 8, log2_dt, threshold)))
    assert len(traces) == 1


def test_errors_are_those_of_the_unbiased_estimators():
    truth = jaxpf.exact.ou_box(1, weight_endpoint=True)
    last, first = truth.mean_last, truth.mean_first
    # Ẑ/Z is 1/2 and 2. The last means make both unbiased estimates exact; the first miss by 3 and 4.
    estimates = Estimates(
        truth.log_z + np.log([0.5, 2]), np.array([2 * last, last / 2]), np.array([2 * (first + 3), (first - 4) / 2])
    )
    found = errors(OUCell("ssp", 8, 0), estimates)
    assert found["rmse_z"] == pytest.approx(np.sqrt(1.25 / 2))
    assert found["rmse_filter"] == pytest.approx(0, abs=1e-12)
    assert found["rmse_smooth"] == pytest.approx(np.sqrt(25 / 2))
    assert (found["replicates"], found["mean_z"], found["mean_z_se"]) == pytest.approx((2, 1.25, 0.75))


def test_the_standard_error_is_the_spread_of_repeats():
    repeats = 2000
    roots, standard_errors = np.array([*map(root_mean_square, np.random.default_rng(0).normal(size=(repeats, 500)))]).T
    assert standard_errors.mean() == pytest.approx(roots.std(), rel=4 / np.sqrt(2 * repeats))


def test_no_error_has_no_standard_error():
    assert root_mean_square(np.zeros(3)) == (0, 0)


def test_each_seed_and_cell_has_its_own_key():
    cells = [OUCell("ssp", 8, 0), OUCell("ssp", 8, 0, 0.0), OUCell("ssp", 8, -1), OUCell("ssp", 9, 0)]
    keys = {jax.random.key_data(key_for(seed, cell.name)).tobytes() for seed in (0, 1) for cell in cells}
    assert len(keys) == 8
