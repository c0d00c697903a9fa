"""The mixture proposal, on targets whose laws are known, behind a likelihood estimate that is noisy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxpf
from jaxpf.inference.mcmc.students import LOCAL_FREEDOM, NUM_LOCAL, WIDE_FREEDOM, Students, fit_students
from tests.inference.level_posterior import SIMULATED
from tests.two_states import assert_exact

KEY = jax.random.key(0)
FREEDOMS = [LOCAL_FREEDOM] * NUM_LOCAL + [WIDE_FREEDOM]
LEVELS = np.array([0.02, 0.25, 0.5, 0.75, 0.98])


def test_draws_and_density_are_those_of_a_mixture_of_student_laws():
    rng = np.random.default_rng(0)
    shares, centres = rng.dirichlet(np.full(7, 3)), rng.normal(size=(7, 2))
    roots = np.tril(rng.normal(size=(7, 2, 2)), -1) + np.eye(2) * rng.uniform(0.3, 2, (7, 1, 2))
    law, shapes = Students.of(*map(jnp.asarray, (np.log(shares), centres, roots))), roots @ roots.swapaxes(1, 2)
    draws = np.asarray(jax.jit(jax.vmap(law.draw))(jax.random.split(KEY, 100_000)))
    densities = [stats.multivariate_t(*one).pdf(draws[:50]) for one in zip(centres, shapes, FREEDOMS, strict=True)]
    np.testing.assert_allclose(jax.jit(law.log_density)(draws[:50]), np.log(shares @ densities), atol=1e-4)
    cdf = lambda x: stats.t.cdf(x[:, None], FREEDOMS, centres.sum(axis=1), np.sqrt(shapes.sum(axis=(1, 2)))) @ shares
    assert stats.kstest(draws.sum(axis=1), cdf).pvalue > 1e-4


def test_the_fit_to_a_stuck_chain_keeps_the_spread_of_the_walk():
    law = jax.jit(fit_students)(KEY, jnp.full((64, 2), 3.0), jnp.full(64, 64.0), jnp.full(2, 3.0), 0.1 * jnp.eye(2))
    np.testing.assert_allclose(law.roots.diagonal(axis1=1, axis2=2)[:-1], 0.1, rtol=0.1)


def noisy(theta):
    """Z is 1, and the variance of its log is 0.5."""
    log_potential = lambda x_prev, x, u: 0.5**0.5 * x - 0.25
    return jaxpf.FeynmanKac(lambda key, u: jax.random.normal(key), lambda z, x, u: x, log_potential, np.zeros(1), ())


def funnel_or_tail(is_funnel, theta):
    """θ₀ is N(0, 2²). θ₁ is N(0, exp θ₀) in the funnel, and otherwise Student's t with two degrees of freedom."""
    a, b = theta
    return -(a**2) / 8 + jnp.where(is_funnel, -a / 2 - b**2 * jnp.exp(-a) / 2, -1.5 * jnp.log1p(b**2 / 2))


def run(is_funnel, proposal="mixture", **options):
    options = {"num_iterations": 6000, "burn_in": 1000, "num_particles": 1, "num_chains": 16} | options
    return jaxpf.pmmh(KEY, noisy, Partial(funnel_or_tail, is_funnel), np.ones(2), proposal=proposal, **options)


@pytest.mark.slow
@pytest.mark.parametrize("is_funnel", [True, False])
def test_a_funnel_and_a_long_tail_are_sampled_to_their_ends(is_funnel):
    result = run(is_funnel)
    a, b = np.moveaxis(np.asarray(result.samples, float), -1, 0)
    uniforms = np.stack([stats.norm.cdf(a / 2), stats.norm.cdf(b * np.exp(-a / 2)) if is_funnel else stats.t.cdf(b, 2)])
    assert_exact((uniforms[..., None] < LEVELS).mean(axis=2).swapaxes(0, 1), LEVELS, precision=0.008)
    # The best random walk on a normal target with this noise has an ESS of under a tenth of its draws.
    assert result.summary().ess_bulk.min() > 0.1 * a.size


@pytest.mark.slow
def test_a_resumed_chain_equals_an_unbroken_one_across_a_fit():
    whole, first = (run(True, num_iterations=n, burn_in=0) for n in (400, 130))
    np.testing.assert_array_equal(run(True, num_iterations=270, burn_in=0, resume=first).samples, whole.samples)
    with pytest.raises(ValueError, match=r"Unknown proposal 'hmc'\. Choose from random_walk, mixture"):
        run(True, "hmc")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"twist": True}, {"quasi": True}, {"correlation": 0.9}], ids=str)
def test_parameters_and_paths_follow_the_exact_posterior(options):
    sizes = {"num_iterations": 6000, "burn_in": 2000, "num_particles": 16, "num_chains": 12}
    arguments = KEY, SIMULATED.build, SIMULATED.log_prior, np.zeros(2)
    starts = lambda key: jax.random.normal(key, (2,))
    result = jaxpf.pmmh(*arguments, proposal="mixture", keep_paths=True, starts=starts, **sizes, **options)
    SIMULATED.assert_sampled_by(result, precision=0.025)
    if "twist" in options:
        assert np.isfinite(result.state.anchors.points).all()
