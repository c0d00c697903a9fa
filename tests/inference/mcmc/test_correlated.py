import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxpf
from jaxpf.engine import Settings
from jaxpf.inference.mcmc.correlated import draw_auxiliary, filter_with, perturb
from tests.inference.level_posterior import SIMULATED, Level, nile

KEY = jax.random.key(0)


def run(level=SIMULATED, initial=(0, 0), **options):
    options = {"num_particles": 4, "num_chains": 16, "keep_paths": True, "correlation": 0.9} | options
    functions = Partial(Level.build, level), Partial(Level.log_prior, level)
    return jaxpf.pmmh(KEY, *functions, jnp.array(initial, float), **options)


def test_samples_the_exact_posterior_with_very_few_particles():
    SIMULATED.assert_sampled_by(run(num_iterations=8000), precision=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"resampler": "killing", "ess_threshold": 0.6}, {"correlation": 0.99}], ids=str)
def test_other_settings_sample_the_exact_posterior(options):
    SIMULATED.assert_sampled_by(run(num_iterations=40_000, num_particles=8, **options), precision=0.03)


@pytest.mark.slow
def test_samples_the_exact_posterior_for_the_nile(shared):
    level = nile(shared("data/nile.csv"))
    level.assert_sampled_by(run(level, (9, 7), num_iterations=8000, num_particles=24, thin_paths=4), precision=0.05)


def test_correlation_raises_the_acceptance_rate():
    rates = [run(num_iterations=1000, correlation=rho).acceptance_rate for rho in (0.99, 0.0)]
    # Any one chain may stick for a while, so the means are compared.
    assert (gain := rates[0] - 2 * rates[1]).mean() > 4 * gain.std() / np.sqrt(gain.size)


def test_progress_and_resume_change_no_draw():
    whole = run(num_iterations=250, burn_in=0)
    start = run(num_iterations=130, burn_in=0, progress=lambda done: None)
    rest = run(num_iterations=120, resume=start.state)
    np.testing.assert_array_equal(np.concatenate([start.samples, rest.samples], axis=1), whole.samples)
    np.testing.assert_array_equal(np.concatenate([start.paths, rest.paths], axis=1), whole.paths)
    jax.tree.map(np.testing.assert_array_equal, rest.state, whole.state)
    with pytest.raises(ValueError, match="resume does not fit"):
        run(num_iterations=10, resume=start.state._replace(auxiliary=None))


def test_the_random_numbers_change_exactly_when_a_proposal_is_accepted():
    before = run(num_iterations=5).state
    after = run(num_iterations=3, resume=before).state
    accepted = np.asarray(after.num_accepted > before.num_accepted)
    assert 0 < accepted.mean() < 1
    np.testing.assert_array_equal((after.auxiliary.moves != before.auxiliary.moves).any(axis=(1, 2)), accepted)


def old_and_new(key, model, num_particles, correlation):
    old, fresh = (draw_auxiliary(jax.random.fold_in(key, i), model, num_particles) for i in (0, 1))
    return old, perturb(jax.random.fold_in(key, 2), old, fresh, correlation)


def test_the_change_of_random_numbers_is_reversible_for_their_law():
    model, rho = SIMULATED.build(jnp.zeros(2)), 0.8
    pairs = jax.jit(jax.vmap(lambda key: old_and_new(key, model, 4, rho)))(jax.random.split(KEY, 4000))
    old, new = jax.tree.map(lambda x: np.asarray(x, float), pairs)
    # A normal pair is exchangeable with the right margins if its sum and difference are independent normals.
    for x, y in ((old.moves, new.moves), (old.resampling, new.resampling)):
        total, difference = (x + y).ravel() / np.sqrt(2 + 2 * rho), (x - y).ravel() / np.sqrt(2 - 2 * rho)
        assert min(stats.kstest(part, "norm").pvalue for part in (total, difference)) > 1e-4
        assert stats.pearsonr(total, difference).pvalue > 1e-4
    kept = (old.seeds == new.seeds).all(axis=-1)
    assert stats.binomtest(int(kept.sum()), kept.size, rho).pvalue > 1e-4
    cells = np.c_[old.seeds[~kept], new.seeds[~kept]] >= 2**31
    assert stats.chisquare(np.bincount(cells @ [8, 4, 2, 1], minlength=16)).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2])
def test_estimates_are_unbiased_and_sorting_keeps_them_close(dimension, monkeypatch):
    y, eye = np.random.default_rng(0).normal(size=(20, dimension)), np.eye(dimension)
    model = jaxpf.FeynmanKac(
        initial=lambda key, y: jax.random.normal(key, (dimension,)),
        transition=lambda noise, x, y: 0.9 * x + 0.5 * noise,
        log_potential=lambda _, x, y: jax.scipy.stats.norm.logpdf(y, x).sum(),
        inputs=jnp.asarray(y),
        noise_shape=(dimension,),
    )
    exact = jaxpf.exact.kalman_filter(
        y,
        transition_matrix=0.9 * eye,
        transition_covariance=0.25 * eye,
        observation_matrix=eye,
        observation_covariance=eye,
        initial_mean=np.zeros(dimension),
        initial_covariance=eye,
    ).log_z

    def pair(key):
        both = jax.tree.map(lambda *x: jnp.stack(x), *old_and_new(key, model, 64, 0.9999))
        settings = Settings.checked(model, "systematic")
        return jax.lax.map(lambda auxiliary: filter_with(key, model, settings, auxiliary, False).log_z, both)

    log_z = np.asarray(jaxpf.replicate(pair, KEY, 2000), float)
    assert stats.ttest_1samp(np.exp(log_z - exact), 1).pvalue.min() > 1e-4
    monkeypatch.setattr("jaxpf.inference.mcmc.correlated.sort_order", lambda particles: None)
    unsorted = np.asarray(jaxpf.replicate(lambda key: pair(key), KEY, 2000), float)
    gaps = [np.abs(np.diff(x)).ravel() for x in (log_z, unsorted)]
    assert stats.mannwhitneyu(*gaps, alternative="less").pvalue < 1e-6


def test_mistakes_name_their_fix():
    with pytest.raises(ValueError, match="would never change"):
        run(num_iterations=10, correlation=1 - 1e-12)
    with pytest.raises(ValueError, match=r"correlation is -0\.5"):
        run(num_iterations=10, correlation=-0.5)
    keyed = lambda theta: dataclasses.replace(SIMULATED.build(theta), noise_shape=None)
    with pytest.raises(ValueError, match="correlation needs a model with noise_shape"):
        jaxpf.pmmh(KEY, keyed, jnp.sum, jnp.zeros(2), num_iterations=10, num_particles=4, correlation=0.9)
