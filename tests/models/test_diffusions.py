import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

import jaxpf
from jaxpf import models
from tests.models.cases import assert_score, assert_unbiased, log_zs, values_and_gradients

TIMES, Y = np.array([0, 0.05, 0.8, 1.0, 2.3, 2.6]), np.array([0.4, 0.1, 1.5, np.nan, 2.5, 2.0])
STEPS = np.repeat([0.05, 0.25, 0.2, 1.3 / 6, 0.15], [1, 3, 1, 6, 2])
OBSERVED = [0, 1, 4, 5, 11, 13]


def build(theta, times=TIMES, y=Y, pull=1.0):
    return models.sde(
        times,
        y,
        dt=0.25,
        initial=lambda key: jax.random.normal(key),
        log_initial=norm.logpdf,
        drift=lambda x, t: theta[0] * (pull * t - x),
        diffusion=lambda x, t: theta[1],
        log_observation=lambda x, y, t: norm.logpdf(y, x + 0.1 * pull * t, 0.5),
    )


def exact_log_z(theta):
    """The Euler chain is a linear function of its noise, so the observations are jointly normal."""
    means, loadings, time = [0], [np.eye(14)[0]], 0
    for k, step in enumerate(STEPS, 1):
        means.append(means[-1] + step * theta[0] * (time - means[-1]))
        loadings.append((1 - step * theta[0]) * loadings[-1] + theta[1] * np.sqrt(step) * np.eye(14)[k])
        time += step
    seen = ~np.isnan(Y)
    mean, loading = (np.array(values)[OBSERVED][seen] for values in (means, loadings))
    return multivariate_normal(mean + 0.1 * TIMES[seen], loading @ loading.T + 0.25 * np.eye(5)).logpdf(Y[seen])


def test_likelihood():
    assert_unbiased(log_zs(build([1.5, 0.8]), 100, 2000), exact_log_z([1.5, 0.8]))


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["pathwise", "score"])
def test_gradients(gradient):
    assert_score(*values_and_gradients(build, [0.5, 0.8], 200, 4000, gradient=gradient), exact_log_z, [0.5, 0.8])


def test_the_mesh_passes_through_every_time():
    mesh = models.sde_mesh(TIMES, 0.25)
    np.testing.assert_array_equal(mesh.observed, OBSERVED)
    np.testing.assert_array_equal(mesh.times[mesh.observed], TIMES)
    np.testing.assert_allclose(np.diff(mesh.times), STEPS)
    np.testing.assert_array_equal(models.sde_mesh(0.1 * np.arange(50), 0.1).observed, np.arange(50))


def test_unix_times_keep_their_gaps():
    with pytest.warns(RuntimeWarning, match="reads t"):
        _, points = build([1, 1], 1.7e9 + TIMES).inputs
    np.testing.assert_allclose(points.step_before[1:], STEPS, rtol=1e-4)


@pytest.mark.slow
def test_online_and_forecast_by_pieces():
    key = jax.random.key(0)
    state, _ = jaxpf.online.run(key, build([1.5, 0.8], TIMES[:5], Y[:5]), 200_000)
    piece = build([1.5, 0.8], TIMES[4:], Y[4:])
    ahead = jaxpf.online.forecast(jax.random.key(1), state, piece, jax.tree.map(lambda x: x[1:], piece.inputs[1]))
    mean = jnp.exp(state.log_weights) @ state.particles
    for time in (2.3, 2.45):
        mean += 0.15 * 1.5 * (time - mean)
    assert jnp.exp(ahead.log_weights) @ ahead.particles[-1] == pytest.approx(float(mean), abs=0.03)
    for k in range(1, piece.num_steps):
        state = jaxpf.online.step(state, piece, jax.tree.map(lambda x, k=k: x[k], piece.inputs))
    assert state.log_z == pytest.approx(exact_log_z([1.5, 0.8]), abs=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.sde_mesh([0, 2, 1], 0.1), "must increase"),
        (lambda: models.sde_mesh([0, 1], 0), "positive"),
        (lambda: models.sde_mesh([0, 1], 1e-12), "larger dt"),
        (lambda: models.sde_mesh(np.array([1, 2], "timedelta64[D]"), 1), "Choose a unit"),
        (lambda: build([1, 1], y=Y[1:]), "5 rows for 6 times"),
        (lambda: jax.jit(lambda times: build([1, 1], times))(TIMES), "Pass max_sub_steps"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


OTHER_TIMES, OTHER_Y = [0.5, 0.5, 1.2], [0.3, 0.9, 1.0]


def with_own_times(times, y, max_sub_steps=6, builder=models.sde, **options):
    options = options or {"log_observation": lambda x, y, t: norm.logpdf(y, x + 0.1 * t, 0.5)}
    laws = {"initial": jax.random.normal, "drift": lambda x, t: 1.5 * (t - x), "diffusion": lambda x, t: 0.8}
    return builder(times, y, dt=0.25, max_sub_steps=max_sub_steps, **laws, **options)


def test_each_series_of_a_panel_has_times_of_its_own():
    too_long, untimed = ([0, 1.6], [0.0, 0.0]), ([0, 1, np.nan], [0.0, 0.0, 0.0])
    series = zip((TIMES, Y), ([2.0], [0.2]), too_long, untimed, strict=True)
    panel = models.panel(with_own_times, *map(list, series))
    log_z = jaxpf.log_likelihood(jax.random.key(0), panel, 100, num_replicates=1000).replicates
    assert_unbiased(log_z[:, 0], exact_log_z([1.5, 0.8]))
    assert_unbiased(log_z[:, 1], norm.logpdf(0.2, 0.2, np.hypot(1, 0.5)))
    assert np.isnan(log_z[:, 2:]).all()


@pytest.mark.slow
def test_a_panel_of_bridges_and_the_forecast_of_one_series():
    key, options = jax.random.key(0), {"builder": models.bridge, "observation_sd": 0.05}
    panel = models.panel(lambda *row: with_own_times(*row, **options), [TIMES, OTHER_TIMES], [Y, OTHER_Y])
    alone = [with_own_times(*data, None, **options) for data in ((TIMES, Y), (OTHER_TIMES, OTHER_Y))]
    together = jaxpf.log_likelihood(key, panel, 256, num_replicates=200).replicates
    for k, model in enumerate(alone):
        own = log_zs(model, 256, 200)
        assert abs(together[:, k].mean() - own.mean()) < 4.5 * np.hypot(own.std(), own.std()) / np.sqrt(200)
    runs = [(model, jaxpf.particle_filter(key, model, 20_000)) for model in (panel[1], alone[1])]
    ahead = [jaxpf.online.forecast(key, run, model, [2.0]) for model, run in runs]
    np.testing.assert_allclose(*(x.particles @ np.exp(x.log_weights) for x in ahead), atol=0.02)


def test_spare_steps_have_no_length_and_too_few_are_refused():
    mesh = models.sde_mesh([0, 0.5, 0.6], 0.25, max_sub_steps=3)
    np.testing.assert_allclose(mesh.times, [0, 0, 0.25, 0.5, 0.5, 0.5, 0.6])
    np.testing.assert_array_equal(mesh.observed, [0, 3, 6])
    with pytest.raises(ValueError, match="one gap takes 6"):
        with_own_times(TIMES, Y, 5)
