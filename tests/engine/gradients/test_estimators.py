"""Each estimator against a literal reading of its paper, on the particles of one run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import norm

import jaxpf
from tests.engine.gradients.truth import ESTIMATORS, differences, linear_gaussian, quick_jit

# 37 steps after the first: checkpointed segments, and a remainder.
Y = np.random.default_rng(0).normal(size=38)
PARAMS, N, KEY = np.array([0.2, 0.8, -0.2, 0.0]), 6, jax.random.key(0)


def run(gradient, params, discount=1.0):
    options = dict(gradient=gradient, resampler="systematic") | (
        {} if gradient == "marginal" else {"discount": discount}
    )
    result = jaxpf.particle_filter(KEY, linear_gaussian(params, Y), N, keep_history=True, **options)
    return result.log_z, result


@functools.partial(quick_jit, static_argnums=0)
def reverse(gradient, discount):
    return jax.grad(run, argnums=1, has_aux=True)(gradient, jnp.asarray(PARAMS), discount)


def log_joint(params, t, x_prev, x):
    """The log density of x[t] and y[t] given x[t − 1]."""
    prior = norm.logpdf(x, params[0]) if t == 0 else norm.logpdf(x, params[1] * x_prev, np.exp(params[2]))
    return prior + norm.logpdf(Y[t], x, np.exp(params[3]))


def along_the_genealogy(history, increment, discount):
    """Each particle inherits its parent's derivative, centred and discounted. With no discount the sum telescopes."""
    carried, total = np.zeros((N, PARAMS.size)), 0
    for t, (ancestors, log_weights) in enumerate(zip(history.ancestors, history.log_weights, strict=True)):
        carried = discount * carried[ancestors] + increment(t)
        mean = np.exp(log_weights) @ carried
        carried, total = carried - mean, total + mean
    return total


def host(result):
    return jax.tree.map(lambda x: np.asarray(x, np.float64 if x.dtype.kind == "f" else None), result.history)


@pytest.mark.slow
def test_score_is_fishers_identity_on_the_surviving_paths():
    gradient, result = reverse("score", 1.0)
    x = np.asarray(result.history.paths(), np.float64)
    complete = lambda params: sum(log_joint(params, t, x[:, t - 1], x[:, t]) for t in range(len(Y)))
    np.testing.assert_allclose(gradient, np.exp(result.log_weights) @ differences(complete, PARAMS), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [1.0, 0.7, 0.0])
def test_score_with_a_discount(discount):
    gradient, result = reverse("score", discount)
    x, _, ancestors = history = host(result)
    increment = lambda t: differences(lambda params: log_joint(params, t, x[t - 1, ancestors[t]], x[t]), PARAMS)
    np.testing.assert_allclose(gradient, along_the_genealogy(history, increment, discount), atol=1e-3)


@pytest.mark.parametrize("discount", [1.0, 0.7, 0.0])
def test_pathwise_replays_the_noise_along_the_genealogy(discount):
    gradient, result = reverse("pathwise", discount)
    x, _, ancestors = history = host(result)

    def log_potentials(params):
        states, sigma = x[0] - PARAMS[0] + params[0], np.exp(params[2])
        rows = [norm.logpdf(Y[0], states, np.exp(params[3]))]
        for t in range(1, len(Y)):
            noise = (x[t] - 0.8 * PARAMS[1] * x[t - 1, ancestors[t]]) / np.exp(PARAMS[2])
            parents = states[ancestors[t]]
            states = 0.8 * params[1] * parents + sigma * noise
            rows.append(log_joint(params, t, parents, states) - norm.logpdf(noise) + np.log(sigma))
        return np.array(rows)

    increments = differences(log_potentials, PARAMS)
    np.testing.assert_allclose(gradient, along_the_genealogy(history, lambda t: increments[t], discount), atol=1e-3)


@pytest.mark.slow
def test_marginal_is_the_recursion_of_poyiadjis_doucet_and_singh():
    gradient, result = reverse("marginal", 1.0)
    x, log_weights, _ = host(result)
    carried = differences(lambda params: log_joint(params, 0, None, x[0]), PARAMS)
    for t in range(1, len(Y)):
        pairs = functools.partial(log_joint, t=t, x_prev=x[t - 1], x=x[t][:, None])
        backward = softmax(log_weights[t - 1] + pairs(PARAMS), axis=1)
        carried = np.einsum("ij,ijp->ip", backward, carried + differences(pairs, PARAMS))
    np.testing.assert_allclose(gradient, np.exp(log_weights[-1]) @ carried, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["pathwise", "marginal"])
def test_forward_mode_agrees_with_reverse_mode(gradient):
    forward, _ = quick_jit(jax.jacfwd(functools.partial(run, gradient), has_aux=True))(PARAMS)
    np.testing.assert_allclose(forward, reverse(gradient, 1.0)[0], atol=1e-3)


def test_the_estimator_changes_neither_the_value_nor_its_cost():
    plain, marginal = (quick_jit(functools.partial(run, name)).lower(PARAMS).compile() for name in ESTIMATORS[::2])
    assert marginal.cost_analysis()["flops"] == plain.cost_analysis()["flops"]
    _, expected = plain(PARAMS)
    for result in [marginal(PARAMS)[1], reverse("pathwise", 1.0)[1]]:
        np.testing.assert_array_equal(result.history.ancestors, expected.history.ancestors)
        np.testing.assert_allclose(result.history.particles, expected.history.particles, atol=1e-5)
        np.testing.assert_allclose(result.log_z, expected.log_z, rtol=1e-6)
