"""`twist` on models whose answers are known."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import special, stats

import jaxpf
from jaxpf import models

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def runs(model, num_particles, count=200, **options):
    one = lambda key: jaxpf.particle_filter(key, model, num_particles, **options).log_z
    return np.asarray(jaxpf.replicate(one, jax.random.key(1), count), float)


def assert_unbiased(log_z, exact, rounding=0.0):
    ratio = np.exp(log_z - exact)
    assert abs(ratio.mean() - 1) < 4 * stats.sem(ratio) + rounding


def tracking(y, scale=1.0):
    """A dict for a state, noise of lower rank than it, a vague start, and no density."""

    def initial(key, u):
        first, second = jax.random.split(key)
        return {"place": 30 * jax.random.normal(first), "speed": 1 + 3 * jax.random.normal(second)}

    def transition(noise, x, u):
        return {"place": x["place"] + x["speed"] + scale * noise / 2, "speed": x["speed"] + scale * noise}

    observe = lambda x, y, u: norm.logpdf(y, x["place"], 0.3)
    return models.state_space(y, initial=initial, transition=transition, log_observation=observe, noise_shape=())


def exact_tracking(y, scale=1.0):
    return jaxpf.exact.kalman_filter(
        y,
        transition_matrix=[[1, 1], [0, 1]],
        transition_covariance=scale**2 * np.outer([0.5, 1], [0.5, 1]),
        observation_matrix=[[1, 0]],
        observation_covariance=0.09,
        initial_mean=[0, 1],
        initial_covariance=np.diag([900, 9]),
    ).log_z


TRACK = 20 + np.random.default_rng(0).normal(size=30).cumsum().cumsum()
TRACK[[0, 7, 8, 29]] = np.nan


@pytest.mark.slow
def test_a_linear_gaussian_model_has_no_variance():
    np.testing.assert_allclose(runs(jaxpf.twist(KEY, tracking(TRACK)), 8), exact_tracking(TRACK), atol=0.01)


@pytest.mark.slow
def test_a_loop_over_data_and_parameters_and_a_start_from_another_twist():
    first = jaxpf.twist(KEY, tracking(TRACK))
    for y, scale in (TRACK + 5, 1.0), (TRACK, 2.0):
        for model in jaxpf.twist(KEY, tracking(y, scale)), jaxpf.twist(KEY, tracking(y, scale), start=first):
            np.testing.assert_allclose(runs(model, 8), exact_tracking(y, scale), atol=0.01)
    np.testing.assert_allclose(runs(jaxpf.twist(KEY, first), 8), exact_tracking(TRACK), atol=0.01)
    with pytest.raises(ValueError, match="another number of steps"):
        jaxpf.twist(KEY, tracking(TRACK[:9]), start=first)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    log_z = lambda scale, key: jaxpf.particle_filter(key, jaxpf.twist(key, tracking(TRACK, scale)), 64).log_z
    scales, exact = np.array([0.8, 1.5]), np.vectorize(lambda scale: exact_tracking(TRACK, scale))
    batch = jax.jit(jax.vmap(jax.value_and_grad(log_z), (0, None)))
    values, slopes = np.array([batch(scales, key) for key in jax.random.split(KEY, 100)]).swapaxes(0, 1)
    assert np.abs(values - exact(scales)).max() < 0.01
    error = slopes.mean(axis=0) - (exact(scales + 1e-4) - exact(scales - 1e-4)) / 2e-4
    np.testing.assert_array_less(np.abs(error), 4 * stats.sem(slopes))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "rank", "num_steps"), [(1, 1, 1), (1, 1, 2000), (5, 2, 100), (20, 20, 100)])
def test_linear_gaussian_models_of_any_size(size, rank, num_steps):
    rng, sites = np.random.default_rng(size), np.arange(size)
    noise = rng.normal(size=(size, rank)) / rank**0.5
    matrices = {
        "transition_matrix": 0.42 ** (1 + np.abs(sites - sites[:, None])),
        "transition_covariance": noise @ noise.T,
        "observation_matrix": rng.normal(size=(size, size)),
        "observation_covariance": 0.25 * np.eye(size),
        "initial_mean": np.full(size, 3.0),
        "initial_covariance": 4 * noise @ noise.T,
    }
    y = np.array(models.simulate(KEY, models.linear_gaussian(np.zeros((num_steps, size)), **matrices))[1])
    y[1:][rng.random(y[1:].shape) < 0.1] = np.nan
    log_z = runs(jaxpf.twist(KEY, models.linear_gaussian(y, **matrices)), 8)
    np.testing.assert_allclose(log_z, jaxpf.exact.kalman_filter(y, **matrices).log_z, atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("num_seen", "error", "vagueness"), [(20, 1e-3, 1e4), (3, 0.25, 1e6)])
def test_linear_gaussian_models_beyond_the_digits_of_float32(x64, num_seen, error, vagueness):
    rng, eye = np.random.default_rng(0), np.eye(20)
    matrices = {"transition_matrix": eye, "transition_covariance": eye, "initial_mean": np.zeros(20)}
    matrices |= {"observation_matrix": rng.normal(size=(20, 20)), "observation_covariance": error * eye}
    matrices |= {"initial_covariance": vagueness * eye}
    y = np.array(models.simulate(KEY, models.linear_gaussian(np.zeros((100, 20)), **matrices))[1])
    y[:, num_seen:] = np.nan
    log_z = runs(jaxpf.twist(KEY, models.linear_gaussian(y, **matrices)), 8)
    np.testing.assert_allclose(log_z, jaxpf.exact.kalman_filter(y, **matrices).log_z, atol=0.02, rtol=0)


def by_quadrature(y, points, move_sd, log_observation):
    """log Z of a random walk from a standard normal start."""
    step = points[1] - points[0]
    mass, move, total = step * stats.norm.pdf(points), step * stats.norm.pdf(points, points[:, None], move_sd), 0
    for value in y:
        mass = mass * np.exp(log_observation(value, points))
        total, mass = total + np.log(mass.sum()), mass / mass.sum() @ move
    return total


def walk(y, move_sd, log_observation):
    moves = {"initial": lambda key, u: jax.random.normal(key), "transition": lambda noise, x, u: x + move_sd * noise}
    return models.state_space(y, log_observation=log_observation, noise_shape=(), **moves)


@pytest.mark.slow
def test_counts_that_are_a_thousand_times_what_the_start_expects():
    """A quadratic that is fitted where the pilot lies overshoots them by far, at step 0 and later."""
    y = np.random.default_rng(0).poisson(3000 * np.exp(np.sin(np.arange(30) / 3)))
    exact = by_quadrature(y, np.linspace(6, 10, 2001), 0.3, lambda y, x: stats.poisson.logpmf(y, np.exp(x)))
    model = walk(y, 0.3, lambda x, y, u: y * (x - jnp.log(y)) + y - jnp.exp(x))
    constant = (y * np.log(y) - y - special.gammaln(y + 1)).sum()
    for key in jax.random.split(KEY, 6):
        np.testing.assert_allclose(runs(jaxpf.twist(key, model), 32) + constant, exact, atol=0.1, rtol=0)


@pytest.mark.slow
def test_outliers_under_a_heavy_tailed_density():
    rng = np.random.default_rng(0)
    y = 0.3 * rng.normal(size=100).cumsum() + rng.standard_t(3, 100)
    exact = by_quadrature(y, np.linspace(-12, 12, 601), 0.3, lambda y, x: stats.t.logpdf(y, 3, x))
    model = walk(y, 0.3, lambda x, y, u: jax.scipy.stats.t.logpdf(y, 3, x))
    log_z = runs(jaxpf.twist(KEY, model), 64, 2000)
    assert_unbiased(log_z, exact)
    assert log_z.var() < runs(model, 64, 2000).var() / 5


@pytest.mark.slow
def test_a_chaotic_model_is_held_near_its_data():
    """Lorenz 96, with every other site seen. A plain filter of this size is lost; a far larger one is the truth."""
    drift = lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8
    build = lambda y: models.state_space(
        y,
        initial=lambda key, u: 8 + jax.random.normal(key, (6,)),
        transition=lambda noise, x, u: x + 0.01 * drift(x) + 0.2 * noise,
        log_observation=lambda x, y, u: norm.logpdf(y, x[::2]),
        observation=lambda key, x, u: x[::2] + jax.random.normal(key, (3,)),
        noise_shape=(6,),
    )
    model = build(models.simulate(KEY, build(np.zeros((150, 3)))).observations)
    log_z = runs(jaxpf.twist(KEY, model), 64)
    assert log_z.var() < 0.01
    assert_unbiased(runs(model, 30_000, 30), special.logsumexp(log_z, b=1 / log_z.size), 4 * stats.sem(log_z))


@pytest.mark.slow
def test_volatility_against_quadrature(shared):
    y = 100 * np.diff(np.log(np.loadtxt(shared("data/gbp_usd.csv"), delimiter=",", skiprows=1, usecols=-1)))
    log_z = runs(jaxpf.twist(KEY, models.stochastic_volatility(y, mu=-1.02, rho=0.9702, sigma=0.178)), 64, 400)
    assert_unbiased(log_z, -492.454, 0.001)
    # The plain filter's is 1.5.
    assert log_z.var() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("variance", "exact", "published"), [(0.11, -3103.924, 0.0475), (0.01, -3698.938, 0.0033)])
def test_the_thalamus_against_controlled_smc(shared, variance, exact, published):
    """The variances are from the stored results of Heng, Bishop, Deligiannidis and Doucet (2020)."""
    model = models.state_space(
        np.loadtxt(shared("data/thalamus.csv"), skiprows=1),
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, x, u: 0.99 * x + variance**0.5 * noise,
        log_observation=lambda x, y, u: (
            gammaln(51.0) - gammaln(y + 1) - gammaln(51 - y) + y * x - 50 * jax.nn.softplus(x)
        ),
        noise_shape=(),
    )
    log_z = runs(jaxpf.twist(KEY, model), 128, 1000)
    # Each of the 3,000 rows has its constant rounded by about 1e-5.
    assert_unbiased(log_z, exact, 0.03)
    assert log_z.var() < 1.25 * published


@pytest.mark.slow
def test_a_cox_process_whose_start_folds_two_modes_of_its_noise_onto_one():
    parameters = {"sigma": 0.3, "alpha": 1.0, "beta": 2.0, "window": (0, 20)}
    events = [6.1, 9.4, 9.9, 10.3, 10.4, 11.0, 11.2, 12.5, 13.1]
    model = models.cox(events, **parameters)
    log_z = runs(jaxpf.twist(KEY, model), 32, 2000)
    assert_unbiased(log_z, jaxpf.exact.cox(events, **parameters).log_z, 0.002)
    assert log_z.var() < runs(model, 32, 2000).var() / 3


@pytest.mark.slow
def test_a_start_that_cannot_be_steered_is_chosen_from_many_draws():
    """Counts about a level that is drawn once, from a gamma law, and is then kept."""
    y = np.random.default_rng(0).poisson(6, 40)
    model = models.state_space(
        y,
        initial=lambda key, u: jax.random.gamma(key, 3.0),
        transition=lambda noise, x, u: x,
        log_observation=lambda x, y, u: jax.scipy.stats.poisson.logpmf(y, x),
        noise_shape=(),
    )
    exact = special.gammaln(3 + y.sum()) - np.log(2) - (3 + y.sum()) * np.log(41) - special.gammaln(y + 1).sum()
    log_z = runs(jaxpf.twist(KEY, model), 64)
    assert_unbiased(log_z, exact)
    assert log_z.var() < runs(model, 64).var() / 10


def sizes_only(y):
    """y sees the size of x and not its sign, so the posterior has a mirror image."""
    return models.state_space(
        y,
        initial=lambda key, u: 3 * jax.random.normal(key),
        transition=lambda noise, x, u: x + 0.2 * noise,
        log_observation=lambda x, y, u: norm.logpdf(y, jnp.abs(x), 0.5),
        noise_shape=(),
    )


@pytest.mark.slow
def test_two_modes_give_a_warning_and_the_right_z():
    y = 4 + 0.5 * np.random.default_rng(0).normal(size=60)
    half = {"transition_matrix": 1, "transition_covariance": 0.04, "initial_mean": 0, "initial_covariance": 9}
    exact = np.log(2) + jaxpf.exact.kalman_filter(y, observation_matrix=1, observation_covariance=0.25, **half).log_z
    for key in jax.random.split(KEY, 10):
        with pytest.warns(RuntimeWarning, match="two modes"):
            model = jaxpf.twist(key, sizes_only(y))
        assert_unbiased(runs(model, 256), exact)
    with warnings.catch_warnings(action="error"):
        batch = jax.jit(jax.vmap(jaxpf.twist, (0, None)))(jax.random.split(KEY), sizes_only(y))
    with pytest.warns(RuntimeWarning, match="For 2 of 2 twists"):
        jaxpf.twisting.check(batch)


def test_a_model_that_cannot_be_twisted_is_told_why():
    model = jaxpf.FeynmanKac(lambda key, u: 0.0, lambda noise, x, u: x, lambda *_: 0.0, jnp.zeros(3), ())
    with pytest.raises(ValueError, match="needs a model with noise_shape"):
        jaxpf.twist(KEY, dataclasses.replace(model, noise_shape=None))
    with pytest.raises(TypeError, match=r"x\['regime'\] is int32"):
        jaxpf.twist(KEY, dataclasses.replace(model, initial=lambda key, u: {"level": 0.0, "regime": 0}))
    with pytest.raises(ValueError, match="at most 256"):
        jaxpf.twist(KEY, dataclasses.replace(model, initial=lambda key, u: jnp.zeros(300)))
    with pytest.raises(TypeError, match="start is not twisted"):
        jaxpf.twist(KEY, model, start=model)
