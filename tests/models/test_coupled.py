"""The block filter, against a Kalman filter that is cut into the same blocks."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy.stats import ks_2samp

import jaxpf
from jaxpf import models, plots
from tests.engine.gradients.truth import assert_unbiased, differences, slow
from tests.models.ring import TRUTH, data, kalman, moved, ring

pytestmark = pytest.mark.unoptimised
KEY, Y, BLOCKS = jax.random.key(0), data(5, 5), [[3, 0], [1], [2, 4]]
Y[1, 1], Y[2], Y[3, 0] = np.nan, np.nan, np.nan
KEEP = {"keep_ess": True, "keep_increments": True}


@functools.cache
def runs():
    # Multinomial resampling pairs the blocks' particles at random, as the cut Kalman filter supposes.
    model, options = models.blocked(ring(Y), BLOCKS), {"keep_means": lambda x: x, "resampler": "multinomial"}
    return jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, 2000, **KEEP, **options), KEY, 100)


def test_each_blocks_terms_and_means_are_those_of_the_cut_kalman_filter():
    result, (terms, means) = runs(), kalman(Y, BLOCKS)
    assert_unbiased(result.block_log_increments[:, terms != 0], terms[terms != 0])
    assert_unbiased(result.means, means)
    assert (result.block_log_increments[:, terms == 0] == 0).all() and (result.block_ess[:, terms == 0] == 2000).all()
    np.testing.assert_allclose(result.block_log_increments.sum(axis=1), result.block_log_z, atol=1e-4)
    np.testing.assert_allclose(result.block_log_increments.sum(axis=2), result.log_increments, atol=1e-4)
    np.testing.assert_allclose(result.block_log_z.sum(axis=1), result.log_z, atol=1e-4)
    np.testing.assert_array_equal(result.block_ess.min(axis=2), result.ess)
    # For one normal unit, ESS / N tends to (E G)² / E G².
    limit = norm.pdf(Y[0, 1], 0, 2**0.5) ** 2 / (norm.pdf(Y[0, 1], 0, 1.5**0.5) / (4 * np.pi) ** 0.5)
    assert_unbiased(result.block_ess[:, 0, 1] / 2000, limit)
    result.check()


def test_the_plot_is_darkest_where_the_filter_struggles():
    result = jax.tree.map(lambda x: x[0], runs())
    top, bottom = plots.plot_blocks(result, times=10 + np.arange(5), names=["a", "b", "c"])
    np.testing.assert_array_equal(top.collections[0].get_array(), result.block_ess.T)
    assert bottom.collections[0].get_array()[0].argmax() == result.block_log_increments[:, 0].argmin()
    assert [label.get_text() for label in top.get_yticklabels()] == ["a", "b", "c"]
    with pytest.raises(ValueError, match="needs one filter of a blocked model"):
        plots.plot_blocks(runs())


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic_partition", "ssp_partition", "killing", "multinomial"])
def test_with_no_coupling_z_is_unbiased_for_three_particles(resampler):
    y = Y[:4, :3] / 2
    model = models.blocked(ring(y, coupling=0.0), 1)
    log_z = jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, 3, resampler=resampler).log_z, KEY, 200_000)
    assert_unbiased(np.exp(log_z - kalman(y, [[0, 1, 2]], coupling=0.0)[0].sum()), 1)


@pytest.mark.slow
def test_blocks_with_the_same_weights_resample_independently():
    twins = dataclasses.replace(ring(np.ones((1, 2))), initial=lambda key, u: jnp.full(2, jax.random.normal(key)))
    run = lambda key: jaxpf.particle_filter(key, models.blocked(twins, 1), 2)
    x = jaxpf.replicate(lambda key: run(key).particles, KEY, 1000)
    assert (x[..., 0] != x[..., 1]).any(axis=1).mean() > 0.1


@pytest.mark.slow
def test_one_block_has_the_law_of_the_plain_filter():
    draws = lambda seed, model: jaxpf.replicate(
        lambda key: jaxpf.particle_filter(key, model, 10).log_z, jax.random.key(seed), 50_000
    )
    assert ks_2samp(draws(0, ring(Y)), draws(1, models.blocked(ring(Y), 5))).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 4])
def test_a_ring_of_forty_units_is_within_8_of_the_kalman_filter(size):
    y = data(60, 40, rho=0.7, coupling=0.2)
    result = jaxpf.log_likelihood(KEY, models.blocked(ring(y, rho=0.7, coupling=0.2), size), 2000)
    assert abs(result.log_z - kalman(y, [list(range(40))], rho=0.7, coupling=0.2)[0].sum()) < 8
    assert result.block_log_z.shape == (40 // size,) and result.standard_error < 3


@pytest.mark.parametrize("case", ["apart", *slow("one block", "dead")])
def test_the_gradient_is_right_where_no_coupling_is_cut(case):
    y, blocks, coupling = Y[:, :2], 1 + (case == "one block"), 0.3 * (case == "one block")

    def build(p):
        model = models.blocked(ring(y, rho=p[0], sd=p[1], coupling=coupling), blocks)
        # A tenth of the particles die, whatever the parameters, and their derivative is NaN.
        killed = lambda x_prev, x, u: model.log_potential(x_prev, x, u) + jnp.log(p[1] * lives(x) / p[1] / 0.9)
        return dataclasses.replace(model, log_potential=killed) if case == "dead" else model

    lives = lambda x: 1e4 * jnp.abs(jax.lax.stop_gradient(x)) % 1 > 0.1
    log_z = lambda key, p: jaxpf.particle_filter(key, build(p), 50).log_z
    exact = lambda p: kalman(y, [[0, 1]], rho=p[0], sd=p[1], coupling=coupling)[0].sum()
    with warnings.catch_warnings(action="ignore" if case == "dead" else "error"):
        values, scores = jaxpf.replicate(
            lambda key: jax.value_and_grad(log_z, 1)(key, jnp.array([0.8, 0.7])), KEY, 4000
        )
    assert_unbiased(np.exp(values - exact([0.8, 0.7]))[:, None] * scores, differences(exact, [0.8, 0.7]))


def test_online_makes_the_same_draws_and_forecasts_go_on_from_it():
    model = models.blocked(ring(Y), BLOCKS)
    whole, (state, _) = jaxpf.particle_filter(KEY, model, 64, **KEEP), jaxpf.online.run(KEY, model, 64)
    np.testing.assert_allclose(state.block_log_z, whole.block_log_z, rtol=1e-5)
    np.testing.assert_allclose(state.block_ess, whole.block_ess[-1], rtol=1e-4)
    ahead = jaxpf.online.forecast(KEY, state, model, 1)
    noise = ahead.particles[0] - jax.vmap(functools.partial(moved, TRUTH))(state.particles)
    assert_unbiased(np.c_[noise.ravel(), noise.ravel() ** 2], [0, 1])
    np.testing.assert_allclose(ahead.log_weights, -np.log(64), rtol=1e-5)


def as_process(y, log_observation=lambda x, y, u: norm.logpdf(y, x["level"]), noise_shape=(5,)):
    """The ring again, with a state of two parts. Its first move, from zero, is the other's first draw."""
    normals = lambda noise: jax.random.normal(noise, (5,)) if noise_shape is None else noise
    return models.markov_process(
        1 + np.arange(5),
        y,
        start=0,
        dt=1,
        initial=lambda key, u: {"level": jnp.zeros(5), "age": jnp.zeros((5, 2), int)},
        step=lambda noise, x, u, t, dt: {"level": moved(TRUTH, x["level"]) + normals(noise), "age": x["age"] + 1},
        noise_shape=noise_shape,
        log_observation=log_observation,
    )


def of_pair(x, y, u):
    return jnp.nansum(norm.logpdf(y, x["level"][:, None]), axis=1)


FORMS = {
    "process": lambda: as_process(pd.DataFrame(Y, columns=list("abcde"))),
    "keys": lambda: as_process(Y, noise_shape=None),
    "streams": lambda: as_process(
        {
            "early": np.where(np.arange(5)[:, None] < 2, Y, np.nan),
            "late": np.where(np.arange(5)[:, None] < 2, np.nan, Y),
        },
        lambda x, y, u: {name: norm.logpdf(y[name], x["level"]) for name in ("early", "late")},
    ),
    "a term a unit": lambda: as_process(np.stack([Y, np.nan * Y], axis=-1), of_pair),
}


@pytest.mark.parametrize("form", ["process", *slow("keys", "streams", "a term a unit")])
def test_other_forms_of_the_model_and_its_data(form):
    result = jaxpf.log_likelihood(
        KEY, models.blocked(FORMS[form](), BLOCKS), 2000, num_replicates=50, resampler="multinomial"
    )
    assert_unbiased(result.replicates, kalman(Y, BLOCKS)[0].sum(axis=0))


@pytest.mark.slow
def test_a_block_that_fails_or_collapses_is_named_and_the_others_go_on():
    wild = np.where((np.arange(5)[:, None] == 3) & (np.arange(5) == 1), 1e30, Y)
    result = jaxpf.particle_filter(KEY, models.blocked(ring(wild), BLOCKS), 200, **KEEP)
    assert result.log_z == -np.inf and np.isfinite(result.block_log_z).tolist() == [True, False, True]
    with pytest.raises(ValueError, match=r"Every weight is zero at step 3.*The blocks that failed, then or later: 1\."):
        result.check()
    assert plots.plot_blocks(result)[0].collections[0].get_array().mask.sum() == 1
    blocks = [[0], list(range(1, 60))]
    with pytest.warns(RuntimeWarning, match="The weights of block 1 collapsed"):
        jaxpf.online.run(KEY, models.blocked(ring(data(9, 60), sd=0.5), blocks), 200)[0].check()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pmmh", "smc2"])
def test_samplers_say_that_they_are_approximate_and_are_right_with_no_coupling(method):
    y, grid = data(8, 3, coupling=0.0), np.linspace(-3, 3, 601)
    weights = np.exp([kalman(y, [[0, 1, 2]], rho=rho, coupling=0.0)[0].sum() for rho in grid]) * norm.pdf(grid)
    build, prior = lambda rho: models.blocked(ring(y, rho=rho, coupling=0.0), 1), norm.logpdf
    with pytest.warns(RuntimeWarning, match=f"the answer of {method} is approximate"):
        if method == "pmmh":
            chains = jaxpf.pmmh(KEY, build, prior, 0.0, num_iterations=2000, num_particles=50, num_chains=10)
            means = chains.samples.mean(axis=1)
        else:
            run = lambda key: jaxpf.smc2(key, build, prior, jax.random.normal, num_samples=300, num_particles=50)
            means = [np.exp(x.log_weights) @ x.samples for x in map(run, jax.random.split(KEY, 10))]
    assert_unbiased(means, np.average(grid, weights=weights))


def test_a_sampler_says_so_before_it_runs():
    build = lambda rho: models.blocked(ring(Y, rho=rho), 1)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="pmmh is approximate"):
        jaxpf.pmmh(KEY, build, norm.logpdf, 0.0, num_iterations=2, num_particles=2)


def with_density():
    return dataclasses.replace(models.blocked(ring(Y), 2), log_transition=lambda *_: 0.0, log_initial=lambda *_: 0.0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: jaxpf.particle_filter(KEY, m, 4, keep_history=True), "has no path"),
        (lambda m: jaxpf.smooth(KEY, m, 4, num_paths=1), "has no path"),
        (lambda m: jaxpf.conditional_filter(KEY, m, np.zeros((5, 5)), 4), "has no path"),
        (lambda m: jaxpf.online.run(KEY, m, 4, smoother=jaxpf.smoothing.fixed_lag(1)), "has no path"),
        (lambda m: jaxpf.twist(KEY, m), "not valid for a blocked model"),
        (lambda m: jaxpf.particle_filter(KEY, m, 4, quasi=True), "not valid for a blocked model"),
        (lambda m: jaxpf.particle_filter(KEY, m, 4, ess_threshold=0.5), "takes no ess_threshold"),
        (lambda m: jaxpf.particle_filter(KEY, m, 4, resampler=jaxpf.resampling.soft()), "takes no soft"),
        (lambda m: jaxpf.particle_filter(KEY, m, 4, gradient="score"), 'Use "pathwise"'),
        (lambda m: models.auxiliary(m, log_look_ahead=lambda x, y, u: x), "cannot have the part 'look_ahead'"),
        (
            lambda m: jax.eval_shape(
                jax.hessian(lambda sd: jaxpf.particle_filter(KEY, models.blocked(ring(Y, sd=sd), 1), 4).log_z), 1.0
            ),
            "use jaxpf.profile",
        ),
        (lambda m: jaxpf.observed_information(KEY, lambda sd: m, 1.0, num_particles=4, step=0.1), "use jaxpf.profile"),
        (
            lambda m: jax.eval_shape(lambda: jaxpf.online.step(jaxpf.online.init(KEY, m, 4, Y[0]), ring(Y), Y[1])),
            "started with 3 blocks",
        ),
        (lambda m: models.blocked(m, 0), "blocks is 0"),
        (lambda m: models.blocked(m, [0, 1, 2, 3, 4]), "a list of blocks"),
        (lambda m: models.blocked(m, [[0, 1], [2, 3]]), "Unit 4 is in 0 blocks"),
        (lambda m: models.blocked(m, [[0, 1, 2], [2, 3, 4]]), "Unit 2 is in 2 blocks"),
        (lambda m: models.blocked(m, [[0, 1, 2], [3, 4, 5]]), "holds unit 5"),
        (lambda m: models.blocked(models.ou_box(0.5), 1), "needs a state-space model"),
        (lambda m: models.blocked(as_process(Y[:, 0]), 1), "a column for each unit"),
        (
            lambda m: models.blocked(dataclasses.replace(ring(Y), log_potential=lambda *_: 0.0), 1),
            "do so after blocked",
        ),
        (lambda m: jaxpf.particle_filter(KEY, models.blocked(as_process(Y, lambda *_: 0.0), 1), 4), "Do not sum"),
        (
            lambda m: jaxpf.particle_filter(KEY, models.blocked(as_process(Y[:, :2], lambda x, y, u: y), 1), 4),
            "2 units",
        ),
    ],
)
def test_what_cannot_work_says_why(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(with_density())


@pytest.mark.slow
def test_an_error_bar_may_be_missing_with_its_reading_and_terms_out_of_order_are_not_trusted():
    laws = {"initial": lambda key, u: jax.random.normal(key, (5,)), "transition": lambda key, x, u: x}

    def log_z(scale, bars):
        model = models.state_space(
            Y, covariates=bars, log_observation=lambda x, y, u: norm.logpdf(y, x, scale * u), **laws
        )
        return jaxpf.particle_filter(KEY, models.blocked(model, 2), 20).log_z

    np.testing.assert_allclose(*(jax.grad(log_z)(1.0, bars) for bars in (1 + 0 * Y, np.ones(Y.shape))), rtol=1e-4)
    shuffled = lambda x, y, u: norm.logpdf(jnp.stack([y[name] for name in "edcba"]), x)
    model = models.state_space(pd.DataFrame(Y, columns=list("abcde")), log_observation=shuffled, **laws)
    assert np.isnan(jaxpf.particle_filter(KEY, models.blocked(model, 1), 20).log_z)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A block filter's estimate")
def test_a_checkpoint_belongs_to_its_blocks(tmp_path):
    def run(blocks):
        build, given = lambda rho: models.blocked(ring(Y, rho=rho), blocks), {"checkpoint": tmp_path / "chains.npz"}
        return jaxpf.pmmh(KEY, build, norm.logpdf, 0.0, num_iterations=5, num_particles=4, **given)

    run(BLOCKS)
    with pytest.raises(ValueError, match="The model has changed"):
        run([[0, 1], [2], [3, 4]])
