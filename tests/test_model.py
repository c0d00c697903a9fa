"""A model keeps its declared parts when its functions are replaced, and every method then sees the new functions."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from jaxpf.model import row, unadapted
from jaxpf.twisting.twisted import with_twist
from tests.compiles import no_compilation
from tests.models.cases import BLURRED, assert_mean, build, matrices
from tests.released import results
from tests.short_walk import poor_twist

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
Y, TIMES = np.float32([2.5, -1.5, 2.0]), [0.0, 1.0, 2.0]
RHO, MOVE_SD, SD = map(float, BLURRED)
START = {"initial": lambda key, *u: 1 + jax.random.normal(key)}
SEEN = {
    "log_observation": lambda x, y, u: norm.logpdf(y, x, SD),
    "observation": lambda key, x, u: x + SD * jax.random.normal(key),
}
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def looking_ahead(model):
    return models.auxiliary(model, log_look_ahead=lambda x, y, u: norm.logpdf(y, getattr(x, "sampled", x), 1.5))


def guided():
    """Its proposals are wider than the changed model's moves, so that the weights are bounded."""
    return models.guided(
        build("bootstrap", BLURRED, Y),
        proposal=lambda z, x, y, u: (x + y) / 2 + 1.2 * z,
        log_proposal=lambda x_prev, x, y, u: norm.logpdf(x, (x_prev + y) / 2, 1.2),
        initial_proposal=lambda key, y, u: y + 1.2 * jax.random.normal(key),
        log_initial_proposal=lambda x, y, u: norm.logpdf(x, y, 1.2),
    )


def collapsed():
    """Half of the observation's error is the linear part, so the sampled part is the state of the other kinds."""
    noise = dict.fromkeys(["initial_covariance", "transition_covariance", "observation_covariance"], SD**2 / 2)
    linear = {"transition_matrix": 0.0, "observation_matrix": 1.0, "initial_mean": 0.0, **noise}
    chain = {"transition": lambda z, s, u: RHO * s + MOVE_SD * z, "noise_shape": (), **START}
    return models.rao_blackwellised(Y, observation_offset=lambda s, u: s, **chain, **linear)


def diffusion():
    moves = {"drift": lambda x, t: (RHO - 1) * x, "diffusion": lambda x, t: MOVE_SD}
    return models.sde(TIMES, Y, dt=1, **moves, **START, **SEEN)


def process():
    step = lambda z, x, u, t, dt: RHO * x + MOVE_SD * z
    return models.markov_process(TIMES, Y, start=0, dt=1, step=step, noise_shape=(), **START, **SEEN)


KINDS = {
    "bootstrap": lambda: build("bootstrap", BLURRED, Y),
    "guided": guided,
    "auxiliary": lambda: looking_ahead(guided()),
    "twisted": lambda: with_twist(looking_ahead(build("bootstrap", BLURRED, Y)), poor_twist()),
    "collapsed": lambda: looking_ahead(collapsed()),
    "diffusion": lambda: looking_ahead(diffusion()),
    "process": lambda: looking_ahead(process()),
}


def changed(model):
    """Its moves have twice the noise, and its potential is tempered to that of twice the observation's variance."""
    log_transition = lambda x_prev, x, u: model.log_transition(x_prev, (x + RHO * x_prev) / 2, u) - np.log(2)
    return dataclasses.replace(
        model,
        initial=lambda *arguments: model.initial(*arguments),
        transition=lambda noise, x, u: model.transition(2 * noise, x, u),
        log_potential=lambda *arguments: model.log_potential(*arguments) / 2 - np.log(8 * np.pi * SD**2) / 4,
        log_transition=model.log_transition and log_transition,
    )


def exact(y=Y):
    return jaxpf.exact.kalman_filter(y, **matrices([RHO, 2 * MOVE_SD, np.sqrt(2) * SD]))


def smoothing_means():
    (means, variances), smoothed = (exact().means, exact().covariances), [exact().means[-1]]
    for mean, variance in zip(means[-2::-1], variances[-2::-1], strict=True):
        smoothed.insert(0, mean + RHO * variance / (RHO**2 * variance + 4 * MOVE_SD**2) * (smoothed[0] - RHO * mean))
    return smoothed


def state(x):
    return getattr(x, "sampled", x)


def assert_near(estimate, expected, runs=40):
    """The mean over runs. With 4,000 particles in each, the bias of a ratio is under the slack."""
    draws = np.asarray(jaxpf.replicate(estimate, KEY, runs))
    assert draws.std(axis=0).max() / np.sqrt(runs) < 0.02, "too noisy to show anything"
    assert_mean(draws, expected, slack=2e-3)


@pytest.mark.parametrize("kind", ["auxiliary", *(slow(kind) for kind in KINDS if kind != "auxiliary")])
def test_the_filter_and_its_forecast_are_those_of_the_changed_model(kind):
    model, truth = changed(KINDS[kind]()), exact()

    def estimate(key):
        run = jaxpf.particle_filter(key, model, 4000, keep_means=state, keep_history=True, keep_increments=True)
        again = (jnp.exp(models.filtering_log_weights(model, run.history)) * state(run.history.particles)).sum(axis=1)
        ahead = jaxpf.online.forecast(jax.random.fold_in(key, 1), run, model, 1 if model.clock is None else [3.0])
        squares = jnp.exp(ahead.log_weights) @ jnp.stack([state(ahead.particles)[0], ahead.observations[0]], 1) ** 2
        return jnp.r_[run.means, again, run.log_increments.cumsum(), squares]

    square = RHO**2 * (truth.means[-1] ** 2 + truth.covariances[-1]) + 4 * MOVE_SD**2
    log_zs = [exact(Y[:stop]).log_z for stop in (1, 2, 3)]
    # With the look-ahead of a poor twist taken out, the first mean has a standard deviation of 0.13.
    assert_near(
        estimate, np.r_[truth.means, truth.means, log_zs, square, square + SD**2], 160 if kind == "twisted" else 40
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_smoothed_paths_and_simulations_are_those_of_the_changed_model(kind):
    model = changed(KINDS[kind]())
    method = "genealogy" if model.log_transition is None else "mcmc"

    def estimate(key):
        paths = state(jaxpf.smooth(key, model, 4000, num_paths=4000, method=method).paths)
        x, y = jax.vmap(models.simulate, (0, None))(jax.random.split(key, 4000), model)
        return jnp.r_[paths.mean(axis=0), (state(x)[:, 1] - RHO * state(x)[:, 0]).var(), (y - state(x)).var()]

    assert_near(estimate, np.r_[smoothing_means(), 4 * MOVE_SD**2, SD**2])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auxiliary", "collapsed", "diffusion", "process"])
def test_an_online_filter_takes_a_new_row_with_the_changed_model(kind):
    model, truth = changed(KINDS[kind]()), exact(np.r_[Y, -1.0])
    last, trace = jaxpf.online.run(KEY, model, 400_000, keep_means=state)
    last = jaxpf.online.step(last, model, -1.0, time=None if model.clock is None else 3.0)
    # The effective sample size is over 50,000 and each variance under 1, so the errors are near 0.005.
    assert min(*trace.ess, last.ess) > 50_000
    np.testing.assert_allclose(np.r_[trace.means, last.means, last.log_z], np.r_[truth.means, truth.log_z], atol=0.025)


@pytest.mark.slow
def test_a_panel_of_changed_series_fills_their_padding():
    """A NaN covariate after the last observation would make the state NaN."""
    move = lambda z, x, u: u * x + MOVE_SD * z
    series = lambda y, u: models.state_space(y, covariates=u, transition=move, noise_shape=(), **START, **SEEN)
    panel = models.panel(lambda *rows: changed(looking_ahead(series(*rows))), [Y, Y[:2]], [[RHO] * 3, [RHO] * 2])
    means = lambda key: jaxpf.particle_filter(key, panel, 4000, keep_means=state).means.ravel()
    assert_near(means, np.r_[exact().means, exact(np.r_[Y[:2], np.nan]).means])


def test_a_changed_collapsed_model_is_still_refused_other_parents():
    model = changed(collapsed())
    with pytest.raises(ValueError, match="not valid for a Rao–Blackwellised model"):
        jaxpf.smooth(KEY, model, 4, num_paths=1)
    with pytest.raises(ValueError, match="only the sampled part"):
        jaxpf.online.init(KEY, model, 4, 0.0, smoother=jaxpf.smoothing.fixed_lag(1))


@pytest.mark.parametrize("kind", ["auxiliary", "twisted"])
def test_the_functions_alone_are_the_plain_model(kind):
    model, plain = KINDS[kind](), KINDS["bootstrap"]()
    weigh = lambda model: model.log_potential(0.3, 0.7, row(model.inputs, 1))
    move = lambda model: model.transition(0.5, 0.3, row(model.inputs, 1))
    assert (weigh(model), move(model)) == (weigh(plain), move(plain))
    rebuilt = jaxpf.FeynmanKac(model.initial, model.transition, model.log_potential, model.inputs, ())
    chex.assert_trees_all_equal(rebuilt.log_potential, plain.log_potential)
    chex.assert_trees_all_equal(unadapted(model), plain)


def test_a_model_written_by_hand_may_declare_a_look_ahead():
    model = jaxpf.FeynmanKac(
        START["initial"],
        lambda z, x, y: RHO * x + 2 * MOVE_SD * z,
        lambda x_prev, x, y: norm.logpdf(y, x, np.sqrt(2) * SD),
        Y,
        (),
        look_ahead=lambda x, y: norm.logpdf(y, x, 2),
    )

    def estimate(key):
        run = jaxpf.particle_filter(key, model, 4000, keep_means=state, keep_history=True)
        return jnp.r_[run.log_z, run.means, jnp.exp(run.history.log_weights[0]) @ run.history.particles[0]]

    # The weights that step 1 resamples by have seen its row too, as an observation of variance 4.
    mean, variance = exact().means[0], exact().covariances[0]
    assert_near(estimate, np.r_[exact().log_z, exact().means, mean + variance / (variance + 4) * (Y[1] - mean)])


def test_new_inputs_are_laid_out_for_a_look_ahead_and_refused_by_a_twist():
    longer = np.r_[Y, Y]
    found, expected = (build("auxiliary", BLURRED, y) for y in (Y, longer))
    found = dataclasses.replace(found, inputs=longer)
    chex.assert_trees_all_equal(found, expected)
    with pytest.raises(ValueError, match="Change the inputs first"):
        dataclasses.replace(KINDS["twisted"](), inputs=Y)


@pytest.mark.parametrize("method", ["particle_filter", "conditional_filter", "log_z_variance"])
def test_every_filter_moves_by_the_declared_proposal(method):
    """The plain model's filter would give right answers too, so only the proposal's own error can show that it ran."""
    model = models.guided(KINDS["bootstrap"](), proposal=lambda *_: jnp.zeros(2), log_proposal=lambda *_: 0.0)
    with pytest.raises(ValueError, match="A proposal's function returned shape"):
        getattr(jaxpf, method)(KEY, model, *[Y] * (method == "conditional_filter"), 4)


@pytest.mark.slow
def test_iterated_filtering_weighs_by_the_declared_proposal():
    """The proposal is the transition with a log density that is 1 too low, so each of the two moves adds 1 to log Z."""
    plain = lambda rho: build("bootstrap", jnp.array([rho, MOVE_SD, SD]), Y)

    def misweighted(rho):
        log_proposal = lambda x_prev, x, y, u: norm.logpdf(x, rho * x_prev, MOVE_SD) - 1
        return models.guided(plain(rho), proposal=lambda z, x, y, u: rho * x + MOVE_SD * z, log_proposal=log_proposal)

    sizes = {"step_sd": 0.1, "num_iterations": 1, "num_particles": 4}
    log_z = lambda build_model: jaxpf.iterated_filter(KEY, build_model, RHO, **sizes).searches.trace_log_z
    chex.assert_trees_all_close(log_z(misweighted), log_z(plain) + 2, atol=1e-4)


def test_a_model_with_parts_is_compiled_once_and_survives_a_pickle():
    make = lambda: with_twist(results.models(twist=lambda key, model: model)["auxiliary"], poor_twist())
    first, (second, third) = jaxpf.particle_filter(KEY, make(), 4), (make(), pickle.loads(pickle.dumps(make())))
    with no_compilation():
        chex.assert_trees_all_equal(first, *(jaxpf.particle_filter(KEY, model, 4) for model in (second, third)))


@pytest.mark.parametrize("build", [collapsed, diffusion])
def test_a_model_rebuilt_around_a_builders_potential_keeps_its_parts(build):
    model = build()
    rebuilt = jaxpf.FeynmanKac(model.initial, model.transition, model.log_potential, model.inputs, model.noise_shape)
    assert rebuilt.observation is model.observation is not None
    assert (rebuilt.clock, rebuilt.collapsed) != (None, None) and rebuilt.clock is model.clock
