import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import jaxpf
from tests.engine.gradients.truth import (
    Z_LIMIT,
    assert_unbiased,
    differences,
    like_the_nile,
    local_level,
    local_level_log_z,
)

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
Y, PARAMS = like_the_nile(6), np.log([10_000.0, 3000.0])


def hessian(fn, params, step=1e-3):
    return differences(lambda p: differences(fn, p, step), params, step)


def prior(precision, params):
    return -precision * (params**2).sum() / 2


def estimate(key, y=Y, precision=0.5, num_replicates=200, **options):
    """So few particles that one filter's Hessian is far from the truth."""
    options = dict(num_particles=32, num_replicates=num_replicates, resampler="multinomial") | options
    return jaxpf.observed_information(
        key, Partial(local_level, y), PARAMS, log_prior=Partial(prior, precision), **options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"step": 0.2},
        {"gradient": "score", "ess_threshold": 0.5},
        {"gradient": "marginal", "resampler": "systematic_partition"},
    ],
    ids=str,
)
def test_the_information_and_its_monte_carlo_error_are_right(options):
    log_z = lambda p: local_level_log_z(Y, p)
    if "step" in options:
        truth = -differences(lambda p: differences(log_z, p), PARAMS, options["step"])
    else:
        truth = -hessian(log_z, PARAMS)
    truth = (truth + truth.T) / 2 + 0.5 * np.eye(2)
    results = [estimate(key, **options) for key in jax.random.split(KEY, 40)]
    results[0].check()
    assert_unbiased([result.matrix for result in results], truth)
    errors = np.array([result.standard_errors for result in results])
    np.testing.assert_allclose(errors[0] ** 2, np.linalg.inv(results[0].matrix).diagonal(), rtol=1e-4)
    claimed = np.sqrt(np.mean([result.monte_carlo_errors**2 for result in results], axis=0))
    # The log of a standard deviation from n draws has a standard error of 1 / √(2n).
    assert np.abs(np.log(claimed / errors.std(axis=0, ddof=1))).max() < Z_LIMIT / np.sqrt(2 * 39)


def test_the_check_names_what_is_wrong():
    with pytest.raises(ValueError, match="not positive definite"):
        estimate(KEY, precision=-50.0).check()
    with pytest.raises(ValueError, match="not finite"):
        estimate(KEY, y=np.r_[Y[:-1], 1e30]).check()
    with pytest.warns(RuntimeWarning, match="effective replicates"):
        estimate(KEY, y=np.r_[Y[:-1], 3000], precision=1e4).check()


@pytest.mark.parametrize("step", [0.0, -1.0, np.inf, {"a": 0.1}, np.ones(3)], ids=str)
def test_a_bad_step_is_refused(step):
    with pytest.raises(ValueError, match="step of the information"):
        estimate(KEY, step=step)


def test_a_fit_can_end_with_its_information():
    """The prior's curvature is known, and is all but the whole."""
    options = dict(optimizer=optax.sgd(0.0), num_steps=1, num_particles=4, information_replicates=2)
    result = jaxpf.fit(KEY, Partial(local_level, Y[:2]), PARAMS, log_prior=Partial(prior, 1e4), **options)
    np.testing.assert_allclose(result.information.standard_errors, 0.01, rtol=1e-2)


@pytest.mark.slow
def test_fit_gives_standard_errors_for_a_pytree():
    y = like_the_nile()
    build = lambda p: local_level(y, jnp.stack([p["noise"], p["signal"]]))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))
    options = dict(optimizer=optimizer, num_steps=200, num_particles=512, discount=0.9, information_replicates=400)
    result = jaxpf.fit(KEY, build, {"noise": 9, "signal": 8}, **options)
    result.check()
    flat = lambda tree: np.array(jax.tree.leaves(tree))
    truth = np.sqrt(np.linalg.inv(-hessian(lambda p: local_level_log_z(y, p), flat(result.params))).diagonal())
    errors, noise = flat(result.information.standard_errors), flat(result.information.monte_carlo_errors)
    assert (np.abs(errors - truth) < Z_LIMIT * noise).all() and (noise < 0.2 * truth).all()


@pytest.mark.slow
def test_the_cox_model_needs_a_step_and_says_so_before_fitting():
    events = [0.1, 0.15, 0.3, 0.3, 0.42, 0.6]
    keywords = lambda p: dict(sigma=p[0], alpha=1.0, beta=p[1], window=(0, 3), dt=0.25, bounds=(0, 2))
    build, params = lambda p: jaxpf.models.cox(events, **keywords(p)), np.array([0.8, 8.0])
    with pytest.raises(ValueError, match="kink"):
        options = dict(optimizer=optax.sgd(0.1), num_steps=2, num_particles=4, information_replicates=2)
        jaxpf.fit(KEY, build, params, progress=pytest.fail, **options)
    score = lambda p: differences(lambda p: jaxpf.exact.cox(events, **keywords(p)).log_z, p, 1e-3)
    truth = -differences(score, params, 0.1)
    one = lambda key: jaxpf.observed_information(key, build, params, num_particles=64, num_replicates=200, step=0.1)
    assert_unbiased([one(key).matrix for key in jax.random.split(KEY, 30)], (truth + truth.T) / 2)
