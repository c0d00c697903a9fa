import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import models, online
from tests.models.drifting import KNOTS, PUSH, TIMES, Y, drifting, exact_log_z, law_of_y
from tests.two_states import KEY, assert_exact, repeat

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "case", [{}, slow({"noise_shape": None}), slow({"times": np.arange(5) / 2 + 0.1, "y": np.r_[Y[:2], np.nan, Y[3:]]})]
)
def test_z_is_that_of_the_literal_loop(case):
    model, truth = drifting(**case), exact_log_z(times=case.get("times", TIMES), y=case.get("y", Y))
    log_z = repeat(lambda key: jaxpf.particle_filter(key, model, 8).log_z, 20_000)
    assert model.num_steps == len(Y)
    assert_exact(np.exp(log_z - truth), 1, 0.005)


def test_simulations_have_the_exact_mean_and_covariance():
    model, (mean, covariance) = drifting(), law_of_y()
    errors = repeat(lambda key: models.simulate(key, model).observations, 40_000) - mean
    assert_exact(errors, 0, 0.01)
    assert_exact(errors[:, :, None] * errors[:, None], covariance, 0.01)


def counting(times, **options):
    """It counts its sub-steps, and their time since the last observation."""
    step = lambda noise, x, u, t, dt: {"steps": x["steps"] + 1, "elapsed": x["elapsed"] + dt, "clock": t + dt}
    initial = lambda key, u: {"steps": 0, "elapsed": 0, "clock": 0}
    log_observation = lambda x, y, u: -y * x["elapsed"]
    arguments = {"start": 0, "dt": 0.1, "initial": initial, "step": step, "log_observation": log_observation}
    return models.markov_process(times, np.ones(len(times)), **arguments | {"accumulators": "elapsed"} | options)


def test_forecasts_and_online_steps_reach_times_beyond_the_longest_gap():
    model = counting([0.1, 0.3])
    future = online.forecast(KEY, jaxpf.particle_filter(KEY, model, 2), model, [0.35, 1.05, 1.05]).particles
    np.testing.assert_array_equal(future["steps"][:, 0], [4, 11, 11])
    np.testing.assert_allclose(future["elapsed"][:, 0], [0.05, 0.7, 0.7], rtol=1e-5)
    state = online.step(online.init(KEY, model, 2, 1.0, time=0.5), model, 2.0, time=1.25)
    assert state.particles["steps"].tolist() == [13, 13]
    np.testing.assert_allclose([state.log_z, state.particles["clock"][0]], [-0.5 - 2 * 0.75, 1.25], rtol=1e-5)


def test_a_first_observation_at_the_start_takes_no_step():
    means = jaxpf.particle_filter(KEY, counting([0, 0.3, 0.6]), 2, keep_means=lambda x: x["steps"]).means
    np.testing.assert_allclose(means, [0, 3, 6])


@pytest.mark.slow
def test_online_steps_and_a_forecast_have_the_exact_law():
    model, (mean, covariance) = drifting(times=TIMES[:2], y=Y[:2]), law_of_y(times=np.r_[TIMES, 3.4])

    def run(key):
        state = online.init(key, model, 16, Y[0])
        for y, time in zip(Y[1:], TIMES[1:], strict=True):
            state = online.step(state, model, y, time=time)
        ahead = online.forecast(jax.random.fold_in(key, 1), state, model, [3.4])
        return state.log_z, jnp.exp(ahead.log_weights) @ ahead.observations[0]

    log_z, forecast = repeat(run, 20_000)
    truth = mean[-1] + covariance[-1, :-1] @ np.linalg.solve(covariance[:-1, :-1], Y - mean[:-1])
    assert_exact(np.exp(log_z - exact_log_z())[:, None] * np.c_[0 * forecast + 1, forecast], [1, truth], 0.01)


@pytest.mark.slow
def test_the_gradient_is_unbiased_and_a_twist_leaves_only_rounding():
    one = lambda key: jax.value_and_grad(lambda rate: jaxpf.particle_filter(key, drifting(rate), 8).log_z)(0.8)
    log_z, slope = repeat(one, 40_000)
    assert_exact(np.exp(log_z - exact_log_z()) * slope, (exact_log_z(0.801) - exact_log_z(0.799)) / 0.002, 0.005)
    twisted = jaxpf.particle_filter(KEY, jaxpf.twist(KEY, drifting()), 8)
    np.testing.assert_allclose(twisted.log_z, exact_log_z(), atol=1e-4)


def test_a_twist_takes_a_first_state_that_has_more_draws_than_components():
    assert jax.eval_shape(lambda: jaxpf.twist(KEY, drifting())).steering is not None


def test_covariates_may_be_a_data_frame():
    ours, plain = drifting(covariates=(KNOTS, pd.DataFrame({"push": PUSH}))), drifting()
    jax.tree.map(np.testing.assert_array_equal, ours.inputs, plain.inputs)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ({"start": 0.2}, "start is 0.2, after the first time"),
        ({"times": TIMES[::-1]}, "goes back from 2.0 to 1.3"),
        ({"y": Y[1:]}, "4 rows for 5 times"),
        ({"times": np.r_[TIMES[:-1], np.nan]}, "time of NaN"),
        ({"dt": pd.Timedelta("1D")}, "Choose a unit"),
        ({"times": pd.date_range("2020", periods=5)}, "starts at a number"),
        ({"interpolation": "cubic"}, "Choose .linear. or"),
        ({"interpolation": {"pull": "constant"}}, "'pull', which is not among"),
        ({"accumulators": {"total": 1}}, r"column 1. .* among \[0\]"),
        ({"times": np.r_[1:300, 400:20_000:100, 1e6], "y": np.zeros(496)}, "gap in times from 19900 to 1e.06"),
        ({"noise_shape": None, "step": lambda noise, x, u, t, dt: x | {"x": noise[1]}}, "without noise_shape"),
        ({"dt": 0}, "dt is 0"),
        ({"max_sub_steps": 3}, "one gap takes 4"),
        ({"accumulators": ["totals"]}, "'totals' is not among the state's keys"),
        ({"covariates": (KNOTS[1:], {"push": PUSH[1:]})}, "needed at -0.4"),
        ({"covariates": (KNOTS, {"push": np.r_[np.nan, PUSH[1:]]})}, "not finite at time -1"),
        ({"covariates": PUSH}, r"pair \(times, values\)"),
        ({"step": lambda noise, x, u, t, dt: {"x": x["x"]}}, "step turned a state"),
        ({"step": lambda noise, x, u, t, dt: x | {"x": jax.random.normal(noise)}}, "step draws from a key"),
    ],
)
def test_mistakes_are_named(case, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxpf.particle_filter(KEY, drifting(**case), 2)


def test_a_forecast_beyond_the_covariates_is_refused():
    state = jaxpf.FilterResult(0.0, {"x": jnp.zeros(2), "total": jnp.zeros(2)}, jnp.zeros(2), -1)
    with pytest.raises(ValueError, match="Extend them"):
        online.forecast(KEY, state, drifting(), [5.5])
