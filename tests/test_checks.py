"""`check()` objects to results that are useless although no weight failed, and passes sound ones."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import models, online

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEY = jax.random.key(0)
SIZES = {"num_particles": 2, "resampler": "multinomial"}


def sinking(start):
    """Its state is NaN from two steps after it falls below zero, where no observation shows it."""
    return models.state_space(
        [0.0, np.nan, np.nan],
        initial=lambda key, u: start,
        transition=lambda key, x, u: jnp.sqrt(x) - 1,
        log_observation=lambda x, y, u: 0.0,
    )


@pytest.mark.slow
def test_nan_states_in_trailing_missing_rows():
    run = lambda start: jaxpf.particle_filter(KEY, sinking(start), keep_means=lambda x: x, **SIZES)
    run(9.0).check()
    with pytest.raises(ValueError, match="means are NaN"):
        run(0.5).check()
    with pytest.warns(RuntimeWarning, match="states that have weight are NaN"):
        dataclasses.replace(run(0.5), means=None).check()
    with pytest.raises(ValueError, match="means are NaN"):
        online.run(KEY, sinking(0.5), keep_means=lambda x: x, **SIZES)[0].check()
    with pytest.warns(RuntimeWarning, match="states drawn are NaN"):
        jaxpf.smooth(KEY, sinking(0.5), num_paths=1, method="genealogy", **SIZES).check()


def test_nothing_looks_plausible_after_a_failure():
    model = models.local_level(
        [0, 1e30, 0], observation_variance=1, level_variance=1, initial_mean=0, initial_variance=1
    )
    result = jaxpf.particle_filter(KEY, model, 1000, resampler="multinomial", keep_ess=True, keep_means=lambda x: x)
    assert np.isnan([result.ess, result.means]).tolist() == [[False, True, True]] * 2
    assert np.isnan(jaxpf.log_z_variance(KEY, model, 10).variance)


def test_a_forecast_is_checked():
    state = lambda x, log_weights: jaxpf.FilterResult(0.0, jnp.array(x), jnp.array(log_weights), -1)
    ahead = lambda *arguments: online.forecast(KEY, state(*arguments), sinking(9.0), 2)
    ahead([9.0, 0.5], [0, -np.inf]).check()
    with pytest.warns(RuntimeWarning, match="states that have weight are NaN"):
        ahead([9.0, 0.5], np.log([0.5, 0.5])).check()
    with pytest.raises(ValueError, match="filter had failed"):
        ahead([9.0, 9.0], [np.nan, np.nan]).check()


@pytest.mark.parametrize("looks_ahead", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_dead_particle_counts_for_nothing_under_a_threshold(looks_ahead):
    """Half the particles start below zero and die. Moved again they are NaN, while the rest stay at 1."""
    model = models.state_space(
        np.zeros(4),
        initial=lambda key, u: jnp.sign(jax.random.normal(key)),
        transition=lambda key, x, u: jnp.sqrt(x),
        log_observation=lambda x, y, u: jnp.where(x < 0, -jnp.inf, -x),
    )
    model = models.auxiliary(model, log_look_ahead=lambda x, y, u: jnp.where(x < 0, 0, x)) if looks_ahead else model
    options = {"resampler": "multinomial", "ess_threshold": 0.1, "keep_means": lambda x: x}
    results = [jaxpf.particle_filter(KEY, model, 16, **options)] + [
        online.run(KEY, model, 16, **options)[0]
    ] * looks_ahead
    for result in results:
        result.check()
        share = np.mean(result.particles == 1)
        assert 0.1 < share < 1 and result.log_z == pytest.approx(np.log(share) - 4, rel=1e-5)
        np.testing.assert_allclose(result.means, 1, rtol=1e-5)


def test_a_variance_from_one_family_says_nothing():
    result = jaxpf.VarianceResult(jnp.zeros(2), jnp.ones(2), jnp.array([1, 5]), jnp.full(2, -1))
    result.check()
    with pytest.warns(RuntimeWarning, match="descend from one"):
        dataclasses.replace(result, num_eves=jnp.ones(2, int)).check()


def test_standard_errors_that_are_mostly_noise():
    result = jaxpf.Information(jnp.eye(1), jnp.eye(1), {"a": jnp.ones(())}, {"a": jnp.array(0.1)}, jnp.array(50.0))
    result.check()
    with pytest.warns(RuntimeWarning, match="Monte Carlo error of 80%"):
        dataclasses.replace(result, monte_carlo_errors={"a": jnp.array(0.8)}).check()


@pytest.mark.slow
def test_gibbs_passes_after_a_late_first_path_and_objects_to_a_frozen_one():
    model = jaxpf.FeynmanKac(
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda key, x, u: jax.random.normal(key),
        log_potential=lambda _, x, u: jnp.where(x > u, 0, -jnp.inf),
        inputs=jnp.array([-9, -9, 0.5]),
    )
    options = {"num_iterations": 250, "num_chains": 16, "backward_sampling": False} | SIZES
    run = lambda burn_in: jaxpf.particle_gibbs(
        KEY, lambda p: model, lambda key, p, x: p, 0.0, burn_in=burn_in, **options
    )
    with pytest.warns(RuntimeWarning, match="started where the filter fails"):
        late, early = run(50), run(0)
    late.check()
    with pytest.raises(ValueError, match="started where the filter fails"):
        early.check()
    with pytest.warns(RuntimeWarning, match="path hardly moves: at 67% of the steps"):
        dataclasses.replace(late, update_rate=jnp.array([[0, 0.001, 0.5]])).check()
    with pytest.raises(ValueError, match="parameters are NaN"):
        dataclasses.replace(late, samples=late.samples * np.nan).check()
