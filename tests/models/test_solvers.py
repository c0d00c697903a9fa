"""Moves that another library computes. Whatever `jax.vmap` can map, the filter can."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from tests.models.cases import assert_unbiased, log_zs

KEY, Y = jax.random.key(0), np.array([0.5, 0.2, np.nan, -0.3, 0.4])


def solved(rate, x, dt=1.0, **options):
    term = diffrax.ODETerm(lambda t, x, args: -rate * x)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, dt, 0.1, x, **options).ys[0]


def exactly(rate, x, dt=1.0):
    return x * jnp.exp(-rate * dt)


def chain(decay, rate):
    return models.state_space(
        Y,
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, x, u: decay(rate, x) + noise,
        log_transition=lambda x_prev, x, u: norm.logpdf(x, decay(rate, x_prev)),
        log_observation=lambda x, y, u: norm.logpdf(y, x),
        noise_shape=(),
    )


def process(decay, rate):
    return models.markov_process(
        np.arange(1, 6),
        Y,
        start=0,
        dt=0.5,
        initial=lambda key, u: jax.random.normal(key),
        step=lambda key, x, u, t, dt: decay(rate, x, dt) + jax.random.normal(key),
        log_observation=lambda x, y, u: norm.logpdf(y, x),
    )


def adaptive(*arguments):
    return solved(*arguments, stepsize_controller=diffrax.PIDController(1e-6, 1e-6))


def log_z(build):
    return lambda rate: jaxpf.particle_filter(KEY, build(rate), 16).log_z


_SIZES = {"num_iterations": 3, "num_particles": 16}
USES = {
    "filter": lambda build: log_z(build)(0.5),
    "gradient": lambda build: jax.grad(log_z(build))(0.5),
    "vmap": lambda build: jax.vmap(log_z(build))(jnp.array([0.5, 1])),
    "smooth": lambda build: jaxpf.smooth(KEY, build(0.5), 16, num_paths=3).paths,
    "pmmh": lambda build: jaxpf.pmmh(KEY, build, norm.logpdf, 0.5, **_SIZES).log_z,
    "iterated_filter": lambda build: jaxpf.iterated_filter(KEY, build, 0.5, step_sd=0.1, **_SIZES).params,
    "multilevel": lambda build: (
        jaxpf.multilevel(KEY, build(0.5), num_levels=1, num_particles=16, num_replicates=2).replicates
    ),
}
SLOW = [(use, chain, solved) for use in USES if use not in ("filter", "multilevel")]
SLOW += [(use, process, adaptive) for use in ("filter", "gradient", "multilevel")]


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("use", "form", "decay"), [("filter", chain, solved), *(pytest.param(*x, marks=pytest.mark.slow) for x in SLOW)]
)
def test_an_ode_solve_gives_what_its_solution_does(use, form, decay):
    found, expected = (USES[use](lambda rate, fn=fn: form(fn, rate)) for fn in (decay, exactly))
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_scheme_of_higher_order_for_an_sde():
    def step(key, x, u, t, dt):
        path = diffrax.VirtualBrownianTree(t, t + dt, 0.01, (), key, diffrax.SpaceTimeLevyArea)
        terms = diffrax.ODETerm(lambda t, x, args: -x), diffrax.ControlTerm(lambda t, x, args: 1.0, path)
        return diffrax.diffeqsolve(diffrax.MultiTerm(*terms), diffrax.ShARK(), t, t + dt, dt / 4, x).ys[0]

    laws = {"initial": lambda key, u: 1.0, "step": step, "log_observation": lambda x, y, u: norm.logpdf(y, x, 0.3)}
    exact = norm.logpdf(1.5, np.exp(-1), np.sqrt(0.09 - np.expm1(-2) / 2))
    assert_unbiased(log_zs(models.markov_process([1], [1.5], start=0, dt=1, **laws), 64, 1000), exact)
