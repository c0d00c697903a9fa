"""A twist under heavy tails, and on a model that is far from linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import integrate, stats

import jaxpf
from jaxpf import models
from jaxpf.twisting import tails
from jaxpf.twisting.twisted import Proposal, twist_of, with_twist
from tests.twisting.test_twist import assert_unbiased, runs

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("tail", [0, 0.5, 2.5])
def test_the_weight_of_a_stretched_draw_is_the_ratio_of_the_densities(tail):
    proposal = Proposal(*map(jnp.float32, ([0.7], [[0.0]], [[0.2]], np.log(0.2))))
    noise = np.linspace(-6, 6, 4001)
    z, log_ratio = jax.vmap(lambda e: proposal.draw(e[None], jnp.zeros(1), jnp.full(1, tail, float)))(noise)
    mass = integrate.cumulative_trapezoid(stats.norm.pdf(noise) * np.exp(log_ratio), noise, initial=0)
    np.testing.assert_allclose(mass, stats.norm.cdf(z[:, 0]) - stats.norm.cdf(z[0, 0]), atol=2e-3)
    log_q = tails._log_density((z[:, 0] - 0.7) / 0.2, jnp.float32(tail), 0.2) - np.log(0.2)
    assert np.quantile(np.abs(-(z[:, 0] ** 2) / 2 - log_q - log_ratio), 0.999) < 2e-3


def test_only_a_component_with_heavy_tails_is_stretched():
    log_target = lambda z: (
        norm.logpdf(z[:, 0], 0, 0.1) + jax.scipy.stats.t.logpdf(z[:, 1], 2, 0, 0.1) - z[:, 1] ** 2 / 2
    )
    light, heavy = jax.jit(lambda: tails.best_tails(log_target, 0.1 * jnp.eye(2)))()
    assert light == 0 and heavy >= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [2, 4])
def test_z_under_student_errors_is_that_of_a_grid_and_is_too_low_with_normal_tails(degrees):
    rng, x = np.random.default_rng(0), np.zeros(300)
    for t in range(1, 300):
        x[t] = 0.9 * x[t - 1] + 0.5 * rng.normal()
    y = x + 0.1 * rng.standard_t(degrees, 300)
    grid, width = np.linspace(-7, 7, 1001, retstep=True)
    move, mass, exact = stats.norm.pdf(grid[:, None], 0.9 * grid, 0.5) * width, stats.norm.pdf(grid) * width, 0
    for t in range(300):
        mass = (move @ mass if t else mass) * stats.t.pdf(y[t], degrees, grid, 0.1)
        exact, mass = exact + np.log(mass.sum()), mass / mass.sum()
    model = models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda z, x, u: 0.9 * x + 0.5 * z,
        log_observation=lambda x, y, u: jax.scipy.stats.t.logpdf(y, degrees, x, 0.1),
        noise_shape=(),
    )
    twisted = jaxpf.twist(KEY, model)
    assert_unbiased(log_z := runs(twisted, 256), exact)
    assert log_z.std() < 0.5
    fitted = twist_of(twisted, "twisted")
    assert np.median(runs(with_twist(model, fitted._replace(tails=0 * fitted.tails)), 256)) < exact - 0.5


def epidemic(cases):
    """SEIR, with a log transmission rate that is a random walk (Dureau, Kalogeropoulos and Baguelin, 2013)."""

    def step(z, x, u, t, dt):
        def rates(v):
            new, ill = jnp.exp(v["b"]) * v["S"] * v["I"], v["E"] / 1.59
            return {"S": -new, "E": new - ill, "I": ill - v["I"] / 1.08, "Z": ill, "b": 0.07 * z / jnp.sqrt(dt)}

        moved = lambda slope, h: jax.tree.map(lambda v, k: v + h * k, x, slope)
        return moved(rates(moved(rates(x), dt / 2)), dt)

    return models.markov_process(
        7.0 * np.arange(1, len(cases) + 1),
        cases,
        start=0,
        dt=1,
        step=step,
        noise_shape=(),
        accumulators=["Z"],
        initial=lambda key, u: {"S": 0.85, "E": 7e-7, "I": 7e-7, "Z": 0.0, "b": 0.7},
        log_observation=lambda x, y, u: norm.logpdf(jnp.log(y), jnp.log(jnp.maximum(x["Z"] * 5.2e6, 0)), 0.12),
    )


@pytest.mark.slow
def test_an_epidemic_is_twisted(shared):
    model = epidemic(np.loadtxt(shared("data/flu_2009.csv"), delimiter=",", skiprows=1).sum(axis=1))
    twisted, plain = runs(jaxpf.twist(KEY, model), 32), runs(model, 32_768, 40)
    ratios = np.exp(twisted - twisted.mean()), np.exp(plain - twisted.mean())
    assert abs(ratios[0].mean() - ratios[1].mean()) < 4 * np.hypot(*map(stats.sem, ratios))
    assert twisted.var() < min(0.1, plain.var())
