"""Gradients that would be zero or NaN although the value is right, and derivatives that must not be taken."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

import jaxpf
from jaxpf import models
from tests.engine.gradients.truth import quick_jit
from tests.two_states import assert_exact, repeat

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KEY, Y = jax.random.key(0), np.array([0.3, -0.2, 0.9])


def slope(build, at, size=2, **options):
    log_z = lambda theta: jaxpf.particle_filter(KEY, build(theta), size, resampler="multinomial", **options).log_z
    return quick_jit(jax.grad(log_z))(at)


def assert_unbiased(build, log_z, at, gradient):
    """The derivative of Ẑ, with two particles."""
    run = lambda key, theta: jaxpf.particle_filter(key, build(theta), 2, resampler="multinomial", gradient=gradient)
    one = lambda key: jax.grad(lambda theta: jnp.exp(run(key, theta).log_z - log_z(at)))(at)
    assert_exact(repeat(one, 100_000), (log_z(at + 1e-3) - log_z(at - 1e-3)) / 2e-3, precision=0.02)


@pytest.mark.parametrize("gradient", ["score", "marginal"])
def test_a_fixed_start_and_a_part_that_no_noise_moves_have_their_derivative(gradient):
    """θ is the start of a speed, its autoregression, and the share of it that each step adds to the place."""
    y = np.array([0.3, 0.0, 2.5, 3.5])
    build = lambda theta: models.state_space(
        y,
        initial=lambda key, u: {"speed": theta, "place": 0.0},
        log_initial=lambda x, u: 0.0,
        transition=lambda noise, x, u: {"speed": theta * x["speed"] + noise, "place": x["place"] + theta * x["speed"]},
        log_transition=lambda a, b, u: norm.logpdf(b["speed"], theta * a["speed"]),
        noise_shape=(),
        log_observation=lambda x, y, u: norm.logpdf(y, x["place"]),
    )
    exact = lambda theta: jaxpf.exact.kalman_filter(
        y,
        transition_matrix=[[theta, 0], [theta, 1]],
        transition_covariance=np.diag([1, 0]),
        observation_matrix=[0, 1],
        observation_covariance=1,
        initial_mean=[theta, 0],
        initial_covariance=np.zeros((2, 2)),
    )
    assert_unbiased(build, lambda theta: exact(theta).log_z, 0.9, gradient)


def test_a_draw_that_happens_to_equal_its_fixed_parent_is_still_a_draw():
    build = lambda theta: jaxpf.FeynmanKac(
        initial=lambda key, u: theta,
        transition=lambda key, x, u: 1.0 * jax.random.bernoulli(key, x / 2),
        log_potential=lambda x_prev, x, u: u * x,
        inputs=np.array([0.0, 1.0]),
        log_initial=lambda x, u: 0.0,
        log_transition=lambda a, b, u: jnp.log(jnp.where(b == 1, a / 2, 1 - a / 2)),
    )
    assert_unbiased(build, lambda theta: np.log1p(theta / 2 * np.expm1(1)), 1.0, "score")


@pytest.mark.parametrize("field", ["initial", "transition"])
def test_a_density_that_leaves_a_parameter_out_gets_a_warning(field):
    def log_z(theta):
        shift = lambda name: theta if name == field else 0.0
        model = jaxpf.FeynmanKac(
            lambda key, u: jnp.array([shift("initial"), jax.random.normal(key)]),
            lambda noise, x, u: x + noise + shift("transition"),
            lambda x_prev, x, u: -(x**2).sum(),
            Y,
            (),
            log_initial=lambda x, u: norm.logpdf(x[1]),
            log_transition=lambda a, b, u: norm.logpdf(b[1], a[1]),
        )
        return jaxpf.particle_filter(KEY, model, 2, gradient="score").log_z

    with pytest.warns(RuntimeWarning, match=f"but log_{field} does not"):
        jax.eval_shape(jax.grad(log_z), 0.5)


@pytest.mark.slow
def test_the_marginal_gradient_of_a_guided_model_passes_over_impossible_moves():
    log_step = lambda a, b, p: jnp.where(b == a + 1, jnp.log(p), jnp.where(b == a, jnp.log1p(-p), -jnp.inf))

    def build(p):
        model = models.state_space(
            Y,
            initial=lambda key, u: 0,
            log_initial=lambda x, u: 0.0,
            transition=lambda key, x, u: x + jax.random.bernoulli(key, p),
            log_transition=lambda a, b, u: log_step(a, b, p),
            log_observation=lambda x, y, u: norm.logpdf(y, x),
        )
        propose = lambda key, x, y, u: x + jax.random.bernoulli(key)
        return models.guided(model, proposal=propose, log_proposal=lambda a, b, y, u: log_step(a, b, 0.5))

    x = np.array([(0, *steps) for steps in itertools.product((0, 1), repeat=2)]).cumsum(axis=1)
    mass = lambda p: p ** x[:, -1] * (1 - p) ** (2 - x[:, -1]) * multivariate_normal(Y).pdf(x)
    assert_unbiased(build, lambda p: np.log(mass(p).sum()), 0.3, "marginal")


READINGS = np.array([[1.0, 5.0], [2.0, np.nan], [np.nan, np.nan]])
BARS = np.where(np.isnan(READINGS), np.nan, 2)


@pytest.mark.parametrize(
    ("covariates", "term"),
    [
        (BARS, lambda x, y, u: norm.logpdf(y, x, u)),
        # The second sensor's stand-in, 5, is below its threshold where it is missing.
        (np.array([[0, 0], [0, 9], [0, 0.0]]), lambda x, y, u: norm.logpdf(jnp.sqrt(y - u - x / 2), x)),
        (BARS, lambda x, y, u: jnp.nansum(norm.logpdf(y, x, u))),
    ],
    ids=["no error bar", "outside the support", "left out by the user"],
)
def test_a_missing_reading_has_no_part_in_a_first_or_second_derivative(covariates, term):
    functions = {"transition": lambda key, x, u: x, "log_observation": term, "covariates": covariates}
    build = lambda theta: models.state_space(READINGS, initial=lambda key, u: theta, **functions)
    log_z = lambda theta: jaxpf.particle_filter(KEY, build(theta), 2, resampler="multinomial").log_z
    seen = ~np.isnan(READINGS)
    exact = lambda theta: term(theta, READINGS[seen], covariates[seen]).sum()
    both = lambda fn: quick_jit(lambda theta: jax.value_and_grad(jax.grad(fn))(theta))(0.4)
    np.testing.assert_allclose(both(log_z), both(exact), rtol=1e-5)


def test_the_score_never_differentiates_the_simulator():
    outside = lambda fn, like, *arguments: jax.pure_callback(fn, like, *arguments, vmap_method="broadcast_all")

    def build(theta, call):
        return jaxpf.FeynmanKac(
            lambda key, u: call(np.multiply, theta, theta, jax.random.normal(key)),
            lambda noise, x, u: x + call(np.multiply, x, theta, noise),
            lambda x_prev, x, u: -((x - u) ** 2),
            Y,
            (),
            log_initial=lambda x, u: norm.logpdf(x, 0, theta),
            log_transition=lambda a, b, u: norm.logpdf(b, a, theta),
        )

    # A print reads the noise, which must not make the draw look noise-free.
    inside = lambda fn, like, a, b: jax.jit(lambda x: jax.debug.callback(lambda x: None, x) or x)(a * b)
    found, expected = (slope(lambda p, c=c: build(p, c), 0.7, gradient="score") for c in (outside, inside))
    assert found == pytest.approx(float(expected), rel=1e-5) and found != 0


def flagged(theta, flag, weight):
    def transition(noise, state, u):
        x = theta * state["x"] + noise
        return {"x": x, "high": flag(x, state["high"])}

    log_potential = lambda _, state, u: -((state["x"] - u) ** 2) + weight(state["high"])
    return jaxpf.FeynmanKac(lambda key, u: {"x": 1.0, "high": False}, transition, log_potential, Y, ())


def test_a_flag_that_only_keeps_a_record_changes_nothing():
    with_flag = slope(lambda p: flagged(p, lambda x, was: was | (x > 0), lambda high: 0), 0.5)
    without = slope(lambda p: flagged(p, lambda x, was: was, lambda high: 0), 0.5)
    assert with_flag == pytest.approx(float(without)) and without != 0


def test_a_record_with_a_parameter_of_its_own_has_no_pathwise_mean():
    log_z = lambda p: jaxpf.particle_filter(KEY, flagged(0.5, lambda x, was: x > p, lambda high: 0), 2).log_z
    with pytest.warns(RuntimeWarning, match="not that of a mean of this state"):
        jax.eval_shape(jax.grad(log_z), 0.5)


def test_a_flag_that_the_model_uses_gets_a_warning_each_time_it_is_built():
    log_z = lambda p: jaxpf.particle_filter(KEY, flagged(p, lambda x, was: x > 0, lambda high: 1.0 * high), 2).log_z
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="Boolean state.*effect of its switching"):
            jax.eval_shape(jax.grad(lambda p: log_z(p)), 0.5)
