"""SMC² on every kind of model, filter and prior, each against quadrature."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxpf
from jaxpf import models
from tests.inference.level_evidence import assert_agree, assert_unbiased, integrated, kalman, quadrature, run
from tests.inference.level_posterior import SIMULATED, nile
from tests.inference.test_smc2 import LEVEL, SIZES, TRUTH, first_rows

pytestmark = pytest.mark.slow
KEYS = [jax.random.key(seed) for seed in range(12)]


@pytest.mark.parametrize(
    "options", [{"num_particles": 128}, {"num_particles": 32, "quasi": True}, {"num_particles": 16, "twist": True}]
)
def test_the_nile_after_every_year(shared, options):
    level = nile(shared("data/nile.csv"))
    truth = quadrature(level)
    for seed in range(3):
        result = run(level, seed, num_samples=2000, **options)
        result.check()
        errors = np.abs(result.log_evidence - truth.log_evidence), np.abs(result.means - truth.means) / truth.sds
        print(options, *(f"{x[-1].max():.3f} at the end, {x.max():.3f} at most;" for x in errors))
        assert errors[0].max() < 0.25 and errors[1].max() < 0.15


def test_without_moves_the_evidence_is_unbiased_at_any_size():
    level = first_rows(4)
    one = lambda key: run(level, key, num_samples=2, num_particles=3, move_threshold=0).log_evidence
    assert_unbiased(np.expm1(jaxpf.replicate(one, KEYS[0], 20_000) - TRUTH.log_evidence[:4]), precision=0.02)


def test_under_vmap_with_noisy_filters():
    batch = jax.jit(jax.vmap(lambda key: run(LEVEL, key, num_samples=500, num_particles=16)))(jnp.stack(KEYS))
    assert_agree([jax.tree.map(lambda x, k=k: x[k], batch) for k in range(12)], TRUTH, precision=0.1)
    assert (batch.num_particles == 16).all()


def test_a_vague_prior_is_tempered():
    """Not one of the prior's draws is likely to lie where the first row puts the posterior."""
    y, thetas = SIMULATED.y[:4], np.linspace(-15, 15, 3001)[:, None]
    variances = {"observation_variance": 1, "level_variance": 0.5, "initial_variance": 0.5}
    # The rows depend on the parameter.
    build = lambda theta: models.local_level(y - theta, initial_mean=0, **variances)
    level = SIMULATED._replace(y=y, initial_mean=thetas[:, 0], initial_variance=0.5)
    log_z = kalman(level, np.ones(len(thetas)), 0.5)[0]
    truth = integrated(log_z, stats.norm.logpdf(thetas[:, 0], 0, 1e4) + np.log(0.01), thetas)
    prior = lambda theta: -((theta / 1e4) ** 2) / 2, lambda key: 1e4 * jax.random.normal(key)
    results = [jaxpf.smc2(key, build, *prior, **SIZES) for key in KEYS]
    assert_agree(results, truth, precision=0.07)
    results[0].check()


def test_filters_that_die_or_are_nan_and_draws_outside_the_prior():
    y, widths = np.array([0.0, 1, -0.5, 1.5, 0.3, -1]), np.linspace(0.3, 2.5, 2201)[1:, None] - 0.0005

    def build(params):
        log_potential = lambda _, x, y: jnp.where(params["width"] > 2, jnp.nan, jnp.log(abs(x - y) < params["width"]))
        return jaxpf.FeynmanKac(lambda key, y: jax.random.normal(key), lambda z, x, y: z, log_potential, y, ())

    log_z = np.log(stats.norm.cdf(y + widths) - stats.norm.cdf(y - widths)).cumsum(axis=1).T
    truth = integrated(np.where(widths.T > 2, -np.inf, log_z), -np.log(widths.size), widths)
    log_prior = lambda params: jnp.where(params["width"] > 0.3, 0, -jnp.inf)
    draw = lambda key: {"width": jax.random.uniform(key, minval=0, maxval=2.5)}
    options = {"num_samples": 2000, "num_particles": 2, "constraints": {"width": (0.1, 2.5)}, "max_particles": 4}
    results = [jaxpf.smc2(key, build, log_prior, draw, min_acceptance=0.3, **options) for key in KEYS]
    assert_agree(results, truth, precision=0.025)
    assert results[0].num_died > 0
    with pytest.warns(RuntimeWarning) as caught:
        results[0].check()
    assert "were left out" in str(caught[0].message) and "were NaN" in str(caught[1].message)
    with pytest.raises(ValueError, match="No draw of draw_prior"):
        jaxpf.smc2(KEYS[0], build, lambda params: -jnp.inf, draw, **options).check()


def adapted(level):
    def build(theta):
        noise, step = jnp.exp(theta)
        mean, sd = lambda x, y: x + step / (step + noise) * (y - x), jnp.sqrt(step * noise / (step + noise))
        model = models.guided(
            level.build(theta),
            proposal=lambda z, x, y, u: mean(x, y) + sd * z,
            log_proposal=lambda x_prev, x, y, u: norm.logpdf(x, mean(x_prev, y), sd),
        )
        return models.auxiliary(model, log_look_ahead=lambda x, y, u: norm.logpdf(y, x, jnp.sqrt(step + noise)))

    return build


def diffusion(level):
    return lambda theta: models.sde(
        np.arange(level.y.size),
        level.y,
        dt=0.5,
        initial=lambda key: 2 * jax.random.normal(key),
        drift=lambda x, t: 0 * x,
        diffusion=lambda x, t: jnp.exp(theta[1] / 2),
        log_observation=lambda x, y, t: norm.logpdf(y, x, jnp.exp(theta[0] / 2)),
    )


def process(level):
    return lambda theta: models.markov_process(
        np.arange(level.y.size),
        level.y,
        start=0,
        dt=0.5,
        initial=lambda key, u: {"x": 2 * jax.random.normal(key)},
        step=lambda key, s, u, t, dt: {"x": s["x"] + jnp.sqrt(dt * jnp.exp(theta[1])) * jax.random.normal(key)},
        log_observation=lambda s, y, u: norm.logpdf(y, s["x"], jnp.exp(theta[0] / 2)),
    )


@pytest.mark.parametrize(
    ("kind", "options", "stride"),
    [
        (adapted, {"ess_threshold": 0.5}, 1),
        (adapted, {"twist": True, "quasi": True, "num_particles": 8, "max_particles": 8}, 1),
        (diffusion, {}, 2),
        (diffusion, {"twist": True, "num_particles": 8, "max_particles": 8}, 2),
        (process, {"resampler": "killing"}, 1),
    ],
)
def test_each_kind_of_model_goes_on_with_new_rows(kind, options, stride):
    results = []
    for key in KEYS:
        first = run(LEVEL, key, kind(first_rows(7)), **SIZES | options)
        result = run(LEVEL, key, kind(LEVEL), resume=first.state, **SIZES | options)
        np.testing.assert_array_equal(result.log_evidence[: first.ess.size], first.log_evidence)
        observed = {name: getattr(result, name)[::stride] for name in ("log_evidence", "means", "sds")}
        results.append(type("Observed", (), observed))
    assert_agree(results, TRUTH, precision=0.1)
    revised = LEVEL._replace(y=LEVEL.y + (np.arange(LEVEL.y.size) == 5))
    wrong = run(LEVEL, key, kind(revised), **SIZES | options)
    mended, unbroken = (run(LEVEL, key, kind(LEVEL), resume=x, **SIZES | options) for x in (wrong, None))
    np.testing.assert_allclose(mended.log_evidence, unbroken.log_evidence, rtol=1e-5)
    (means, sds), (_, paths) = LEVEL.moments(), mended.draw_paths(key, kind(LEVEL))
    # The paths share the run's parameter particles, so count only a quarter of them.
    assert abs(jax.tree.leaves(paths)[0][:, -1].mean() - means[-1]) < 4 * sds[-1] / np.sqrt(50)


def test_numpyro_priors_and_a_fixed_parameter(x64):
    distributions = pytest.importorskip("numpyro.distributions")
    prior = {"observation_variance": distributions.InverseGamma(3, 2), "level_variance": distributions.Uniform(0, 2)}
    build = lambda p: models.local_level(SIMULATED.y, **{"initial_mean": 0, "initial_variance": 4} | p)
    steps, noises = (x.ravel() for x in np.meshgrid(np.arange(0.005, 2, 0.01), np.arange(0.01, 40, 0.02)))
    log_masses = stats.invgamma.logpdf(noises, 3, scale=2) + np.log(0.02 * 0.01 / 2)
    truth = integrated(kalman(SIMULATED, noises, steps)[0], log_masses, np.c_[steps, noises])
    results = [jaxpf.smc2(key, build, prior, **SIZES) for key in KEYS]
    assert_agree(results, truth, precision=0.06, steps=slice(8, None))

    draw = lambda key: {name: prior[name].sample(k) for name, k in zip(prior, jax.random.split(key), strict=True)}
    options = SIZES | {"constraints": {"initial_mean": "fixed"}}
    result = jaxpf.smc2(KEYS[0], build, prior, lambda key: draw(key) | {"initial_mean": 0}, **options)
    assert (result.samples["initial_mean"] == 0).all()
    spread = np.std([x.log_evidence[-1] for x in results])
    assert abs(result.log_evidence[-1] - truth[0][-1]) < 5 * spread
    with pytest.raises(ValueError, match="must return the value to hold it at"):
        jaxpf.smc2(KEYS[0], build, prior, lambda key: draw(key) | {"initial_mean": jax.random.normal(key)}, **options)


def test_check_warns_when_n_may_not_grow_enough():
    result = run(LEVEL._replace(y=3 * LEVEL.y), num_samples=200, num_particles=1, max_particles=1, num_moves=2)
    with pytest.warns(RuntimeWarning) as caught:
        result.check()
    assert any("Raise num_particles or max_particles" in str(warning.message) for warning in caught)


def test_two_devices_give_the_same_run():
    code = """
import json, jax
from tests.inference.level_evidence import run
from tests.inference.level_posterior import SIMULATED
result = run(SIMULATED, num_samples=51, num_particles=2, max_particles=4, min_acceptance=1)
arrays = result.num_particles, result.log_evidence, result.samples
print(json.dumps([jax.device_count(), *(x.tolist() for x in arrays)]))
"""
    environment = lambda count: os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}
    command, root = [sys.executable, "-c", code], os.path.dirname(jaxpf.__path__[0])
    one, two = (json.loads(subprocess.check_output(command, env=environment(count), cwd=root)) for count in (1, 2))
    assert (one[0], two[0], one[1][-1]) == (1, 2, 4) and one[1:] == two[1:]
