"""A poor proposal and a poor look-ahead change neither Z nor the smoothing law, even with two particles."""

import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf import models
from tests.two_states import assert_unbiased, chain, draw, masses, repeat, which_path

Y = np.array([0.9, -0.6, np.nan, 0.7])
POTENTIALS = np.exp(np.nan_to_num(Y)[:, None, None] * (np.array([[0, 1], [0, 1]]) - 0.5))


def guided():
    chance = lambda x_prev, y: 0.3 + 0.3 * x_prev + 0.2 * y
    log_chance = lambda x_prev, x, y: jnp.log(jnp.where(x, chance(x_prev, y), 1 - chance(x_prev, y)))
    return models.guided(
        models.state_space(Y, log_observation=lambda x, y, u: y * (x - 0.5), **chain()),
        proposal=lambda noise, x, y, u: draw(noise, chance(x, y)),
        log_proposal=lambda x_prev, x, y, u: log_chance(x_prev, x, y),
        initial_proposal=lambda key, y, u: draw(key, chance(0.5, y)),
        log_initial_proposal=lambda x, y, u: log_chance(0.5, x, y),
    )


def test_z_and_traced_paths_are_unbiased():
    model = models.auxiliary(guided(), log_look_ahead=lambda x_prev, y, u: y * x_prev + 0.3)

    def one(key):
        run = jaxpf.particle_filter(key, model, 2, resampler="multinomial", keep_history=True)
        return run.log_z, jnp.exp(run.log_weights) @ which_path(run.history.paths())

    log_z, shares = repeat(one, 250_000)
    assert_unbiased(log_z, 1, masses(4, POTENTIALS).sum())
    assert_unbiased(log_z, shares, masses(4, POTENTIALS))
