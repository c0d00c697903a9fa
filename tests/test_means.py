"""What `keep_means` computes may read the step's row."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from jaxpf.means import as_statistic, statistic_at

pytestmark = pytest.mark.unoptimised
KEY, Y, TRUTH = jax.random.key(0), np.array([0.3, np.nan, 1.5, -2]), np.array([0.1, 0.5, 1.0, -1.0])


def walk(sd=1.0):
    return models.state_space(
        Y,
        covariates=pd.DataFrame({"truth": TRUTH, "other": -TRUTH}),
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, x, u: x + sd * noise,
        noise_shape=(),
        log_observation=lambda x, y, u: norm.logpdf(y, x),
    )


def test_an_error_against_true_states_can_be_trained_on():
    def losses(sd):
        of_row = lambda x, y, u: ((x - u["truth"]) ** 2, norm.pdf(u["truth"], x, 0.3))
        result = jaxpf.particle_filter(KEY, walk(sd), 16, keep_means=of_row, keep_history=True)
        x, weights, truth = result.history.particles, jnp.exp(result.history.log_weights), TRUTH[:, None]
        literal = (weights * (x - truth) ** 2).sum(axis=1), (weights * norm.pdf(truth, x, 0.3)).sum(axis=1)
        return jnp.array([result.means, literal])

    for found, wanted in jax.jit(lambda sd: jax.jvp(losses, (sd,), (1.0,)))(0.7):
        assert np.abs(wanted[:, 1:]).min() > 1e-4
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_row_is_that_of_the_data_in_every_filter():
    model, row = models.auxiliary(walk(), log_look_ahead=lambda x, y, u: norm.logpdf(y, x, 2)), lambda x, u: u[1][0]
    np.testing.assert_allclose(jaxpf.particle_filter(KEY, model, 8, keep_means=row).means, TRUTH, rtol=1e-5)
    np.testing.assert_allclose(jaxpf.online.run(KEY, model, 8, keep_means=row)[1].means, TRUTH, rtol=1e-5)
    box = models.ou_box(0.25, horizon=1)
    levels = jaxpf.multilevel(KEY, box, num_levels=1, num_particles=8, num_replicates=4, keep_means=lambda x, u: u.time)
    np.testing.assert_allclose(levels.means, box.inputs.time, atol=1e-5)


@pytest.mark.parametrize("fn", [jnp.square, lambda x, k=2: x**k, lambda *x: x[0] ** 2, functools.partial(pow, exp=2)])
def test_a_function_that_needs_only_the_state_gets_only_that(fn):
    assert statistic_at(as_statistic(fn, walk()), 3.0, (1.0, 1.0)) == 9


def test_too_many_arguments_are_refused():
    with pytest.raises(TypeError, match="keep_means takes 3 arguments"):
        jaxpf.particle_filter(KEY, models.ou_box(0.25), 4, keep_means=lambda x, y, u: x)


def test_so_does_one_whose_decorator_supplies_the_rest():
    power = lambda x, k: x**k
    assert statistic_at(as_statistic(functools.wraps(power)(lambda x: power(x, 2)), walk()), 3.0, (1.0, 1.0)) == 9


def test_a_process_gives_it_the_covariates_of_the_observation():
    laws = {"initial": lambda key, u: 0.0, "step": lambda key, x, u, t, dt: x, "log_observation": lambda x, y, u: 0.0}
    model = models.markov_process([1, 2], [0, 0], start=0, dt=1, covariates=([0, 2], [[10], [30]]), **laws)
    assert (
        statistic_at(as_statistic(lambda x, y, u: u[0], model), 0.0, jax.tree.map(lambda x: x[0], model.inputs)) == 20
    )
