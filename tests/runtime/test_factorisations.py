import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import multivariate_normal

import jaxpf
from jaxpf.runtime.internal import as_data, factorised_once
from jaxpf.runtime.internal.jaxprs import count_primitive, operations

COVARIANCE, X = np.array([[2, 0.5], [0.5, 1]], np.float32), np.array([0.3, -1], np.float32)
pytestmark = pytest.mark.unoptimised


def density(covariance, x):
    return multivariate_normal.logpdf(x, 0 * x, covariance)


FUNCTIONS = {
    "plain": density,
    "solve": lambda covariance, x: x @ jnp.linalg.solve(covariance, x) + jnp.linalg.slogdet(covariance)[1],
    "branch": lambda covariance, x: lax.cond(x[0] > 0, density, lambda c, x: density(2 * c, x), covariance, x),
    "guard": lambda covariance, x: lax.cond(x[0] > 9, lambda c, x: density(-c, x), density, covariance, x),
    "sub-steps": lambda covariance, x: lax.scan(lambda x, t: (x * t, density(covariance, x)), x, X)[1].sum(),
}


@pytest.mark.parametrize("fn", FUNCTIONS.values(), ids=FUNCTIONS)
def test_a_fixed_matrix_is_factorised_ahead_with_the_same_value_and_derivative(fn):
    once = lambda covariance: factorised_once(as_data(lambda x: fn(covariance, x), X), X)
    left = once(COVARIANCE).func.jaxpr
    assert count_primitive(left, "cholesky") == count_primitive(left, "lu") == 0
    ours = jax.jit(jax.value_and_grad(lambda covariance, x: once(covariance)(x)))
    plain = jax.jit(jax.value_and_grad(fn))
    for x in (X, -X):
        chex.assert_trees_all_close(ours(COVARIANCE, x), plain(COVARIANCE, x), rtol=1e-5)


def test_a_matrix_that_changes_is_factorised_where_it_was():
    def fn(x):
        grown = lambda covariance, _: (2 * covariance, density(covariance, x))
        return density(x[0] * COVARIANCE, x) + lax.scan(grown, COVARIANCE, length=3)[1].sum()

    assert factorised_once(as_data(fn, X), X)(X) == pytest.approx(float(fn(X)), rel=1e-5)


def test_no_loop_of_a_filter_or_its_gradient_factorises_a_users_covariance_and_both_match_kalman():
    y = np.array([[0.3, 1], [np.nan, np.nan], [-1, 0.5], [0, 2]])

    def log_z(scale, key):
        model = jaxpf.models.state_space(
            y,
            initial=lambda key, u: jax.random.normal(key, (2,)),
            transition=lambda key, x, u: jax.random.multivariate_normal(key, x, scale * COVARIANCE),
            log_observation=lambda x, y, u: multivariate_normal.logpdf(y, x, scale * COVARIANCE),
        )
        return jaxpf.particle_filter(key, model, 20).log_z

    def exact(scale):
        noise = dict.fromkeys(("transition_covariance", "observation_covariance"), scale * COVARIANCE.astype(float))
        eyes = dict.fromkeys(("transition_matrix", "observation_matrix", "initial_covariance"), np.eye(2))
        return jaxpf.exact.kalman_filter(y, initial_mean=np.zeros(2), **noise, **eyes).log_z

    batch = jax.jit(jax.vmap(jax.value_and_grad(log_z), (None, 0)))
    traced = batch.trace(0.7, keys := jax.random.split(jax.random.key(0), 2000))
    loops = [equation.params["jaxpr"] for equation in operations(traced.jaxpr) if equation.primitive.name == "scan"]
    assert loops and not any(count_primitive(loop, "cholesky") for loop in loops)
    estimates, gradients = traced.lower().compile()(0.7, keys)
    ratios = np.exp(estimates - exact(0.7))
    for draws, truth in (ratios, 1), (ratios * gradients, (exact(0.70001) - exact(0.69999)) / 2e-5):
        assert abs(draws.mean() - truth) < 4 * draws.std() / np.sqrt(draws.size)
