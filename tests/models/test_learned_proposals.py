"""Proposals that return their density, that read an encoding, and whose parameters are learned."""

import dataclasses
import functools
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from tests.engine.gradients.truth import assert_unbiased, differences, slow, weighted_scores

pytestmark = pytest.mark.unoptimised
KEY, Y, RHO, SD = jax.random.key(0), np.array([0.3, np.nan, 1.5, -2, 1]), 0.8, 0.5


def plain(y=Y, rho=RHO):
    return models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key),
        log_initial=lambda x, u: norm.logpdf(x),
        transition=lambda noise, x, u: rho * x + noise,
        noise_shape=(),
        log_transition=lambda x_prev, x, u: norm.logpdf(x, rho * x_prev),
        log_observation=lambda x, y, u: norm.logpdf(y, x, SD),
    )


def kalman(y=Y, rho=RHO):
    laws = {"transition_matrix": rho, "transition_covariance": 1, "observation_matrix": 1}
    return jaxpf.exact.kalman_filter(y, **laws, observation_covariance=SD**2, initial_mean=0, initial_covariance=1)


def draw(noise, mean, sd):
    return mean + sd * noise, norm.logpdf(noise) - jnp.log(sd)


def rough(model, gain=0.6):
    proposal = lambda noise, x, y, u: draw(noise, gain * y + 0.2 * x, 0.7)
    start = lambda key, y, u: proposal(jax.random.normal(key), 0, y, u)
    return models.guided(model, proposal=proposal, initial_proposal=start)


def perfect(y, in_one_call=True):
    """Draws from the posterior of the path, by a backward information filter. Every weight is then Z."""

    def back(later, y):
        precision, shift = later[0] + ~jnp.isnan(y) / SD**2, later[1] + jnp.nan_to_num(y) / SD**2
        return (RHO**2 * precision / (1 + precision), RHO * shift / (1 + precision)), (1 + precision, shift)

    encoding = jax.lax.scan(back, (0.0, 0.0), jnp.asarray(y), reverse=True)[1]
    law = lambda x, ahead: ((RHO * x + ahead[1]) / ahead[0], ahead[0] ** -0.5)
    proposal = lambda noise, x, ahead, u: draw(noise, *law(x, ahead))
    given = {"encoding": encoding, "initial_proposal": lambda key, *row: proposal(jax.random.normal(key), 0, *row)}
    if in_one_call:
        return models.guided(plain(y), proposal=proposal, **given)
    log_proposal = lambda x_prev, x, ahead, u: norm.logpdf(x, *law(x_prev, ahead))
    return models.guided(plain(y), proposal=lambda *x: proposal(*x)[0], log_proposal=log_proposal, **given)


@pytest.mark.parametrize("in_one_call", [True, *slow(False)])
def test_a_proposal_that_reads_all_the_later_rows_can_be_exact(in_one_call):
    series = [Y, Y[1:4], Y[:1]]
    panel = models.panel(functools.partial(perfect, in_one_call=in_one_call), series)
    result = jaxpf.particle_filter(KEY, panel, 3, ess_threshold=0)
    np.testing.assert_allclose(result.series_log_z, [kalman(y).log_z for y in series], atol=1e-5)


@pytest.mark.slow
def test_an_encoding_is_not_read_after_the_last_observation():
    proposal = lambda noise, x, ahead, u: draw(noise, ahead, 1.0)
    model = models.guided(plain([1, np.nan, np.nan]), proposal=proposal, encoding=np.array([0, np.nan, np.nan]))
    wanted = jaxpf.particle_filter(KEY, plain([1.0]), 8).log_z
    np.testing.assert_allclose(jaxpf.particle_filter(KEY, model, 8).log_z, wanted, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gradient", ["pathwise", "score", "marginal"])
def test_z_and_its_gradient_are_unbiased(gradient):
    log_z = lambda key, rho: jaxpf.particle_filter(key, rough(plain(rho=rho)), 3, gradient=gradient).log_z
    values, scores = jaxpf.replicate(lambda key: jax.value_and_grad(log_z, 1)(key, RHO), KEY, 200_000)
    assert_unbiased(np.exp(values - kalman().log_z), 1)
    wanted = differences(lambda rho: kalman(rho=rho[0]).log_z, [RHO])
    assert_unbiased(weighted_scores(values, scores[:, None], kalman().log_z), wanted)


@pytest.mark.slow
def test_smoothers_and_online_filters_take_such_a_model():
    model, truth = rough(plain()), jaxpf.smooth(KEY, plain(), 100_000, num_paths=100_000).paths

    def estimates(key):
        smoothed, (state, _) = jaxpf.smooth(key, model, 4, num_paths=1), jaxpf.online.run(key, model, 4)
        drawn = jaxpf.conditional_filter(key, model, truth[jax.random.randint(key, (), 0, len(truth))], 3).path
        ratios = jnp.exp(jnp.array([smoothed.log_z, state.log_z]) - float(kalman().log_z))
        return ratios[0] * (smoothed.paths[0] - truth.mean(axis=0)), ratios[1] - 1, drawn - truth.mean(axis=0)

    for errors in jaxpf.replicate(estimates, KEY, 5000):
        assert_unbiased(errors, 0)


def traced_gradient(build, at, gradient):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        jax.eval_shape(jax.grad(lambda p: jaxpf.particle_filter(KEY, build(p), 4, gradient=gradient).log_z), at)
    return [str(warning.message) for warning in seen]


@pytest.mark.parametrize("gradient", ["score", *slow("marginal")])
def test_a_score_says_that_it_gives_a_proposal_nothing(gradient):
    def build(p):
        model = dataclasses.replace(plain(), transition=lambda noise, x, u: p[0] * x + noise)
        model = dataclasses.replace(model, log_transition=lambda x_prev, x, u: norm.logpdf(x, p[0] * x_prev))
        return models.guided(model, proposal=lambda noise, x, y, u: draw(noise, p[1] * y, 0.7))

    for _ in range(2):
        (message,) = traced_gradient(build, jnp.array([RHO, 0.6]), gradient)
        assert f'gradient="{gradient}" gives that exactly zero' in message


@pytest.mark.slow
def test_it_says_so_of_an_encoding_and_a_look_ahead_but_not_of_the_models_own_parameters():
    encoded = lambda p: models.guided(plain(), proposal=lambda z, x, h, u: draw(z, h, 1.0), encoding=p * jnp.ones(5))
    ahead = lambda p: models.auxiliary(plain(), log_look_ahead=lambda x, y, u: norm.logpdf(y, p * x, 2))
    log_proposal = lambda p: lambda x_prev, x, y, u: norm.logpdf(x, p * y)
    apart = lambda p: models.guided(plain(), proposal=lambda z, x, y, u: p * y + z, log_proposal=log_proposal(p))
    for build in encoded, ahead, apart:
        assert any("exactly zero" in message for message in traced_gradient(build, 0.5, "score"))
        assert traced_gradient(build, 0.5, "pathwise") == []
    assert traced_gradient(lambda p: rough(plain(rho=p), p), 0.5, "score") == []
    assert traced_gradient(lambda p: rough(plain(rho=p), jax.lax.stop_gradient(2 * p)), 0.5, "score") == []


@pytest.mark.slow
def test_with_no_resampling_the_pathwise_gradient_is_that_of_the_bound(x64):
    bound = lambda gain: jaxpf.particle_filter(KEY, rough(plain(), gain[0]), 4, ess_threshold=0).log_z
    np.testing.assert_allclose(jax.grad(bound)(np.array([0.6])), differences(bound, [0.6]), rtol=1e-5)


@pytest.mark.slow
def test_a_learned_proposal_ends_as_near_as_one_trained_by_hand(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from learning import gaps

    runs = [gaps(seed, False) for seed in range(8)]
    ours, theirs, untrained = (np.array([x[name] for x in runs]) for name in ("discount=0", "by hand", "untrained"))
    assert (ours > 0).all() and (ours < untrained / 2).all()
    assert (ours - theirs).mean() < 3 * (ours - theirs).std(ddof=1) / np.sqrt(len(runs))


@pytest.mark.parametrize(
    ("proposal", "error", "words"),
    [
        (lambda z, x, y, u: x + z, TypeError, r"With no log_proposal, proposal must return the pair \(x, log"),
        (lambda z, x, y, u: (x + z, jnp.zeros(2)), ValueError, "for its log density, returned shape"),
        (lambda z, x, y, u: (jnp.zeros(2), z), ValueError, r"drew a state of shape \[2\]"),
    ],
)
def test_a_wrong_result_is_named(proposal, error, words):
    with pytest.raises(error, match=words):
        jaxpf.particle_filter(KEY, models.guided(plain(), proposal=proposal), 4)


def test_what_cannot_take_such_a_proposal_says_why():
    model = models.guided(plain(), proposal=lambda z, x, h, u: draw(z, h, 1.0), encoding=np.ones(5))
    with pytest.raises(ValueError, match="encoding holds an array of shape"):
        models.guided(plain(), proposal=draw, encoding=np.ones(4))
    with pytest.raises(ValueError, match="holds only for the rows that it was made from"):
        dataclasses.replace(model, inputs=Y[:3])
    with pytest.raises(ValueError, match="takes rows one by one"):
        jaxpf.online.run(KEY, model, 4)
    with pytest.raises(TypeError, match="Pass log_proposal to guided"):
        jaxpf.twist(KEY, model)


@pytest.mark.slow
def test_a_jump_in_the_models_density_and_an_unused_proposal_are_warned_of():
    box = lambda p: lambda x_prev, x, u: jnp.where(jnp.abs(x - x_prev - p) < 1, np.log(0.5), -jnp.inf)
    (message,) = set(
        traced_gradient(lambda p: rough(dataclasses.replace(plain(), log_transition=box(p))), 0.1, "pathwise")
    )
    assert "only through a comparison" in message
    with pytest.warns(RuntimeWarning, match="moves by the model's own law instead"):
        jaxpf.conditional_filter(KEY, rough(plain()), np.zeros(5), 3)
