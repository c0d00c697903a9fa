"""A diffusion's times: repeated, to be forecast, and arriving one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

import jaxpf
from jaxpf import models, online

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
TIMES, Y = np.array([0, 0, 0.3, 2, 2]), np.array([0.1, -0.4, 0.4, 2.2, 1.5])
N = 20_000


def brownian(times=TIMES, y=Y, sd=0.8, **changes):
    """With unit drift. Euler's steps are exact for it."""
    functions = {
        "initial": jax.random.normal,
        "log_initial": norm.logpdf,
        "drift": lambda x, t: 1.0,
        "diffusion": lambda x, t: sd,
        "log_observation": lambda x, y, t: norm.logpdf(y, x),
        "observation": lambda key, x, t: x + jax.random.normal(key),
    }
    return models.sde(times, y, dt=0.25, **functions | changes)


def covariance(s, t, sd=0.8):
    return 1 + sd**2 * np.minimum.outer(s, t)


def exact_log_z(sd=0.8):
    return multivariate_normal(TIMES, covariance(TIMES, TIMES, sd) + np.eye(5)).logpdf(Y)


def posterior_mean(times):
    return times + covariance(times, TIMES) @ np.linalg.solve(covariance(TIMES, TIMES) + np.eye(5), Y - TIMES)


def test_repeated_times_give_the_likelihood_the_score_and_the_smoothed_means():
    def one(key):
        run = lambda sd: jaxpf.particle_filter(key, brownian(sd=sd), 4, gradient="score", resampler="multinomial")
        z, slope = jax.jvp(lambda sd: jnp.exp(run(sd).log_z - exact_log_z()), (0.8,), (1.0,))
        paths = jaxpf.smooth(key, brownian(), 4, num_paths=1, resampler="multinomial").paths
        return jnp.r_[z, slope, z * paths[0, models.sde_mesh(TIMES, 0.25).observed]]

    draws = np.asarray(jaxpf.replicate(one, KEY, N), float)
    truth = np.r_[1, (exact_log_z(0.8001) - exact_log_z(0.7999)) / 2e-4, posterior_mean(TIMES)]
    assert (np.abs(draws.mean(axis=0) - truth) < 4.5 * draws.std(axis=0) / np.sqrt(N)).all()
    np.testing.assert_array_equal(draws[:, 2], draws[:, 3])


def test_a_fixed_start_keeps_its_score_and_a_proposal_waits_while_no_time_passes():
    def log_z(start):
        model = brownian([0, 0], Y[:2], initial=lambda key: start, log_initial=lambda x: 0.0)
        model = models.guided(
            model, proposal=lambda z, x, y, u: x + z, log_proposal=lambda a, b, y, u: norm.logpdf(b, a)
        )
        return jaxpf.particle_filter(KEY, model, 2, gradient="score", resampler="multinomial").log_z

    exact = lambda start: norm.logpdf(Y[:2], start).sum()
    np.testing.assert_allclose(*(jax.value_and_grad(fn)(0.5) for fn in (log_z, exact)), rtol=1e-5)


@pytest.mark.parametrize("origin", [0, 1.7e9 + 0.125])
def test_one_observation_at_a_time_is_the_batch_filter_and_forecasts_take_times(origin):
    model, times, options = brownian(origin + TIMES), origin + TIMES, {"resampler": "multinomial"}
    state = online.init(KEY, model, N, Y[0], **options)
    for time, y in zip(times[1:], Y[1:], strict=True):
        state = online.step(state, model, y, time=time)
    batch = jaxpf.particle_filter(KEY, model, N, **options)
    assert state.log_z == pytest.approx(float(batch.log_z), abs=1e-3)

    for last in state, batch:
        ahead = online.forecast(KEY, last, model, origin + np.array([2, 3, 4.1]))
        moves = np.asarray(ahead.particles - last.particles)
        assert ahead.observations.shape == (3, N) and not moves[0].any()
        for move, gap in zip(moves[1:], (1, 2.1), strict=True):
            assert abs(move.mean() - gap) < 4.5 * 0.8 * np.sqrt(gap / N)
            assert abs(move.var() / (0.64 * gap) - 1) < 4.5 * np.sqrt(2 / N)


def test_a_dict_is_a_state():
    model = brownian(
        initial=lambda key: {"x": jax.random.normal(key), "clock": jnp.zeros(2)},
        drift=lambda s, t: {"x": 1.0, "clock": jnp.array([1.0, 2.0])},
        diffusion=lambda s, t: {"x": 0.8, "clock": 0.0},
        log_observation=lambda s, y, t: norm.logpdf(y, s["x"]),
    )
    result = jaxpf.particle_filter(KEY, model, N, resampler="multinomial")
    np.testing.assert_allclose(result.particles["clock"][0], [2, 4], rtol=1e-5)
    # A filter of these five rows has a variance of log Z under 10 / N.
    assert abs(result.log_z - exact_log_z()) < 4.5 * np.sqrt(10 / N)
    with pytest.raises(ValueError, match=r"drift returned shape .* shaped like the state"):
        brownian(initial=lambda key: {"x": 0.0}, drift=lambda s, t: {"y": 0.0})


def test_large_times_matter_only_to_a_model_that_reads_them(recwarn):
    brownian(1.7e9 + TIMES)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="reads t.*Centre"):
        brownian(1.7e9 + TIMES, drift=lambda x, t: jnp.sin(t))
    with pytest.warns(RuntimeWarning, match="reads t.*Centre"):
        models.path_integral(
            1.7e9 + np.arange(9), initial=lambda key: 0.0, transition=lambda *_: 0.0, potential=lambda x, t: t % 2
        )


def test_mistakes_are_named():
    model = brownian()
    state = online.init(KEY, model, N, Y[0], time=1, resampler="multinomial")
    with pytest.raises(TypeError, match="as time="):
        online.step(state, model, 0.5)
    with pytest.raises(ValueError, match=r"goes back from 1\.0 to 0\.5"):
        online.step(state, model, 0.5, time=0.5)
    with pytest.raises(ValueError, match=r"goes back from 4\.0 to 3\.0"):
        online.forecast(KEY, state, model, [4, 3])
    with pytest.raises(TypeError, match="not for a number of steps"):
        online.forecast(KEY, state, model, 3)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda state: online.step(state, model, 0.5, time=2))(state)
    level = models.local_level(Y, observation_variance=1, level_variance=1, initial_mean=0, initial_variance=1)
    with pytest.raises(TypeError, match=r"Only a model from jaxpf\.models\.sde"):
        online.step(state, level, 0.5, time=2)
