"""A panel's series is forecast from its own last observation, by a filter and by a posterior."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models, online

KEY, N = jax.random.key(0), 4000
SHORT = [5.0, 4.1, 3.2]


def decaying(rho):
    series = lambda y: models.state_space(
        y,
        initial=lambda key, u: 5 + jax.random.normal(key),
        transition=lambda z, x, u: rho * x + 0.3 * z,
        log_observation=lambda x, y, u: norm.logpdf(y, x, 0.3),
        noise_shape=(),
    )
    return models.panel(series, [list(5 * 0.8 ** np.arange(20)), SHORT])[1]


def one_step_on():
    mean, variance = 5, 1
    for y in SHORT:
        gain = variance / (variance + 0.09)
        mean, variance = 0.8 * (mean + gain * (y - mean)), 0.64 * variance * (1 - gain) + 0.09
    return mean, variance**0.5


def posterior_at(value):
    """A result whose only draw is `value`."""
    return jaxpf.PMMHResult(jnp.full((1, 1), value), jnp.zeros((1, 1)), *[None] * 4)


def test_a_filter_of_a_shorter_series():
    model, (mean, sd) = decaying(0.8), one_step_on()
    ahead = online.forecast(KEY, jaxpf.particle_filter(KEY, model, N), model, 1)
    # The weights leave well over a quarter of the particles effective.
    assert ahead.particles[0] @ jnp.exp(ahead.log_weights) == pytest.approx(mean, abs=4.5 * sd / np.sqrt(N / 4))


def test_an_online_filter_says_that_it_goes_through_the_padding():
    model = decaying(0.8)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="ends at row 2"):
        online.run(KEY, model, 2)


@pytest.mark.slow
def test_a_posterior_of_a_shorter_series():
    (mean, sd), ahead = one_step_on(), posterior_at(0.8).forecast(KEY, decaying, 1, num_draws=N)
    assert ahead.particles.mean() == pytest.approx(mean, abs=4.5 * sd / np.sqrt(N))


def farm(rate, times, start=0):
    return models.markov_process(
        times,
        0 * times,
        start=start,
        dt=1,
        max_sub_steps=2,
        initial=lambda key, u: 0.0,
        step=lambda noise, x, u, t, dt: x + rate * dt,
        log_observation=lambda x, y, u: 0.0,
    )


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda rate: models.panel(lambda times: farm(rate, times), [[0.5, 2, 3.5], [1, 2]])[1], 2.5),
        (lambda rate: farm(rate, jnp.arange(1.0, 4), start=rate), 2.25),
    ],
    ids=["times of its own", "times from jax.numpy, and a start that is a parameter"],
)
def test_a_posterior_forecast_to_a_time(build, expected):
    ahead = posterior_at(0.5).forecast(KEY, build, [5.0], num_draws=1, num_particles=1)
    np.testing.assert_allclose(ahead.particles, [[expected]], rtol=1e-6)


def test_times_that_a_parameter_moves_are_refused():
    with pytest.raises(TypeError, match="apart from the parameters"):
        posterior_at(0.5).forecast(KEY, lambda rate: farm(rate, rate * jnp.arange(1.0, 4)), [5.0])
