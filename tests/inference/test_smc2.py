"""SMC² as it is called: against quadrature, resumed, with N raised, and refused. Most tests share one filter."""

import itertools
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf.inference.smc2.prior_check import warn_of_other_law, with_steps
from jaxpf.inference.smc2.revisions import rows_to_keep
from tests.compiles import no_compilation
from tests.inference.level_evidence import assert_agree, assert_unbiased, draw_prior, quadrature, run
from tests.inference.level_posterior import SIMULATED

pytestmark = pytest.mark.unoptimised
SIZES = {"num_samples": 500, "num_particles": 32, "max_particles": 32}
# The jump in the last rows moves the posterior so far that it is tempered.
LEVEL = SIMULATED._replace(y=SIMULATED.y + np.r_[np.zeros(12), np.full(4, 5.0)])
TRUTH = quadrature(LEVEL)
first_rows = lambda count: LEVEL._replace(y=LEVEL.y[:count])


@pytest.fixture(scope="module")
def results():
    return [run(LEVEL, seed, **SIZES) for seed in range(12)]


def test_evidence_and_posterior_after_each_row_are_those_of_quadrature(results):
    assert_agree(results, TRUTH, precision=0.06)
    means = np.array([np.exp(x.log_weights) @ x.samples for x in results])
    assert_unbiased((means - TRUTH.means[-1]) / TRUTH.sds[-1], precision=0.04)


@pytest.mark.slow
def test_rows_far_out_in_the_priors_tail_are_tempered():
    level = SIMULATED._replace(y=5 * SIMULATED.y, initial_variance=100.0)
    assert_agree([run(level, seed, **SIZES) for seed in range(12)], quadrature(level), precision=0.15)


def test_a_result_describes_its_run(results):
    result = results[0]
    result.check()
    assert result.samples.shape == (500, 2) and jax.nn.logsumexp(result.log_weights) == pytest.approx(0, abs=1e-5)
    assert result.log_evidence[5] == pytest.approx(float(result.log_evidence[4]), abs=1e-5)  # That row is missing.
    moved = np.asarray(result.num_moves) > 0
    np.testing.assert_array_equal(moved, result.ess < 250)
    np.testing.assert_array_equal(moved, np.isfinite(result.acceptance_rate))
    assert moved.any() and (result.num_particles == 32).all()
    np.testing.assert_allclose(result.summary()[["mean", "sd"]].T, [result.means[-1], result.sds[-1]], rtol=1e-3)


def test_a_resumed_run_is_the_unbroken_one(results):
    counts = []
    result = run(first_rows(1), **SIZES, progress=counts.append)
    for count in (9, 9, 16):
        stored = pickle.loads(pickle.dumps(jax.device_get(result.state)))
        result = run(first_rows(count), **SIZES, resume=stored, progress=counts.append)
        np.testing.assert_allclose(result.log_evidence, results[0].log_evidence[:count], rtol=1e-6)
    np.testing.assert_array_equal(result.samples, results[0].samples)
    assert sum(counts) == 16


def test_another_key_or_data_set_needs_no_compile(results):
    other, key = LEVEL._replace(y=LEVEL.y[::-1]), jax.random.key(1)
    with no_compilation():
        result = run(other, key, **SIZES)
    assert result.log_evidence[0] != results[1].log_evidence[0]


def test_jaxs_checking_modes_apply_only_to_the_users_functions(results):
    level = LEVEL._replace(prior_scale=np.float32(LEVEL.prior_scale))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        result = run(level, **SIZES)
        with pytest.raises(ValueError, match="rank_promotion"):
            run(level, build=lambda theta: level.build((theta + jnp.zeros((1, 2)))[0]), **SIZES)
    np.testing.assert_allclose(result.log_evidence, results[0].log_evidence, rtol=1e-6)


def test_a_run_goes_on_only_with_its_own_rows_prior_and_filter(results):
    options, changed = SIZES | {"resume": results[0].state}, LEVEL.y.copy()
    changed[0] = 0
    with pytest.raises(ValueError, match="Row 0 has changed"):
        run(LEVEL._replace(y=changed), **options)
    with pytest.raises(ValueError, match="has 9 rows, and the run to resume has taken 16"):
        run(first_rows(9), **options)
    with pytest.raises(ValueError, match="The prior, or a fixed parameter, has changed"):
        run(LEVEL._replace(prior_scale=2 * LEVEL.prior_scale), **options)
    with pytest.raises(ValueError, match="quasi was False"):
        run(LEVEL, quasi=True, **options)
    with pytest.raises(TypeError, match="pass an earlier result of smc2"):
        run(LEVEL, **SIZES, resume=results[0].samples)


@pytest.mark.parametrize(("revised", "redone"), [(15, 1), (13, 4), (9, 8), (3, 16)])
def test_a_revised_row_costs_the_rows_from_about_there_and_gives_the_unbroken_run(results, revised, redone, tmp_path):
    level, counts = LEVEL._replace(y=LEVEL.y + (np.arange(16) == revised)), []
    jaxpf.save(path := tmp_path / "run.npz", results[0])
    result, unbroken = run(level, **SIZES, resume=jaxpf.load(path), progress=counts.append), run(level, **SIZES)
    assert sum(counts) == redone and result.log_evidence[revised] != results[0].log_evidence[revised]
    np.testing.assert_allclose(result.log_evidence, unbroken.log_evidence, rtol=1e-6)
    np.testing.assert_array_equal(result.samples, unbroken.samples)
    # What it keeps serves the next revision, and holds none of the old rows.
    np.testing.assert_array_equal(run(LEVEL, **SIZES, resume=result).samples, results[0].samples)


def test_a_revision_further_back_than_was_kept_starts_again_and_one_beside_another_prior_is_refused(results):
    level, bare = LEVEL._replace(y=LEVEL.y + (np.arange(16) == 14)), run(LEVEL, **SIZES, revisable=0)
    assert not bare.state.earlier
    with pytest.warns(RuntimeWarning, match="Row 14 of 16 has changed.*Raise revisable"):
        again = run(level, **SIZES, resume=bare, revisable=0)
    np.testing.assert_array_equal(again.samples, run(level, **SIZES).samples)
    with pytest.raises(ValueError, match="The prior, or a fixed parameter, has changed"):
        run(level._replace(prior_scale=2 * LEVEL.prior_scale), **SIZES, resume=results[0])


def test_the_rows_that_are_kept_are_few_near_every_revision_and_serve_a_longer_run():
    for count, revisable in itertools.product(range(2, 200), (1, 5, 32)):
        kept = rows_to_keep(count, revisable)
        assert len(kept) <= np.log2(revisable) + 2 and set(rows_to_keep(count + 1, revisable)) <= {*kept, count}
        for revised in range(max(1, count - revisable), count):
            assert count - max(k for k in [0, *kept] if k <= revised) < 4 * (count - revised)


@pytest.mark.slow
def test_latent_paths_have_the_posterior_moments(results):
    (means, sds), errors = LEVEL.moments(), []
    for seed, result in enumerate(results):
        params, paths = result.draw_paths(jax.random.key(seed), LEVEL.build, num_draws=300, num_particles=4096)
        scores = (np.c_[params, paths[:, [0, -1]]] - means) / sds
        errors.append(np.r_[scores.mean(axis=0), (scores**2).mean(axis=0) - 1])
    assert_unbiased(np.array(errors), precision=0.1)


def test_one_run_draws_latent_paths_of_its_own_rows(results):
    (means, sds), (_, paths) = LEVEL.moments(), results[0].draw_paths(jax.random.key(0), LEVEL.build, num_draws=200)
    # The paths share the run's parameter particles, so count only a quarter of them.
    assert abs(paths[:, -1].mean() - means[-1]) < 4 * sds[-1] / np.sqrt(50)
    with pytest.raises(ValueError, match="has 9 rows"):
        results[0].draw_paths(jax.random.key(0), first_rows(9).build)


@pytest.mark.slow
def test_n_is_raised_when_noise_stops_the_moves():
    counts = []
    result = run(LEVEL, **SIZES | {"num_particles": 4, "max_particles": 8}, min_acceptance=0.3, progress=counts.append)
    assert result.num_particles[0] == 4 and result.num_particles[-1] == 8 and sum(counts) == 16


@pytest.mark.slow
def test_runs_that_raise_n_are_unbiased():
    raised = [run(LEVEL, seed, **SIZES | {"num_particles": 4}, min_acceptance=0.3) for seed in range(12)]
    assert all(x.num_particles[0] == 4 and x.num_particles[-1] > 4 for x in raised)
    assert_agree(raised, TRUTH, precision=0.1)


def test_a_row_that_no_filter_survives_is_named(results):
    result = run(LEVEL._replace(y=np.r_[LEVEL.y[:7], 1e30, LEVEL.y[8:]]), **SIZES)
    np.testing.assert_allclose(result.log_evidence[:7], results[0].log_evidence[:7], rtol=1e-6)
    assert (result.log_evidence[7:] == -np.inf).all() and np.isnan(result.log_weights).all()
    assert result.failed_at == 7 and result.num_died == 500
    with pytest.raises(ValueError, match="had died by step 7"):
        result.check()
    np.testing.assert_array_equal(run(LEVEL, **SIZES, resume=result).samples, results[0].samples)


KEYED = lambda theta: jaxpf.FeynmanKac(lambda k, u: theta[0], lambda k, x, u: x, lambda _, x, u: x, np.zeros(3))
REFUSALS = [
    ({"build_model": lambda theta: jaxpf.models.panel(lambda y: LEVEL.build(theta), np.zeros((2, 3)))}, "Use pmmh"),
    ({"build_model": LEVEL.build(jnp.zeros(2))}, "build_model is a FeynmanKac"),
    ({"build_model": KEYED, "quasi": True}, "quasi=True needs a model with noise_shape"),
    ({"build_model": KEYED, "twist": True}, "A twist needs a model with noise_shape"),
    ({"draw_prior": None}, "needs draw_prior"),
    ({"draw_prior": lambda key: np.ones(2)}, "gave the same"),
    ({"log_prior": lambda theta: theta}, "must return a scalar"),
    ({"num_samples": 1}, "at least 2"),
    ({"max_particles": 8}, "at least 32"),
    ({"move_threshold": 2}, r"must lie in \[0, 1\]"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSALS)
def test_refusals(changes, message):
    functions = {"build_model": LEVEL.build, "log_prior": LEVEL.log_prior, "draw_prior": draw_prior(LEVEL)}
    with pytest.raises((TypeError, ValueError), match=message):
        jaxpf.smc2(jax.random.key(0), **functions | SIZES | changes)


def test_n_cannot_be_asked_to_grow_under_jit():
    with pytest.raises(TypeError, match="cannot work under jit"):
        jax.jit(lambda key: run(LEVEL, key, **SIZES | {"max_particles": 64}))(jax.random.key(0))


@pytest.mark.slow
def test_a_forecast_has_the_posterior_predictive_law(results):
    errors = []
    for seed, result in enumerate(results):
        forecast = result.forecast(jax.random.key(seed), LEVEL.build, 2, num_draws=4000)
        forecast.check()
        z = (forecast.observations[0] - TRUTH.next_mean) / TRUTH.next_variance**0.5
        errors.append([z.mean(), (z**2).mean() - 1])
    assert_unbiased(np.array(errors), precision=0.02)
    with pytest.raises(ValueError, match="has 9 rows"):
        result.forecast(jax.random.key(0), first_rows(9).build, 2)


def test_a_run_that_is_stopped_while_n_is_raised_shows_its_rows_but_no_samples(results, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxpf.inference.smc2.sampler.advance", stop)
    with pytest.raises(jaxpf.Interrupted) as stopped:
        run(LEVEL, **SIZES | dict.fromkeys(["num_particles", "max_particles"], 64), resume=results[0])
    np.testing.assert_array_equal(stopped.value.result.log_evidence, results[0].log_evidence[:-1])
    assert np.isnan(stopped.value.result.log_weights).all()


PRIORS = {
    "normal": (stats.norm(), stats.norm(0, 2)),
    "uniform": (stats.uniform(), stats.beta(2, 4)),
    "Cauchy": (stats.cauchy(), stats.cauchy(2)),
    "the log of a gamma, without its Jacobian": (stats.loggamma(2), stats.loggamma(1)),
}


@pytest.mark.parametrize(("law", "other"), PRIORS.values(), ids=PRIORS)
def test_draws_of_another_law_than_the_prior_are_told_from_its_own(law, other, recwarn):
    def judge(drawn, seed):
        points = with_steps(
            np.c_[stats.norm.rvs(size=2000, random_state=99 + seed), drawn.rvs(2000, random_state=seed)]
        )
        warn_of_other_law(points, stats.norm.logpdf(points[..., 0]) + law.logpdf(points[..., 1]), ["a", "b"])

    for seed in range(100):
        judge(law, seed)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="does not draw b from"):
        judge(other, 0)


@pytest.mark.slow
def test_a_call_with_such_draws_warns(results):
    with pytest.warns(RuntimeWarning, match=r"draw_prior does not draw .*\[\d\] from the law"):
        wrong = draw_prior(LEVEL._replace(prior_scale=4 * LEVEL.prior_scale))
        jaxpf.smc2(jax.random.key(0), LEVEL.build, LEVEL.log_prior, wrong, **SIZES)


class Trend(NamedTuple):
    level: float
    drift: float


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_saved_run_with_a_state_of_the_users_class_takes_a_revision_and_rows_that_make_a_gap_long(tmp_path):
    def call(y, resume=None):
        return jaxpf.smc2(jax.random.key(0), build(y), lambda p: -(p**2) / 2, jax.random.normal, resume=resume, **SIZES)

    build = lambda y: (
        lambda p: jaxpf.models.markov_process(
            300 + np.arange(len(y)),
            y,
            start=0,
            dt=1,
            noise_shape=(),
            initial=lambda key, u: Trend(0.0, p / 300),
            step=lambda z, x, u, t, dt: Trend(x.level + x.drift + 0.02 * z, x.drift),
            log_observation=lambda x, y, u: -((y - x.level) ** 2) / 2,
        )
    )
    y = np.linspace(0, 1, 12)
    call(y, call(y[:1])).check()
    jaxpf.save(path := tmp_path / "run.npz", call(y + (np.arange(12) == 10)))
    np.testing.assert_allclose(call(y, jaxpf.load(path)).log_evidence, call(y).log_evidence, rtol=1e-5)
    jaxpf.load(path).forecast(jax.random.key(0), build(y), [320.0], num_draws=2).check()
    with pytest.raises(ValueError, match="Row 10 of this model"):
        jaxpf.load(path).draw_paths(jax.random.key(0), build(y), num_draws=2)
