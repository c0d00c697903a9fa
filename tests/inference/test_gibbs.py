import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxpf
from tests.inference.level_posterior import SIMULATED, Level, nile

KEY = jax.random.key(0)


def sabotaged(level, ceiling, key, theta, path):
    """The right update, but NaN where the first parameter exceeds `ceiling`."""
    theta = level.update(key, theta, path)
    return jnp.where(theta[0] > ceiling, jnp.nan, theta)


def run(level=SIMULATED, initial=(0, 0), ceiling=np.inf, **options):
    """Calls that differ only in their lengths, `initial` or `ceiling` share a compiled program."""
    options = {"num_particles": 4, "num_chains": 16, "keep_paths": True} | options
    functions = Partial(Level.build, level), Partial(sabotaged, level, ceiling)
    return jaxpf.particle_gibbs(KEY, *functions, jnp.array(initial, float), **options)


def test_samples_the_exact_posterior():
    result = run(num_iterations=4000)
    assert result.samples.shape == (16, 3600, 2)
    SIMULATED.assert_sampled_by(result, precision=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "backward"), [("multinomial", True), ("killing", False)])
def test_other_kernels_sample_the_exact_posterior(name, backward):
    result = run(num_iterations=12_000, num_particles=4 if backward else 12, resampler=name, backward_sampling=backward)
    SIMULATED.assert_sampled_by(result, precision=0.02)


@pytest.mark.slow
def test_samples_the_exact_posterior_for_the_nile(shared):
    level = nile(shared("data/nile.csv"))
    level.assert_sampled_by(run(level, (9, 7), num_iterations=5000, num_particles=8), precision=0.05)


def test_update_rate_counts_the_changes_of_each_state():
    result = run(num_iterations=50, burn_in=0)
    changes = (np.diff(result.paths, axis=1) != 0).sum(axis=1)
    # The first iteration's change is from a path that is not stored.
    assert set(np.round(50 * result.update_rate - changes).ravel().tolist()) == {0, 1}


def test_progress_and_resume_change_no_draw():
    whole, calls = run(num_iterations=250, burn_in=0), []
    start = run(num_iterations=130, burn_in=0, progress=calls.append)
    rest = run(num_iterations=120, resume=start.state)
    assert sum(calls) == 130 and len(calls) > 1
    np.testing.assert_array_equal(np.concatenate([start.samples, rest.samples], axis=1), whole.samples)
    np.testing.assert_array_equal(np.concatenate([start.paths, rest.paths], axis=1), whole.paths)
    np.testing.assert_array_equal(rest.update_rate, whole.update_rate)


def test_a_start_where_the_filter_fails_is_reported():
    with pytest.warns(RuntimeWarning, match="started and stayed where the filter fails"):
        result = run(initial=(np.nan, 0), num_iterations=10)
    with pytest.raises(ValueError, match="Choose another initial value"):
        result.check()


def test_a_failed_iteration_keeps_its_path_and_is_reported():
    result = run(ceiling=0.0, num_iterations=50, burn_in=0)
    failed = np.isnan(result.samples[..., 0])
    assert 0 < failed.mean() < 1
    assert (np.diff(result.paths, axis=1)[failed[:, 1:]] == 0).all()
    with pytest.raises(ValueError, match=f"failed in {failed.sum()} iterations.*NaN or \\+inf at step 0"):
        result.check()


def shapes(update, initial, **options):
    build = lambda params: SIMULATED.build(params["scale"] * jnp.ones(2))
    options = {"num_iterations": 20, "num_particles": 4} | options
    return jax.eval_shape(lambda key: jaxpf.particle_gibbs(key, build, update, initial, **options), KEY)


def test_traces_whole_and_parameters_take_the_types_of_their_update():
    update = lambda key, params, path: {"scale": path.std(), "regime": 1 - params["regime"]}
    result = shapes(update, {"scale": 1, "regime": 0})
    assert (result.samples["scale"].dtype, result.samples["regime"].dtype) == (jnp.float32, jnp.int32)
    assert result.samples["scale"].shape == (1, 18)
    assert result.paths is None


def test_mistakes_name_their_fix():
    keep, initial = lambda key, params, path: params, {"scale": 1.0}
    with pytest.raises(ValueError, match="it must return a pytree like initial"):
        shapes(lambda key, params, path: {"scale": path}, initial)
    with pytest.raises(TypeError, match=r"\(key, params, path\) -> params"):
        shapes(None, initial)
    with pytest.raises(ValueError, match="no conditional form"):
        shapes(keep, initial, resampler="ssp")
    with pytest.raises(ValueError, match="resume does not fit"):
        shapes(keep, initial, resume="state")
