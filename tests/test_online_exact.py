"""The online filter, its smoothers and its forecasts with two particles, against sums over paths."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf
from jaxpf.smoothing import fixed_lag, paris
from tests.two_states import MOVE, assert_unbiased, filtering_masses, masses, model, paths, repeat, which_path

RUNS = 250_000


def test_z_means_and_paris_after_every_row():
    # Each of the four moves has a sum of its own, so that errors in the choice of parents cannot cancel.
    term = lambda x_prev, x, u: 0.5 * (2 * x_prev + x == np.arange(4))
    smoother = paris(term, first_term=lambda x, u: 0.25 * (x == np.arange(4) % 2), num_draws=3)
    options = {"resampler": "multinomial", "keep_means": lambda x: x, "smoother": smoother}
    trace = repeat(lambda key: jaxpf.online.run(key, model(), 2, **options)[1], RUNS)

    sums = lambda x: 0.25 * (x[:, :1] == np.arange(4) % 2) + term(x[:, :-1, None], x[:, 1:, None], None).sum(axis=1)
    assert_unbiased(trace.log_z, 1, [masses(t).sum() for t in (1, 2, 3)])
    assert_unbiased(trace.log_z, trace.means, filtering_masses())
    assert_unbiased(trace.log_z, trace.smoothed, [masses(t) @ sums(paths(t)) for t in (1, 2, 3)])


def test_a_fixed_lag_and_a_forecast_under_a_threshold():
    def one(key):
        filter_key, forecast_key = jax.random.split(key)
        options = {"resampler": "multinomial", "ess_threshold": 0.79, "smoother": fixed_lag(2)}
        last, _ = jaxpf.online.run(filter_key, model(4), 2, **options)
        ahead = jaxpf.online.forecast(forecast_key, last, model(4), model(2).inputs)
        return last.log_z, last.smoothed, jnp.exp(ahead.log_weights) @ which_path(ahead.particles.T)

    log_z, window, future = repeat(one, RUNS)
    assert_unbiased(log_z, window, masses(4) @ paths(4)[:, 1:])
    first, second = paths(2).T
    one_ahead = np.bincount(paths(4)[:, -1], masses(4)) @ MOVE
    assert_unbiased(log_z, future, one_ahead[first] * MOVE[first, second])
