import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf.inference.if2.search import Perturbation
from jaxpf.inference.target import Target
from tests.inference.autoregression import BOUNDS, START, build, exact_log_z, maximum
from tests.two_states import KEY, assert_exact

Y = np.array([0.5, np.nan, 1.5, 1.0, np.nan])
SMALL = {
    "step_sd": 0.5,
    "cooling": 0.5**50,
    "num_particles": 4000,
    "num_starts": 30,
    "start_sd": 0,
    "num_replicates": 2,
}


def sums(p):
    """y is normal about a state that only `initial` sets, plus a parameter that every step reads."""
    return jaxpf.models.state_space(
        Y,
        initial=lambda key, u: p["pair"][0],
        transition=lambda noise, x, u: x,
        noise_shape=(),
        log_observation=lambda x, y, u: norm.logpdf(y, x + p["pair"][1]),
    )


ZEROS = {"pair": np.zeros(2), "unused": 3.0}


@pytest.fixture(scope="module")
def two_passes():
    return jaxpf.iterated_filter(KEY, sums, ZEROS, num_iterations=2, **SMALL)


def test_each_pass_is_the_kalman_filter_of_the_perturbed_parameters(two_passes):
    """Both are perturbed at the start, and only the second before each later observation, by half as much in pass 2."""
    mean, covariance, means, log_zs = np.zeros(2), np.zeros((2, 2)), [], []
    for sd in (0.5, 0.25):
        log_zs.append(0)
        for k, y in enumerate(Y[~np.isnan(Y)]):
            covariance = covariance + sd**2 * np.diag([k == 0, 1])
            error, variance, shared = y - mean.sum(), covariance.sum() + 1, covariance.sum(axis=1)
            mean, covariance = mean + shared * error / variance, covariance - np.outer(shared, shared) / variance
            log_zs[-1] += norm.logpdf(error, 0, variance**0.5)
        means.append(mean)
    assert_exact(two_passes.searches.trace["pair"], means, 0.005)
    assert_exact(two_passes.searches.trace_log_z, log_zs, 0.005)


def test_the_result_is_the_best_end_with_the_plain_models_likelihood(two_passes):
    ends = np.asarray(two_passes.searches.params["pair"])
    exact = np.nansum(norm.logpdf(Y, ends.sum(axis=1, keepdims=True)), axis=1)
    np.testing.assert_allclose(two_passes.searches.log_z, exact, atol=1e-5)
    np.testing.assert_allclose(two_passes.log_z, exact.max(), atol=1e-5)
    np.testing.assert_array_equal(two_passes.params["pair"], ends[np.argmax(two_passes.searches.log_z)])
    assert two_passes.initial_only == ("pair[0]",) and two_passes.params["unused"] == 3
    with pytest.warns(RuntimeWarning, match="does not read unused"):
        two_passes.check()


@pytest.mark.slow
def test_a_resumed_search_and_one_with_progress_are_the_unbroken_one(two_passes):
    ticks, run = [], lambda **options: jaxpf.iterated_filter(KEY, sums, ZEROS, **SMALL, **options)
    resumed, watched = (
        run(num_iterations=1, resume=run(num_iterations=1).state),
        run(num_iterations=2, progress=ticks.append),
    )
    np.testing.assert_array_equal(resumed.searches.params["pair"], watched.searches.params["pair"])
    np.testing.assert_allclose(watched.searches.trace["pair"], two_passes.searches.trace["pair"], atol=0.02)
    assert ticks == [1, 1]


def test_check_objects_to_a_lone_or_climbing_best_and_to_no_likelihood(two_passes):
    changed = lambda **fields: dataclasses.replace(
        two_passes, searches=two_passes.searches._replace(**fields), _unread=()
    )
    with pytest.warns(RuntimeWarning, match="Only one search reached 9"):
        changed(log_z=two_passes.searches.log_z.at[3].set(9)).check()
    with pytest.warns(RuntimeWarning, match="still climbing"):
        changed(trace_log_z=np.tile(np.arange(-22.0, -2), (30, 1))).check()
    with pytest.raises(ValueError, match="Every search ended where"):
        changed(log_z=np.full(30, -np.inf)).check()


@pytest.mark.slow
@pytest.mark.parametrize("noise_shape", [(), None])
def test_searches_from_given_starts_reach_the_kalman_maximum_and_fit_goes_on_from_it(noise_shape):
    model, starts = lambda p: build(p, noise_shape), pd.DataFrame({"rho": [0.1, 0.95, 0.5], "sd": [2.0, 0.2, 1.0]})
    options = {"step_sd": {"rho": 0.05, "sd": 0.03, "x0": 0.5}, "cooling": 0.3, "constraints": BOUNDS}
    result = jaxpf.iterated_filter(KEY, model, START, num_iterations=120, num_particles=2000, starts=starts, **options)
    result.check()
    assert result.initial_only == ("x0",) and result.searches.trace["rho"].shape == (3, 120)
    assert exact_log_z(**result.params) > -maximum().fun - 0.25
    assert abs(result.log_z - exact_log_z(**result.params)) < 5 * result.standard_error
    steps = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.03, 100)), "num_steps": 100, "num_particles": 1000}
    polished = jaxpf.fit(KEY, model, result.params, constraints=BOUNDS, **steps)
    assert exact_log_z(**polished.params) > -maximum().fun - 0.125


@pytest.mark.slow
def test_a_search_leaves_a_start_that_cannot_explain_the_data():
    """The other rows pull the mean up, until the last one is within reach."""
    y = np.array([1.5, 2.0, 1.8, 3.9])
    model = lambda mean: jaxpf.models.state_space(
        y,
        initial=lambda key, u: 0.0,
        transition=lambda key, x, u: x,
        log_observation=lambda x, y, u: jnp.where(abs(y - mean) < 2, norm.logpdf(y, mean), -jnp.inf),
    )
    result = jaxpf.iterated_filter(KEY, model, 0.0, step_sd=0.1, cooling=0.2, num_iterations=100, num_particles=500)
    assert result.searches.num_failures[0, 0] == 1 and result.searches.trace_log_z[0, 0] == -np.inf
    assert abs(result.params - y.mean()) < 0.125  # A quarter of a standard error.


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step_sd": {"pair": 0.1}}, "step_sd has no 'unused'"),
        ({"step_sd": -1}, "not negative"),
        ({"cooling": 2}, "cooling"),
        ({"starts": {"unused": [1, 2]}}, "starts holds 2 points, and num_starts is 30"),
        ({"starts": {"pair": [1, 2]}, "num_starts": 1}, "like initial, it must have"),
        ({"resume": 3}, "resume does not fit"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxpf.iterated_filter(KEY, sums, ZEROS, num_iterations=2, **SMALL | options)


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap(two_passes):
    run = lambda key: jaxpf.iterated_filter(key, sums, ZEROS, num_iterations=2, **SMALL).searches.trace["pair"]
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(KEY[None])[0], two_passes.searches.trace["pair"], atol=0.02)


def test_the_user_may_overrule_the_trace():
    """The roles are swapped: the first number is perturbed before each observation too, and the second is not."""
    target, free = Target.of(sums, None, ZEROS, num_particles=2)
    how, _ = Perturbation.of(target, free, 0.5, 0.5, None, "pair[1]", None)
    chex.assert_trees_all_equal(how.step_sd, tuple({"pair": jnp.array([0.5, sd]), "unused": 0.0} for sd in (0.5, 0)))
    for told, words in [
        (("x0", None), "not among the free parameters"),
        ((None, "pair"), "a row for each of 1 series"),
    ]:
        with pytest.raises(ValueError, match=words):
            Perturbation.of(target, free, 0.5, 0.5, None, *told)


@pytest.mark.slow
def test_per_series_keeps_each_row_to_its_own_series():
    """Only the last of six series has data, so it alone selects. Were the array shared, it would thin out them all."""
    y = np.r_[np.full(5, np.nan), 3.0][:, None]
    series = lambda p, k, y: dataclasses.replace(sums({"pair": jnp.r_[0, p["means"][k]]}), inputs=y)
    model = lambda p: jaxpf.models.panel(functools.partial(series, p), np.arange(6), y)
    options = {"step_sd": 1.0, "num_iterations": 1, "num_particles": 500, "per_series": "means", "resampler": "ssp"}
    swarm = jaxpf.iterated_filter(KEY, model, {"means": np.zeros(6)}, **options).state.swarm["means"][0]
    assert [np.unique(column).size == 500 for column in swarm.T] == [True] * 5 + [False]
