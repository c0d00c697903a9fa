import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from tests.models.cases import (
    BLURRED,
    FORMS,
    SHARP,
    assert_score,
    assert_unbiased,
    build,
    data,
    log_zs,
    matrices,
    values_and_gradients,
)


def kalman(theta, y):
    return jaxpf.exact.kalman_filter(y, **matrices(theta))


def runs(form, theta, y, ess_threshold=1.0):
    return log_zs(build(form, theta, y), 100, 2000, ess_threshold=ess_threshold)


@pytest.mark.parametrize("form", ["guided", "auxiliary"])
@pytest.mark.parametrize("ess_threshold", [1.0, 0.5])
@pytest.mark.parametrize("missing", [(4, 5, 11), (0, 19)])
def test_unbiased(form, ess_threshold, missing):
    y = data(SHARP, missing=missing)
    assert_unbiased(runs(form, SHARP, y, ess_threshold), kalman(SHARP, y).log_z)


@pytest.mark.slow
def test_each_form_lowers_the_variance_where_it_suits():
    variance = lambda form, theta, size: log_zs(
        build(form, theta, data(theta, missing=())), 100, size, ess_threshold=1.0
    ).var()
    assert variance("guided", SHARP, 2000) < 0.1 * variance("bootstrap", SHARP, 2000)
    # The log of a ratio of two variances has a standard error of 2 / √runs. This one is −0.16, from 60,000 runs.
    log_ratio = np.log(variance("auxiliary", BLURRED, 10_000) / variance("guided", BLURRED, 10_000))
    assert log_ratio < -4 * 2 / np.sqrt(10_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "gradient"),
    [*((form, "pathwise") for form in FORMS), ("guided", "score"), ("auxiliary", "score"), ("auxiliary", "marginal")],
)
def test_gradients(form, gradient):
    y = data(SHARP, 8, missing=(4,))
    estimates = values_and_gradients(lambda theta: build(form, theta, y), SHARP, 64, 4000, gradient=gradient)
    assert_score(*estimates, lambda theta: kalman(theta, y).log_z, SHARP)


def test_means_and_filtering_weights_have_no_look_ahead():
    y = data(BLURRED)
    model, exact = build("auxiliary", BLURRED, y), kalman(BLURRED, y)
    result = jaxpf.particle_filter(jax.random.key(0), model, 20_000, keep_history=True, keep_means=lambda x: x)
    history = result.history
    error = lambda log_w: np.abs((np.exp(log_w) * history.particles).sum(1) - exact.means) / np.sqrt(exact.covariances)
    assert error(models.filtering_log_weights(model, history)).max() < 0.05
    assert error(history.log_weights).max() > 0.3
    assert (np.abs(result.means - exact.means) / np.sqrt(exact.covariances)).max() < 0.05


@pytest.mark.slow
def test_a_built_in_model_with_a_rough_look_ahead_and_then_a_rough_proposal():
    y = data(BLURRED)
    model = models.linear_gaussian(y, **matrices(BLURRED))
    model = models.auxiliary(model, log_look_ahead=lambda x, y, u: norm.logpdf(y, x, 2))
    assert_unbiased(log_zs(model, 100, 2000), kalman(BLURRED, y).log_z)
    model = models.guided(
        model,
        proposal=lambda noise, x, y, u: 0.7 * x + 0.2 * y + 0.6 * noise,
        log_proposal=lambda x_prev, x, y, u: norm.logpdf(x, 0.7 * x_prev + 0.2 * y, 0.6),
    )
    assert_unbiased(log_zs(model, 100, 2000), kalman(BLURRED, y).log_z)


def test_mistakes():
    model = build("bootstrap", SHARP, data(SHARP))
    proposal = {"proposal": lambda noise, x, y, u: jnp.zeros(2), "log_proposal": lambda x_prev, x, y, u: 0}
    with pytest.raises(TypeError, match="needs a state-space model"):
        models.guided(models.ou_box(1), **proposal)
    with pytest.raises(ValueError, match="log_transition"):
        models.guided(dataclasses.replace(model, log_transition=None), **proposal)
    with pytest.raises(TypeError, match="log_initial_proposal"):
        alone = {"proposal": lambda noise, x, y, u: (x, 0), "initial_proposal": lambda key, y, u: y}
        jaxpf.particle_filter(jax.random.key(0), models.guided(model, **alone), 2)
    with pytest.raises(ValueError, match=r"returned shape \[2\]"):
        jaxpf.particle_filter(jax.random.key(0), models.guided(model, **proposal), 2)
