import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxpf
from jaxpf import models
from tests.models.drifting import TIMES, Y, drifting, exact_log_z
from tests.two_states import KEY, assert_exact, repeat

RNG = np.random.default_rng(1)
SERIES = [
    level + RNG.normal(size=size).cumsum() / 2 + RNG.normal(size=size) for level, size in [(1, 12), (-2, 5), (0, 9)]
]
START = {"sd": 0.8, "levels": np.array([0.5, -1.0, 0.0])}


def walks(p):
    """Random walks in noise of a shared size, each about a level of its own."""
    build = lambda y, level: models.state_space(
        y,
        initial=lambda key, u: 0.5 * jax.random.normal(key),
        transition=lambda noise, x, u: x + 0.5 * noise,
        noise_shape=(),
        log_observation=lambda x, y, u: norm.logpdf(y, level + x, p["sd"]),
        observation=lambda key, x, u: level + x + p["sd"] * jax.random.normal(key),
    )
    return models.panel(build, SERIES, p["levels"])


def exact_terms(sd, *levels):
    steps = lambda y: 1 + np.arange(len(y))
    covariance = lambda y: np.minimum.outer(steps(y), steps(y)) / 4 + sd**2 * np.eye(len(y))
    return np.array(
        [stats.multivariate_normal.logpdf(y - m, cov=covariance(y)) for y, m in zip(SERIES, levels, strict=True)]
    )


flat = lambda p: np.r_[p["sd"], p["levels"]]
exact_total = lambda x: exact_terms(*x).sum()
maximum = lambda: optimize.minimize(lambda x: -exact_total(x), flat(START))


def test_each_series_has_its_own_likelihood_and_z_is_their_product():
    model, truth = walks(START), exact_terms(*flat(START))
    runs = repeat(lambda key: jaxpf.particle_filter(key, model, 64, keep_increments=True), 4000)
    assert_exact(np.exp(runs.series_log_z - truth), 1, 0.02)
    assert_exact(np.exp(runs.log_z - truth.sum()), 1, 0.03)
    np.testing.assert_allclose(runs.log_increments.sum(axis=-1), runs.series_log_z, atol=1e-4)
    np.testing.assert_allclose(runs.log_increments[:, 1, 5:], 0, atol=1e-6)
    assert abs(np.corrcoef(runs.series_log_z.T)[0, 2]) < 4.5 / 4000**0.5


@pytest.mark.slow
def test_the_gradient_in_shared_and_own_parameters_is_unbiased():
    log_z, slopes = repeat(
        lambda key: jax.value_and_grad(lambda p: jaxpf.particle_filter(key, walks(p), 128).log_z)(START), 4000
    )
    weighted = np.exp(log_z - exact_total(flat(START)))[:, None] * np.c_[slopes["sd"], slopes["levels"]]
    assert_exact(weighted, optimize.approx_fprime(flat(START), exact_total), 0.2)


@pytest.mark.slow
def test_processes_with_their_own_times():
    times, y, rates = [TIMES, TIMES[:2] + 0.5], [Y, Y[:2]], np.array([0.8, 2.0])
    build = lambda most: models.panel(lambda *row: drifting(*row, max_sub_steps=most), rates, times, y)
    model, truth = build(4), list(map(exact_log_z, rates, times, y))
    assert_exact(
        np.exp(repeat(lambda key: jaxpf.particle_filter(key, model, 8).series_log_z, 20_000) - truth), 1, 0.005
    )
    with pytest.raises(ValueError, match="series 0"):
        jaxpf.particle_filter(KEY, build(3), 8).check()
    with pytest.raises(TypeError, match="Pass max_sub_steps"):
        jaxpf.particle_filter(KEY, build(None), 8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit", "twisted fit", "iterated_filter"])
def test_a_search_ends_within_a_fraction_of_a_standard_error_of_the_maximum(method):
    options, best = {"constraints": {"sd": "positive"}}, maximum()
    if method == "iterated_filter":
        options |= {"step_sd": 0.05, "cooling": 0.3, "num_iterations": 100, "num_particles": 2000}
        result = jaxpf.iterated_filter(KEY, walks, START, **options)
    else:
        options |= {"optimizer": optax.adam(optax.cosine_decay_schedule(0.1, 200)), "num_steps": 200}
        options |= {"twist": True, "num_particles": 16} if "twisted" in method else {"num_particles": 256}
        result = jaxpf.fit(KEY, walks, START, num_replicates=2, information_replicates=200, **options)
        errors, noise = flat(result.information.standard_errors), flat(result.information.monte_carlo_errors)
        hessian = optimize.approx_fprime(
            flat(result.params), lambda x: optimize.approx_fprime(x, exact_total, 1e-5), 1e-4
        )
        assert (abs(errors - np.linalg.inv(-hessian).diagonal() ** 0.5) < 4.5 * noise + 0.01 * errors).all()
    result.check()
    assert exact_total(flat(result.params)) > -best.fun - 0.125  # Half a standard error costs 1/8.


@pytest.mark.slow
def test_pmmh_has_the_exact_posterior_and_a_path_for_each_series():
    grid = np.linspace(0.05, 4, 400)
    density = np.exp([exact_terms(sd, *START["levels"]).sum() - sd for sd in grid])
    options = {"num_iterations": 5000, "num_particles": 32, "num_chains": 16, "keep_paths": True, "thin_paths": 100}
    result = jaxpf.pmmh(
        KEY, walks, lambda p: -p["sd"], START, constraints={"sd": "positive", "levels": "fixed"}, **options
    )
    result.check()
    assert_exact(result.samples["sd"].mean(axis=1), grid @ density / density.sum(), 0.005)
    assert result.paths.shape == (16, 45, 3, 12)


def tally(times, y, rain, knots=(0, 9), start=0):
    """Its whole-number state counts sub-steps, and log G is −y times that, less the covariate."""
    return models.markov_process(
        times,
        y,
        start=start,
        dt=0.5,
        initial=lambda key, u: 0,
        step=lambda key, x, u, t, dt: x + 1,
        log_observation=lambda x, y, u: -y * x - u,
        observation=lambda key, x, u: x,
        covariates=(np.array(knots), rain),
        max_sub_steps=4,
    )


def test_a_row_without_a_time_or_without_room_is_never_scored_or_simulated():
    times, y = [[1, 3], [1], [1], [1, 4]], [[1, 1], [1], [1, 1], [1, 1]]
    model = models.panel(tally, times, y, np.zeros((4, 2)))
    np.testing.assert_array_equal(jaxpf.particle_filter(KEY, model, 2).series_log_z, [-8, -2, np.nan, np.nan])
    np.testing.assert_array_equal(models.simulate(KEY, model).observations, [[2, 6], *[[2, np.nan]] * 3])


@pytest.mark.slow
def test_padded_covariates_on_shared_times_and_times_far_from_zero():
    model = models.panel(lambda *row: tally([1, 2], *row, knots=[0, 1, 2]), [[1, 1], [1]], [[0, 10, 20], [0, 30]])
    np.testing.assert_allclose(jaxpf.particle_filter(KEY, model, 2).series_log_z, [-36, -32])
    late = models.panel(lambda *row: tally(*row, knots=[4e6, 4e6 + 2], start=4e6), [[4e6 + 2]], [[1]], [[0, 0]])
    assert jaxpf.particle_filter(KEY, late, 2).log_z == -4


def test_a_search_warns_if_it_cannot_see_whose_each_row_is():
    build = lambda p: models.panel(lambda k: tally([1], [1.0], p["rain"][k]), np.arange(5))
    with (
        pytest.warns(RuntimeWarning, match=r"params\['rain'\] is searched as if"),
        pytest.raises(ValueError, match="resume"),
    ):
        jaxpf.iterated_filter(
            KEY, build, {"rain": np.ones((5, 2))}, step_sd=1, num_iterations=1, num_particles=2, resume=0
        )


def test_data_frames_keep_their_columns_by_name():
    frame = pd.DataFrame({"unit": [7, 7, 8], "b": [1, 2, 3], "a": pd.array([4, None, 6])})
    frames, lists = [frame[["b", "a"]][:2], frame[["a", "b"]][2:]], frame.groupby("unit")["b"].apply(list)
    named, plain = models.panel(lambda *rows: None, frames, lists).arrays
    np.testing.assert_array_equal(
        [named["b"], plain, named["a"]], [*[[[1, 2], [3, np.nan]]] * 2, [[4, np.nan], [6, np.nan]]]
    )


def test_a_series_is_a_model_and_other_methods_ask_for_one():
    model = walks(START)
    assert len(model) == 3 and [series.num_steps for series in model] == [12] * 3
    np.testing.assert_allclose(model[1].inputs, np.r_[SERIES[1], [np.nan] * 7], rtol=1e-6)
    with pytest.raises(TypeError, match=r"panel\[i\]"):
        jaxpf.smooth(KEY, model, 8, num_paths=2)


@pytest.mark.slow
def test_simulations_have_each_series_level():
    assert_exact(repeat(lambda key: models.simulate(key, walks(START)).observations[:, 0], 4000), START["levels"], 0.02)


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ((), "at least one"),
        (((np.zeros(2), np.ones(2)),), "is a tuple"),
        (([{"a": [1]}, {"b": [1]}],), "must have the same ones"),
        ((np.zeros((3, 4)), np.zeros(2)), "a row for each"),
        (([[1, np.inf], [2]],), r"\[0, 1\] is infinite"),
    ],
)
def test_arrays_that_are_no_panel_are_refused(arrays, words):
    with pytest.raises((ValueError, TypeError), match=words):
        models.panel(lambda *rows: None, *arrays)


@pytest.mark.slow
def test_padded_covariates_leave_the_gradient_finite():
    def log_z(slope):
        build = lambda y, u: models.state_space(
            y,
            covariates=u,
            initial=lambda key, u: slope * u,
            transition=lambda key, x, u: x + slope * u,
            log_observation=lambda x, y, u: -jnp.square(y - x) / 2,
        )
        return jaxpf.particle_filter(KEY, models.panel(build, [[1, 3], [2]], [[1, 1], [4]]), 2).log_z

    np.testing.assert_allclose(jax.grad(log_z)(0.0), 1 * 1 + 3 * 2 + 2 * 4, rtol=1e-5)
