"""`pmmh` and `fit` with a twist that follows the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxpf
from tests import short_walk
from tests.inference.level_posterior import SIMULATED

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)


def build(log_theta):
    return short_walk.build(jnp.exp(log_theta))


def log_prior(log_theta):
    return -2 * log_theta**2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"twist": True}, {"quasi": True}, {"twist": True, "correlation": 0.8}], ids=str)
def test_the_posterior_is_exact_with_two_particles(options):
    points = np.linspace(-2.5, 2, 91)
    weights = np.exp(log_prior(points)) * [short_walk.z(np.exp(x)) for x in points]
    result = jaxpf.pmmh(KEY, build, log_prior, 0.0, num_iterations=20_000, num_particles=2, num_chains=24, **options)
    samples = np.asarray(result.samples, float)
    by_chain = np.c_[samples.mean(axis=1), (samples**2).mean(axis=1)]
    exact = np.average(np.c_[points, points**2], axis=0, weights=weights)
    assert stats.sem(by_chain).max() < 0.004
    np.testing.assert_array_less(np.abs(by_chain.mean(axis=0) - exact), stats.t.isf(1e-5, 23) * stats.sem(by_chain))
    # Noise in log Z that is this large would show in the posterior, were the estimate biased or drawn again.
    assert np.std(result.log_z - np.interp(samples, points, np.log(weights) - log_prior(points))) > 0.2


@pytest.mark.slow
def test_paths_are_exact_and_a_resumed_chain_is_an_unbroken_one():
    options = {"num_particles": 2, "num_chains": 16, "twist": True, "keep_paths": True}
    run = lambda **more: jaxpf.pmmh(KEY, SIMULATED.build, SIMULATED.log_prior, np.zeros(2), **options, **more)
    whole = run(num_iterations=4000, burn_in=600)
    SIMULATED.assert_sampled_by(whole, precision=0.03)
    resumed = run(num_iterations=3950, burn_in=600, resume=run(num_iterations=50))
    np.testing.assert_array_equal(resumed.samples, whole.samples)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"twist": True}, {"twist": True, "quasi": True}], ids=str)
def test_a_fit_finds_the_maximum_and_its_curvature(options):
    def exact(theta):
        variances = {"observation_covariance": np.exp(theta[0]), "transition_covariance": np.exp(theta[1])}
        rest = {"transition_matrix": 1, "observation_matrix": 1, "initial_mean": 0, "initial_covariance": 4}
        return jaxpf.exact.kalman_filter(SIMULATED.y, **variances, **rest).log_z

    loss = lambda theta: -exact(theta) + np.sum(3 * theta + SIMULATED.prior_scale * np.exp(-theta))
    mode = optimize.minimize(loss, np.zeros(2)).x
    steps = 1e-3 * np.eye(2)
    hessian = [[loss(mode + a + b) - loss(mode + a) - loss(mode + b) + loss(mode) for a in steps] for b in steps]
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / 1e-6).diagonal())
    result = jaxpf.fit(
        KEY,
        SIMULATED.build,
        np.array([3.0, -3.0]),
        log_prior=SIMULATED.log_prior,
        optimizer=optax.adam(optax.cosine_decay_schedule(0.2, 400)),
        num_steps=400,
        num_particles=16,
        information_replicates=400,
        **options,
    )
    result.check()
    # Every step's estimate is exact, so the twist kept up with the parameters.
    np.testing.assert_allclose(result.log_z, [exact(theta) for theta in np.asarray(result.trace, float)], atol=0.01)
    np.testing.assert_array_less(np.abs(result.params - mode), 0.15 * errors)
    np.testing.assert_allclose(result.information.standard_errors, errors, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("as_panel", [False, True])
def test_a_proposal_that_the_twist_cannot_follow_still_has_a_likelihood(as_panel):
    def walk(log_sd):
        return jaxpf.models.state_space(
            jnp.array([3, 5, 9, 14, 8, 4, 2, 6, 11, 19]),
            initial=lambda key, u: 1 + jax.random.normal(key),
            transition=lambda noise, x, u: x + jnp.exp(log_sd) * noise,
            log_observation=lambda x, y, u: jax.scipy.stats.poisson.logpmf(y, jnp.exp(x)),
            noise_shape=(),
        )

    panel = lambda log_sd: jaxpf.models.panel(walk, log_sd * jnp.array([1, 0.5]))
    # The plain filter is finite over all of this prior, whose upper end is too far for the posterior's twist.
    flat = lambda log_sd: jnp.where(jnp.abs(log_sd) < 2, 0.0, -jnp.inf)
    result = jaxpf.pmmh(KEY, panel if as_panel else walk, flat, -1.0, num_iterations=5000, num_particles=16, twist=True)
    assert result.state.num_invalid.sum() == 0


@pytest.mark.parametrize("method", ["pmmh", "smc2", "fit"])
def test_each_method_twists_a_linear_model_to_its_exact_likelihood(method):
    """A plain filter of two particles would be out by several units."""
    y = np.array([0.3, 4.1, -2.8])
    fixed = {"observation_variance": 0.1, "level_variance": 1.0, "initial_variance": 1.0}
    model = lambda mean: jaxpf.models.local_level(y, initial_mean=mean, **fixed)
    options = {"num_particles": 2, "twist": True, "resampler": "multinomial"}
    if method == "pmmh":
        result = jaxpf.pmmh(KEY, model, log_prior, 0.0, num_iterations=10, **options)
        means, log_z = result.samples[0], result.log_z[0]
    elif method == "smc2":
        draw = lambda key: jax.random.normal(key) / 2
        result = jaxpf.smc2(KEY, model, log_prior, draw, num_samples=8, num_moves=1, max_particles=2, **options)
        means, log_z = result.samples, result.state.population.members.log_z
    else:
        result = jaxpf.fit(KEY, model, 0.0, optimizer=optax.sgd(0.1), num_steps=3, **options)
        means, log_z = result.trace, result.log_z
    covariance = np.minimum.outer(*[np.arange(1, 4)] * 2) + 0.1 * np.eye(3)
    exact = stats.multivariate_normal.logpdf(y - np.asarray(means)[:, None], cov=covariance)
    np.testing.assert_allclose(log_z, exact, atol=0.01)
