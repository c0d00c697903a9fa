"""What is compiled, and how often. These count programs and their operations, and need no clock."""

import dataclasses

import chex
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy.stats import multivariate_normal

import jaxpf
from jaxpf import model as models
from jaxpf.distributions import poisson
from jaxpf.engine.origin import origin_of
from tests.compiles import no_compilation, no_large_compilation

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
Y = np.random.default_rng(0).normal(size=40)
KEEP = {"keep_ess": True, "keep_increments": True, "keep_means": lambda x: x}


def walk(y, level=0.0, sd=0.5):
    return jaxpf.models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, x, u: 0.9 * x + sd * noise,
        log_observation=lambda x, y, u: norm.logpdf(y, level + x),
        noise_shape=(),
    )


def arrive(rate, noise, x, u, t, dt):
    return {"new": x["new"] + poisson(noise, rate * dt), "drift": x["drift"] + rate * dt}


def arrivals(y, rate=2.0, noise_shape=()):
    """The accumulator does not start at zero, so a reset at the origin would show."""
    return jaxpf.models.markov_process(
        1.0 + np.arange(len(y)),
        y,
        start=0,
        dt=0.5,
        initial=lambda key, u: {"new": 3, "drift": jax.random.normal(key)},
        step=Partial(arrive, jnp.asarray(rate)),
        noise_shape=noise_shape,
        accumulators=["new"],
        log_observation=lambda x, y, u: norm.logpdf(y, x["new"] + 0.1 * x["drift"], 3),
    )


def opaque(model):
    """The same model, whose `initial` hides that it is a move."""
    return dataclasses.replace(model, initial=lambda key, u: model.initial(key, u))


@pytest.mark.parametrize("build", [pytest.param(walk, marks=pytest.mark.slow), arrivals])
def test_a_key_gives_the_same_filter_however_the_rows_are_padded(build, monkeypatch):
    run = lambda count: jaxpf.particle_filter(KEY, build(Y[:count]), 16, **KEEP)
    short = run(9)
    with no_large_compilation():
        longer, one = run(40), run(1)
    assert short.ess.shape == (9,)
    chex.assert_trees_all_equal(short.ess, longer.ess[:9])
    np.testing.assert_allclose([short.log_z, one.log_z], np.asarray(longer.log_increments).cumsum()[[8, 0]], rtol=1e-6)
    chex.assert_trees_all_close(short, jax.jit(run, static_argnums=0)(9), atol=1e-5)
    monkeypatch.setattr(models, "LEAST_ROOM", 1)
    chex.assert_trees_all_equal(short, run(9))


def test_padding_cannot_make_a_filter_fail():
    """Each further step would meet the last row again, and leave the bounds."""
    count = jaxpf.FeynmanKac(lambda key, u: 0.0, lambda key, x, u: x + 1, lambda _, x, u: jnp.log(x < 3), Y[:3])
    run = jaxpf.particle_filter(KEY, count, 2)
    assert (run.log_z, run.failed_at, run.particles[0]) == (0, -1, 2)


@pytest.mark.slow
def test_other_lengths_and_numbers_need_no_new_filter_in_the_methods():
    def run(count, sd):
        build = lambda level: walk(jnp.asarray(Y)[:count], sd * level, sd)
        chain = jaxpf.pmmh(KEY, build, lambda x: -sd * x * x, 0.0, num_iterations=3, num_particles=8, burn_in=0)
        return chain, jaxpf.log_likelihood(KEY, build(0.0), 8, num_replicates=2)

    first = run(10, 0.5)
    with no_large_compilation():
        later = run(30, 0.6)
    assert later[0].log_z.max() < first[0].log_z.min() - 10 and later[1].log_z < first[1].log_z - 10
    with no_compilation():
        run(30, 0.7)


@pytest.mark.parametrize("build", [walk, pytest.param(arrivals, marks=pytest.mark.slow)])
def test_a_search_of_another_length_needs_no_new_filter_and_has_the_draws_of_one_with_no_padding(build):
    options = {"step_sd": 0.1, "num_iterations": 2, "num_particles": 8, "num_replicates": 2}
    run = lambda count: jaxpf.iterated_filter(KEY, lambda x: build(Y[:count], jnp.exp(x)), 0.0, **options).searches
    run(5)
    with no_large_compilation():
        padded = run(9)
    chex.assert_trees_all_close(padded, jax.jit(run, static_argnums=0)(9), atol=1e-4)


@pytest.mark.slow
def test_a_twist_of_another_length_needs_no_new_fit_or_filter_and_is_exact():
    run = lambda count: jaxpf.particle_filter(KEY, jaxpf.twist(KEY, walk(Y[:count])), 4).log_z
    run(5)
    for count in 1, 30:
        covariance = _covariance_of_walk(count)
        with no_large_compilation():
            log_z = run(count)
        np.testing.assert_allclose(log_z, multivariate_normal.logpdf(Y[:count], cov=covariance), atol=0.01)


def _covariance_of_walk(count):
    lags = np.subtract.outer(np.arange(count), np.arange(count))
    loadings = np.tril(0.9**lags) * np.r_[1, np.full(count - 1, 0.5)]
    return loadings @ loadings.T + np.eye(count)


def test_smc2_takes_a_new_row_with_the_filters_that_it_has():
    def run(count, resume=None):
        build = lambda level: arrivals(jnp.asarray(Y)[:count], jnp.exp(level))
        sizes = {"num_samples": 8, "num_particles": 4, "max_particles": 4, "move_threshold": 0}
        return jaxpf.smc2(KEY, build, norm.logpdf, jax.random.normal, resume=resume, **sizes)

    earlier = run(4, run(3))
    with no_large_compilation():
        assert run(5, earlier).log_evidence.shape == (5,)


def test_a_process_holds_its_step_once():
    draws = lambda model: jax.jit(lambda: jaxpf.particle_filter(KEY, model, 8).log_z).lower().as_text()
    inlined = lambda model: draws(model).count("stablehlo.rsqrt")
    assert (inlined(arrivals(Y)), inlined(opaque(arrivals(Y)))) == (1, 2)


@pytest.mark.parametrize(
    ("noise_shape", "options"),
    [((), {"resampler": "multinomial"}), (None, {"ess_threshold": 0.9, "resampler": jaxpf.resampling.soft(0.5)})],
)
def test_step_0_inside_the_loop_has_the_draws_of_initial(noise_shape, options):
    model = arrivals(Y[:5], noise_shape=noise_shape)
    model = dataclasses.replace(
        model, log_potential=lambda old, x, u: -((x["drift"] - old["drift"] + x["new"]) ** 2) / 9
    )
    assert origin_of(model) and not origin_of(opaque(model))
    run = lambda model: jaxpf.particle_filter(KEY, model, 16, keep_history=True, **KEEP, **options)
    chex.assert_trees_all_close(run(model), run(opaque(model)), atol=1e-5)


def test_a_transition_that_is_changed_alone_does_not_reach_step_0():
    model = arrivals(Y[:2])
    changed = equinox.tree_at(lambda x: x.transition, model, arrivals(Y[:2], 10.0).transition)
    drift = jaxpf.particle_filter(KEY, changed, 1, keep_means=lambda x: x["drift"]).means
    first = jaxpf.particle_filter(KEY, model, 1, keep_means=lambda x: x["drift"]).means[0]
    np.testing.assert_allclose(drift - first, [0, 10], atol=1e-5)


def test_a_bar_says_that_it_is_compiling_and_never_stands_at_zero(capsys):
    jaxpf.replicate(lambda key: jax.random.normal(key) ** 7, KEY, 3, progress=True)
    shown = capsys.readouterr().err
    assert 0 <= shown.index("replicate: compiling") < shown.index("3/3") and "0/3" not in shown


def test_large_data_are_not_padded():
    assert [models.room_for(walk(np.zeros(shape))) for shape in [(3, 5), (65, 5), (3, 10**5)]] == [64, 128, 3]


def test_a_model_that_was_built_outside_a_trace_can_be_adapted_inside_it():
    model = walk(Y)
    adapted = lambda: jaxpf.models.auxiliary(model, log_look_ahead=lambda x, y, u: norm.logpdf(y, x))
    assert jax.eval_shape(lambda: jaxpf.particle_filter(KEY, adapted(), 2).log_z).shape == ()


def test_a_process_whose_initial_returns_nothing_is_told_so():
    nothing = lambda *arguments: None
    model = jaxpf.models.markov_process([1], [1], start=0, dt=1, initial=nothing, step=nothing, log_observation=nothing)
    with pytest.raises(ValueError, match="initial returned no arrays"):
        jaxpf.particle_filter(KEY, model, 2)
