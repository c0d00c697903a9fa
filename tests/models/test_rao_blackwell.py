"""The Rao–Blackwellised filter and its derivatives, against sums over every path of a regime."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxpf
from jaxpf import models
from tests.models.switching import (
    PATHS,
    THETA,
    T,
    U,
    Y,
    assert_mean,
    build,
    chain,
    coefficients,
    given_path,
    truth,
    z_slopes,
)

KEY = jax.random.key(0)
slow = pytest.mark.slow


def many(fn, count):
    return jax.jit(jax.vmap(fn))(jax.random.split(KEY, count))


def guided(model):
    """A proposal that reads y and the Kalman mean, and so the parameters."""
    chance = lambda mean, y: 0.2 + 0.6 * jax.nn.sigmoid(mean - jnp.nansum(y))
    log_mass = lambda s, p: jnp.log(jnp.where(s == 1, p, 1 - p))
    model = models.guided(
        model,
        proposal=lambda noise, x, y, u: (jax.scipy.special.ndtr(noise) < chance(x.mean[0], y)).astype(int),
        log_proposal=lambda x_prev, s, y, u: log_mass(s, chance(x_prev.mean[0], y)),
        initial_proposal=lambda key, y, u: jax.random.bernoulli(key, chance(1, y)).astype(int),
        log_initial_proposal=lambda s, y, u: log_mass(s, chance(1, y)),
    )
    return models.auxiliary(model, log_look_ahead=lambda x, y, u: -0.1 * (y - x.mean) ** 2)


def plain(model):
    return model


@pytest.mark.parametrize(
    ("adapt", "options"),
    [
        (plain, {}),
        pytest.param(guided, {}, marks=slow),
        pytest.param(plain, {"quasi": True}, marks=slow),
        pytest.param(plain, {"ess_threshold": 0.7}, marks=slow),
    ],
)
def test_three_particles_are_unbiased_for_z_and_the_filtering_moments(adapt, options):
    moments = lambda x: jnp.r_[1, x.sampled, x.mean, (x.covariance + jnp.outer(x.mean, x.mean)).ravel()]
    options = options | {"keep_means": moments, "keep_increments": True}
    runs = many(lambda key: jaxpf.particle_filter(key, adapt(build()), 3, **options), 40_000)
    for t in range(T):
        exact, now = truth(num_rows=t + 1), slice(2 * t, 2 * t + 2)
        ratios = np.exp(runs.log_increments[:, : t + 1].sum(axis=1) - exact.log_z)
        expected = np.r_[1, exact.chances @ PATHS[:, t], exact.mean[now], exact.second_moments[now, now].ravel()]
        assert_mean(ratios[:, None] * runs.means[:, t], expected, 0.03)


def z_gradients(gradient, adapt=plain, first=0, count=100_000):
    def z(part, key):
        model = adapt(build_from(part, first))
        return jnp.exp(jaxpf.particle_filter(key, model, 3, gradient=gradient).log_z - truth().log_z)

    return many(lambda key: jax.grad(z)(jnp.asarray(THETA[first:]), key), count)


def build_from(part, first):
    """The regime's law is a constant if its parameters lie before `first`."""
    theta = jnp.r_[THETA[:first], part]
    return models.rao_blackwellised(Y, covariates=U, **chain(THETA if first else theta), **coefficients(jnp, theta))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("adapt", [plain, pytest.param(guided, marks=slow)])
def test_the_score_is_unbiased_in_the_regimes_parameters_and_the_linear_parts(adapt):
    assert_mean(z_gradients("score", adapt), z_slopes(), 0.02)


@slow
@pytest.mark.filterwarnings("error")
def test_the_pathwise_gradient_is_unbiased_in_the_linear_parts_parameters():
    assert_mean(z_gradients("pathwise", first=3), z_slopes()[3:], 0.02)


@slow
def test_second_derivatives_of_the_score_are_unbiased(x64):
    direction, step = np.linspace(1, -0.5, THETA.size), 1e-3
    log_z = lambda h, key: jaxpf.particle_filter(key, build(THETA + h * direction), 3, gradient="score").log_z
    z = lambda h, key: jnp.exp(log_z(h, key) - truth().log_z)
    exact = [np.exp(truth(THETA + h * direction).log_z - truth().log_z) for h in (-step, 0, step)]
    assert_mean(many(lambda key: jax.jacfwd(jax.jacfwd(z))(0.0, key), 40_000), np.diff(exact, 2)[0] / step**2, 0.03)


@pytest.mark.filterwarnings("ignore:.*only through a comparison")
def test_a_pathwise_gradient_through_the_regime_is_refused():
    with pytest.raises(ValueError, match=r'discrete state.*takes only "score"'):
        jax.eval_shape(jax.grad(lambda theta: jaxpf.particle_filter(KEY, build(theta), 3).log_z), THETA)


@pytest.mark.parametrize("adapt", [plain, pytest.param(guided, marks=slow)])
@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda model: jaxpf.particle_filter(KEY, model, 4, gradient="marginal"), '"score"'),
        (lambda model: jaxpf.smooth(KEY, model, 4, num_paths=2), "genealogy"),
        (lambda model: jaxpf.smooth(KEY, model, 4, num_paths=2, method="exact"), "genealogy"),
        (lambda model: jaxpf.conditional_filter(KEY, model, PATHS[0], 4), "backward_sampling=False"),
        (lambda model: jaxpf.online.run(KEY, model, 4, smoother=jaxpf.smoothing.paris(lambda *x: 1.0)), "fixed_lag"),
        (lambda model: jaxpf.online.run(KEY, model, 4, smoother=jaxpf.smoothing.fixed_lag(2)), "x.sampled"),
        (lambda model: jaxpf.online.run(KEY, model, 4, smoother=jaxpf.smoothing.fixed_lag(2, mean)), "x.sampled"),
    ],
)
def test_what_is_not_valid_is_refused_with_a_remedy(adapt, call, remedy):
    with pytest.raises(ValueError, match=f"Rao–Blackwellised model.*{remedy}"):
        call(adapt(build()))


def mean(x):
    return x.mean


def test_transport_resampling_is_refused():
    pytest.importorskip("ott")
    with pytest.raises(ValueError, match="Rao–Blackwellised"):
        jaxpf.particle_filter(KEY, build(), 4, resampler=jaxpf.resampling.transport())


@slow
def test_the_linear_part_is_drawn_from_its_law_given_a_path():
    path = np.array([1, 0, 0, 1, 0])
    draws = np.asarray(many(lambda key: models.draw_linear(key, build(), path), 20_000)).reshape(-1, 2 * T)
    _, centre, covariance = given_path(path, THETA, Y)
    errors = draws - centre[: 2 * T]
    assert_mean(errors, 0, 0.01)
    assert_mean(errors[:, None] * errors[:, :, None], covariance[: 2 * T, : 2 * T], 0.02)
    with pytest.raises(ValueError, match="one path of the sampled part"):
        models.draw_linear(KEY, build(), PATHS[:3])


@slow
def test_smoothed_paths_have_the_joint_posterior():
    runs = many(lambda key: jaxpf.smooth(key, build(), 4, num_paths=1, method="genealogy"), 40_000)
    x, exact = np.reshape(runs.paths.linear, (-1, 2 * T)), truth()
    draws = np.c_[runs.paths.sampled[:, 0], x, x[:, :-2] * x[:, 2:]]
    expected = np.r_[exact.chances @ PATHS, exact.mean[: 2 * T], exact.second_moments.diagonal(2)[: 2 * T - 2]]
    assert_mean(np.exp(runs.log_z - exact.log_z)[:, None] * draws, expected, 0.03)


@slow
def test_the_online_filter_smooths_the_regime_at_a_fixed_lag():
    smoother = jaxpf.smoothing.fixed_lag(2, lambda x: x.sampled)
    last = many(lambda key: jaxpf.online.run(key, build(), 3, smoother=smoother)[1], 40_000)
    ratios = np.exp(last.log_z[:, -1:] - truth().log_z)
    assert_mean(ratios * last.smoothed[:, -1], truth().chances @ PATHS[:, -3:], 0.01)


@slow
def test_a_step_at_a_time_gives_the_filters_answer():
    model = build()
    state = jaxpf.online.init(KEY, model, 8, (Y[0], U[0]))
    for given in zip(Y[1:], U[1:], strict=True):
        state = jaxpf.online.step(state, model, given)
    np.testing.assert_allclose(state.log_z, jaxpf.particle_filter(KEY, model, 8).log_z, rtol=1e-5)


@slow
@pytest.mark.parametrize("adapt", [plain, guided])
def test_the_conditional_filter_keeps_the_posterior_whatever_moments_come_with_the_path(adapt):
    exact, count = truth(), 40_000
    paths = PATHS[np.random.default_rng(0).choice(len(PATHS), count, p=exact.chances)]
    stale = models.KalmanState(paths, np.full((count, T, 2), 3.0), np.zeros((count, T, 2, 2)), np.zeros((count, T)))
    sweep = lambda key, path: jaxpf.conditional_filter(key, adapt(build()), path, 2, backward_sampling=False).path
    moved = jax.jit(jax.vmap(sweep))(jax.random.split(KEY, count), stale)
    assert (moved.sampled != paths).any(axis=1).mean() > 0.05
    expected = np.r_[exact.chances @ PATHS, exact.mean[2 * T - 2 : 2 * T]]
    assert_mean(np.c_[moved.sampled, moved.mean[:, -1]], expected, 0.01)


def joint_moments(states, observations):
    flat = np.c_[np.reshape(states, (len(states), -1)), np.reshape(observations, (len(states), -1))]
    return flat, flat[:, None] * flat[:, :, None]


@slow
def test_simulations_have_the_models_joint_law():
    states, y = many(lambda key: models.simulate(key, build()), 20_000)
    (flat, squares), exact = joint_moments(states.linear, y), truth(num_rows=0)
    assert_mean(flat, exact.mean, 0.03)
    assert_mean(squares, exact.second_moments, 0.2)


@slow
def test_forecasts_have_the_joint_predictive_law():
    model = models.rao_blackwellised(Y[:2], covariates=U[:2], **chain(jnp.asarray(THETA)), **coefficients(jnp, THETA))

    def one(key):
        run = jaxpf.particle_filter(key, model, 1)
        return run.log_z, jaxpf.online.forecast(jax.random.fold_in(key, 1), run, model, U[2:])

    (log_z, ahead), exact = many(one, 40_000), truth(num_rows=2)
    flat, squares = joint_moments(ahead.particles.linear, ahead.observations)
    ratios, later = np.exp(log_z - exact.log_z)[:, None], np.r_[4 : 2 * T, 2 * T + 4 : 4 * T]
    assert_mean(ratios * flat, exact.mean[later], 0.03)
    assert_mean(ratios[:, None] * squares, exact.second_moments[later][:, later], 0.2)


@slow
def test_a_panels_z_is_the_product_of_its_series():
    short = np.where(np.arange(T)[:, None] < 2, Y, np.nan)
    panel = models.panel(lambda y: build(y=y), np.stack([Y, short]))
    log_z = many(lambda key: jaxpf.particle_filter(key, panel, 4).log_z, 10_000)
    assert_mean(np.exp(log_z - truth().log_z - truth(num_rows=2).log_z), 1, 0.02)


GRID = np.linspace(-2, 2, 5)


def build_at(value):
    """One number moves the regime's law, the process noise and the offset."""
    return build(THETA + value * np.array([1, 1, 0, 0, 0.3, 0, 0, 1, 0, 0]))


@slow
def test_particle_gibbs_and_pmmh_sample_the_posterior_of_a_parameter():
    thetas = [THETA + value * np.array([1, 1, 0, 0, 0.3, 0, 0, 1, 0, 0]) for value in GRID]
    log_joint = np.array([truth(theta).log_z + np.log(truth(theta).chances) for theta in thetas])
    joint = special.softmax(log_joint)
    expected = np.r_[joint.sum(axis=1) @ GRID, joint.sum(axis=0) @ PATHS]
    number = lambda path: path.sampled @ 2 ** jnp.arange(T)[::-1]
    update = lambda key, _, path: jnp.asarray(GRID)[
        jax.random.categorical(key, jnp.asarray(log_joint)[:, number(path)])
    ]
    options = {"num_iterations": 1500, "num_particles": 3, "num_chains": 16, "keep_paths": True}
    by_chain = lambda values, result: np.c_[np.mean(values, axis=1), result.paths.sampled.mean(axis=1)]

    gibbs = jaxpf.particle_gibbs(KEY, build_at, update, 0.0, backward_sampling=False, **options)
    assert_mean(by_chain(gibbs.samples, gibbs), expected, 0.03)
    log_prior = lambda value: jnp.where(jnp.abs(value) < 2.5, 0, -jnp.inf)
    marginal = jaxpf.pmmh(KEY, lambda value: build_at(jnp.round(value)), log_prior, 0.0, **options)
    assert_mean(by_chain(np.round(marginal.samples), marginal), expected, 0.03)
    with pytest.raises(ValueError, match="backward_sampling=False"):
        jaxpf.particle_gibbs(KEY, build_at, update, 0.0, **options)
