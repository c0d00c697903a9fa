"""Ẑ·∇log Ẑ is unbiased for ∇Z at any N. Few particles make any fault large."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf.resampling import SCHEMES, soft
from jaxpf.resampling.schemes import as_resampler
from tests.engine.gradients.truth import (
    Z_LIMIT,
    AnyResampler,
    assert_unbiased,
    differences,
    kalman,
    linear_gaussian,
    local_level,
    local_level_log_z,
    slow,
    weighted_scores,
    z_scores,
)

Y = np.array([1.2, -0.4, 1.5, 0.9])
STRONG, WEAK = np.array([0.2, 0.8, -0.2, 0.0]), np.array([0.2, 0.8, -0.2, 1.0])
CASES = [(STRONG, 1.0), (STRONG, 0.6), (WEAK, 1.0)]
RESAMPLERS = {name: as_resampler(name) for name in SCHEMES} | {"soft": soft(0.5, scheme="multinomial")}


@functools.partial(jax.jit, static_argnums=0)
def sample(gradient, params, resampler, threshold, discount):
    """The derivatives of Ẑ and of Ẑ times the last weighted mean."""

    def estimates(params, key):
        options = dict(resampler=resampler, ess_threshold=threshold, gradient=gradient)
        options |= {} if gradient == "marginal" else {"discount": discount}
        run = jaxpf.particle_filter(key, linear_gaussian(params, Y), 5, keep_means=lambda x: x, **options)
        return jnp.exp(run.log_z) * jnp.array([1, run.means[-1]])

    return jaxpf.replicate(lambda key: jax.jacfwd(estimates)(params, key), jax.random.key(1), 8000)


def among_all(name):
    return AnyResampler(list(RESAMPLERS).index(name), tuple(RESAMPLERS.values()))


def draw(gradient, resampler, params, threshold, discount=1.0):
    exact = lambda params: np.exp(kalman(params, Y).log_z) * np.array([1, kalman(params, Y).means[-1]])
    return sample(gradient, params, resampler, threshold, discount), differences(exact, params)


@pytest.mark.slow
@pytest.mark.parametrize("name", RESAMPLERS)
@pytest.mark.parametrize("gradient", ["pathwise", "score", "marginal"])
def test_z_and_weighted_means_have_the_kalman_derivative(gradient, name):
    for params, threshold in CASES:
        assert_unbiased(*draw(gradient, among_all(name), params, threshold))


@pytest.mark.parametrize("gradient", ["score", "marginal"])
def test_so_do_the_estimators_that_use_densities(gradient):
    for params, threshold in CASES:
        assert_unbiased(*draw(gradient, RESAMPLERS["multinomial"], params, threshold))


@pytest.mark.parametrize("name", ["multinomial", "systematic_partition", "soft"])
@pytest.mark.slow
def test_the_uncorrected_gradient_fails_the_same_check(name):
    for threshold in (1.0, 0.6):
        assert np.abs(z_scores(*draw("pathwise", among_all(name), STRONG, threshold, discount=0.0))).max() > Z_LIMIT


@pytest.mark.slow
def test_a_discount_does_nothing_without_resampling():
    assert_unbiased(*draw("pathwise", among_all("multinomial"), STRONG, threshold=0.0, discount=0.0))


def scores(build, params, num_particles, runs, true_log_z, **options):
    log_z = lambda params, key: jaxpf.particle_filter(key, build(params), num_particles, **options).log_z
    one = lambda key: jax.value_and_grad(log_z)(jnp.asarray(params), key)
    return weighted_scores(*jaxpf.replicate(one, jax.random.key(2), runs), true_log_z)


def assert_right(samples, truth, precision):
    """Unbiased, by a test that would see an error of `precision` times the truth."""
    assert_unbiased(samples, truth)
    assert (np.abs(z_scores(samples, np.mean(samples, axis=0) + precision * truth)) > Z_LIMIT).all()


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["score", "marginal"])
def test_the_ou_box_in_theta_sigma_and_height(gradient):
    keywords = lambda p: dict(dt=0.25, horizon=2, half_width=0.4, theta=p[0], sigma=p[1], height=p[2])
    exact, params = lambda p: jaxpf.exact.ou_box(**keywords(p)).log_z, [0.5, 1.0, 2.0]
    samples = scores(lambda p: jaxpf.models.ou_box(**keywords(p)), params, 16, 20_000, exact(params), gradient=gradient)
    assert_right(samples, differences(exact, params, 1e-3), precision=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["pathwise", "score", "marginal"])
def test_the_cox_model_with_many_reflections(gradient):
    events = [0.1, 0.15, 0.3, 0.3, 0.42, 0.6]
    keywords = lambda p: dict(sigma=p[0], alpha=p[1], beta=p[2], window=(0, 3), dt=0.25, bounds=(0, 2))
    exact, params = lambda p: jaxpf.exact.cox(events, **keywords(p)).log_z, [0.8, 1.0, 8.0]
    runs = 2000 if gradient == "marginal" else 20_000
    samples = scores(
        lambda p: jaxpf.models.cox(events, **keywords(p)), params, 16, runs, exact(params), gradient=gradient
    )
    assert_right(samples, differences(exact, params, 1e-3), precision=0.3)


@pytest.mark.parametrize("gradient", slow("score", "marginal"))
def test_a_discrete_state_against_the_forward_algorithm(gradient):
    def build(p):
        log_bernoulli = lambda outcome, chance: jnp.log(jnp.where(outcome, chance, 1 - chance))
        return jaxpf.FeynmanKac(
            initial=lambda key, y: jax.random.bernoulli(key, p[0]),
            transition=lambda key, x, y: x ^ jax.random.bernoulli(key, p[1]),
            log_potential=lambda x_prev, x, y: -((y - p[2] * x) ** 2),
            inputs=Y,
            log_initial=lambda x, y: log_bernoulli(x, p[0]),
            log_transition=lambda x_prev, x, y: log_bernoulli(x != x_prev, p[1]),
        )

    def exact(p):
        mass = np.array([1 - p[0], p[0]])
        for y in Y:
            mass = (mass * np.exp(-((y - p[2] * np.arange(2)) ** 2))) @ [[1 - p[1], p[1]], [p[1], 1 - p[1]]]
        return np.log(mass.sum())

    params = [0.3, 0.2, 1.5]
    samples = scores(build, params, 3, 20_000, exact(params), gradient=gradient, resampler="multinomial")
    assert_right(samples, differences(exact, params), precision=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("gradient", "runs"), [("pathwise", 2000), ("score", 2000), ("marginal", 200)])
def test_the_score_of_the_nile(shared, gradient, runs):
    y, params = np.loadtxt(shared("data/nile.csv"), delimiter=",", skiprows=1)[:, 1], np.log([10_000.0, 3000.0])
    build = functools.partial(local_level, y)
    samples = scores(build, params, 200, runs, local_level_log_z(y, params), gradient=gradient)
    assert_unbiased(samples, np.array([9.8166, 1.1257]))
