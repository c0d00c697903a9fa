import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy.optimize import minimize_scalar

import jaxpf
from jaxpf import models
from tests.models.cases import assert_mean, assert_score, assert_unbiased, log_zs, values_and_gradients
from tests.models.euler_chains import LINEAR, SCALAR, THETA, TIMES, WELL, double_well

KEY = jax.random.key(0)
OBSERVED = models.sde_mesh(TIMES, 0.25).observed
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def well(times, y, **options):
    return models.bridge(times, y, **{"dt": 1 / 64, "initial": jax.random.normal, **WELL, **options})


@pytest.mark.parametrize("case", [name if name == "exact" else slow(name) for name in LINEAR])
def test_z_is_that_of_the_normal_chain(case):
    assert_unbiased(log_zs(LINEAR[case].build(THETA), 16, 4000), LINEAR[case].log_z(THETA))


def test_log_z_is_precise_however_small_the_errors():
    run = jax.jit(lambda y, sd: log_zs(well(double_well(30, 0)[0], y, observation_sd=sd), 128, 200))
    for sd in 0.01, 0.001, 1e-7, 0.0:
        assert run(double_well(30, sd)[1], sd).std() < 0.25


@pytest.mark.parametrize("sd", [slow(0), slow(0.1)])
def test_a_diffusion_that_depends_on_the_state_against_quadrature(sd):
    drift, diffusion = lambda x, t: x - x**3 + t, lambda x, t: 0.6 + 0.3 * jnp.sin(2 * x + t)
    grid, times, y = np.linspace(-3, 3.5, 1301), [0, 0.5, 0.8], [0.2, 1.1, 0.4]
    move = lambda x, new, t: np.asarray(norm.pdf(new, x + 0.1 * drift(x, t), 0.1**0.5 * diffusion(x, t)))
    at = lambda value: np.asarray(norm.pdf(value, grid, sd)) if sd else 200 * np.isclose(grid, value)
    mass = 1.0 * np.isclose(grid, y[0]) * (norm.pdf(0, 0, sd) if sd else 1)
    for k in range(8):
        mass = mass @ move(grid[:, None], grid, k / 10) / 200 * {4: at(y[1]), 7: at(y[2])}.get(k, 1)
    model = models.bridge(
        times, y, dt=0.1, initial=lambda key: 0.2, drift=drift, diffusion=diffusion, observation_sd=sd
    )
    assert_unbiased(log_zs(model, 16, 4000), np.log(mass.sum()))


@pytest.mark.slow
def test_an_initial_law_that_is_not_normal_is_drawn_as_it_is():
    initial = lambda key: (z := jax.random.normal(key, (2,)))[0] + 2 * jnp.sign(z[1])
    exact = np.log(norm.pdf(1.5, np.array([-2, 2]), np.hypot(1, 0.5)).mean())
    assert_unbiased(log_zs(well([0, 0.1], [1.5, np.nan], initial=initial, observation_sd=0.5), 16, 4000), exact)


@pytest.mark.parametrize(
    ("case", "gradient"),
    [slow("scalar", "pathwise"), slow("exact", "pathwise"), slow("mixed", "pathwise"), slow("exact", "score")],
)
def test_gradients(case, gradient):
    build = lambda theta: LINEAR[case].build(theta, log_initial=lambda x: 0.0)
    assert_score(*values_and_gradients(build, THETA, 32, 4000, gradient=gradient), LINEAR[case].log_z, THETA)


@pytest.mark.parametrize(
    ("case", "method"), [slow("exact", "mcmc"), slow("scalar", "exact"), slow("mixed", "genealogy")]
)
def test_smoothed_paths_have_the_exact_moments(case, method):
    model, (means, variances) = LINEAR[case].build(THETA), LINEAR[case].smoothed(THETA)
    paths = jaxpf.replicate(lambda key: jaxpf.smooth(key, model, 500, num_paths=20, method=method).paths, KEY, 200)
    assert_mean(paths.mean(axis=1), means, slack=2e-3)
    assert_mean(((paths - means) ** 2).mean(axis=1), variances, slack=2e-3)


@pytest.mark.slow
def test_particle_gibbs_keeps_the_smoothing_law_with_two_particles():
    model, (_, loadings, _, read, covariance, _) = SCALAR.build(THETA), SCALAR.joint(THETA)
    exact_means, variances = SCALAR.smoothed(THETA)
    cross = loadings[:, 0] @ read.T
    posterior = loadings[:, 0] @ loadings[:, 0].T - cross @ np.linalg.solve(covariance, cross.T)
    paths = np.random.default_rng(0).multivariate_normal(exact_means[:, 0], posterior, 40_000)[..., None]
    move = jax.vmap(lambda key, path: jaxpf.conditional_filter(key, model, path, 2).path)
    moved = move(jax.random.split(KEY, len(paths)), paths)
    assert 0.2 < (moved != paths.astype(np.float32)).mean() < 0.9
    assert_mean(moved, exact_means)
    assert_mean((moved - exact_means) ** 2, variances)
    assert_mean(np.diff(moved, axis=1) ** 2 - np.diff(paths, axis=1) ** 2, 0)


@pytest.mark.unoptimised
def test_the_gradient_is_that_of_the_estimate_and_paths_pass_through_exact_readings():
    """With one gap nothing is resampled, so the estimate is a smooth function of the parameter."""
    build = lambda sigma: well([0, 1], [0.2, 1.0], dt=0.25, observation_sd=0, diffusion=lambda x, t: sigma)
    run = jax.jit(jax.value_and_grad(lambda sigma: jaxpf.particle_filter(KEY, build(sigma), 8).log_z))
    np.testing.assert_allclose(run(0.7)[1], (run(0.71)[0] - run(0.69)[0]) / 0.02, rtol=2e-3)
    paths = jaxpf.smooth(KEY, build(0.7), 8, num_paths=5).paths
    assert (paths[:, 0] == np.float32(0.2)).all() and (paths[:, -1] == 1).all() and np.ptp(paths[:, 2]) > 0


@pytest.mark.slow
def test_increments_belong_to_the_readings_and_an_online_filter_makes_the_same_draws():
    model = SCALAR.build(THETA)
    run = jaxpf.particle_filter(KEY, model, 4000, keep_increments=True, keep_history=True)
    exact = np.diff([0, norm.logpdf(0.2, 0.5, np.hypot(1, 0.05)), *(SCALAR.up_to(k).log_z(THETA) for k in range(2, 7))])
    np.testing.assert_allclose(run.log_increments[OBSERVED], exact, atol=0.05)
    assert not np.delete(run.log_increments, OBSERVED).any()
    moved = np.flatnonzero((run.history.ancestors != np.arange(4000)).any(axis=1))
    assert moved.size and set(moved) <= set(OBSERVED[~np.isnan(SCALAR.y[:, 0])] + 1)

    state = jaxpf.online.init(KEY, model, 4000, SCALAR.y[0])
    state = jaxpf.online.step(state, model, SCALAR.y[1], time=TIMES[1])
    np.testing.assert_allclose(state.log_z, run.log_increments[: OBSERVED[1] + 1].sum(), atol=1e-4)


@pytest.mark.slow
def test_simulations_and_forecasts_are_not_steered():
    model = SCALAR.build(THETA)
    means, *_ = SCALAR.joint(THETA)
    states, readings = jaxpf.replicate(lambda key: models.simulate(key, model), KEY, 4000)
    assert_mean(states, means)
    assert_mean((readings - states) ** 2, 0.05**2)
    early, unseen = SCALAR.up_to(4), dataclasses.replace(SCALAR, y=np.where(TIMES[:, None] < 2, SCALAR.y, np.nan))
    run = jaxpf.particle_filter(KEY, early.build(THETA), 20_000)
    ahead = jaxpf.online.forecast(KEY, run, early.build(THETA), TIMES[4:])
    expected = unseen.smoothed(THETA)[0][OBSERVED[4:], 0]
    np.testing.assert_allclose(ahead.particles[..., 0] @ np.exp(ahead.log_weights), expected, atol=0.03)


POSITIVE, LOG_PRIOR = {"sigma": "positive"}, lambda params: -params["sigma"]


def scale_only(params):
    return SCALAR.build([THETA[0], params["sigma"], 1.0])


@pytest.fixture(scope="module")
def posterior():
    """The mean of the diffusion's scale under an exponential prior, and the log evidence."""
    grid = np.linspace(0.02, 8, 400)
    density = np.exp([SCALAR.log_z([THETA[0], sigma, 1]) - sigma for sigma in grid])
    return density @ grid / density.sum(), np.log(density.sum() * 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"correlation": 0.9}, {"quasi": True}, {"twist": True}], ids=str)
def test_pmmh_has_the_exact_posterior(posterior, options):
    sizes = {"num_iterations": 3000, "num_particles": 8, "num_chains": 16}
    result = jaxpf.pmmh(KEY, scale_only, LOG_PRIOR, {"sigma": 1.0}, constraints=POSITIVE, **sizes, **options)
    assert_mean(result.samples["sigma"].mean(axis=1), posterior[0])


@pytest.mark.slow
def test_smc2_has_the_exact_evidence(posterior):
    options = {"num_samples": 200, "num_particles": 16, "constraints": POSITIVE}
    draw = lambda key: {"sigma": jax.random.exponential(key)}
    run = lambda key: jaxpf.smc2(key, scale_only, LOG_PRIOR, draw, **options).log_evidence[-1]
    assert_unbiased([run(key) for key in jax.random.split(KEY, 30)], posterior[1])


@pytest.mark.slow
def test_fit_and_iterated_filtering_find_the_maximum():
    best = minimize_scalar(lambda sigma: -SCALAR.log_z([THETA[0], sigma, 1]), bounds=(0.05, 3))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 200))
    options = {"constraints": POSITIVE, "num_particles": 256}
    fitted = jaxpf.fit(KEY, scale_only, {"sigma": 1.5}, optimizer=optimizer, num_steps=200, **options)
    searched = jaxpf.iterated_filter(KEY, scale_only, {"sigma": 1.5}, step_sd=0.1, num_iterations=100, **options)
    assert all(SCALAR.log_z([THETA[0], float(x.params["sigma"]), 1]) > -best.fun - 0.05 for x in (fitted, searched))


def test_a_proposal_of_ones_own_sees_the_next_reading_and_the_time_left():
    def law(x, y, u):
        rate, step, spread = u.previous_time - THETA[0] * x, u.step_before, 0.64 * u.time_left + 0.05**2
        mean = x + step * (rate + 0.64 * (y - x - rate * u.time_left) / spread)
        return mean, jnp.sqrt(0.64 * step * (1 - 0.64 * step / spread))

    y = np.r_[np.nan, SCALAR.y[1:-1, 0], np.nan]
    plain = models.sde(
        TIMES,
        y,
        dt=0.25,
        initial=lambda key: 0.5 + jax.random.normal(key),
        drift=lambda x, t: t - THETA[0] * x,
        diffusion=lambda x, t: 0.8,
        log_observation=lambda x, y, t: norm.logpdf(y, x, 0.05),
    )
    proposal = lambda noise, x, y, u: law(x, y, u)[0] + law(x, y, u)[1] * noise
    log_proposal = lambda x_prev, x, y, u: norm.logpdf(x, *law(x_prev, y, u))
    own = log_zs(models.guided(plain, proposal=proposal, log_proposal=log_proposal, to_next_reading=True), 16, 2000)
    assert_unbiased(own, dataclasses.replace(SCALAR, y=y[:, None]).log_z(THETA))
    assert own.std() < 0.5


@pytest.mark.slow
def test_a_replaced_potential_counts_and_a_replaced_move_is_refused():
    model = SCALAR.build(THETA)
    wider = SCALAR.build(THETA * [1, 1, 0.7])
    assert_unbiased(
        log_zs(dataclasses.replace(model, log_potential=wider.log_potential), 16, 4000),
        SCALAR.log_z(THETA * [1, 1, 0.7]),
    )
    with pytest.raises(ValueError, match="transition was replaced"):
        jaxpf.particle_filter(KEY, dataclasses.replace(model, transition=lambda noise, x, u: x + noise), 4)


def test_a_score_through_exact_readings_that_move_is_refused():
    build = lambda scale: well([0, 1], scale * jnp.ones(2), dt=0.5, observation_sd=0, log_initial=lambda x: 0.0)
    with pytest.raises(ValueError, match="pins the state"):
        jax.eval_shape(jax.grad(lambda x: jaxpf.particle_filter(KEY, build(x), 4, gradient="score").log_z), 1.0)


def test_columns_keep_their_order_and_their_names():
    frame = pd.DataFrame({"b": [1.0, 2], "a": [3.0, 4]})
    for y in frame, frame.to_dict("list"):
        model = well([0, 1], y, initial=lambda key: jnp.zeros(2), observation_sd=0.1)
        np.testing.assert_array_equal(model.inputs.data[0][-1], [2, 4])
        assert model.observation.names.y.names == ("b", "a")


@pytest.mark.slow
def test_errors_below_rounding_give_the_z_of_exact_readings():
    laws = {"dt": 0.25, "initial": lambda key: 1000.0, "drift": lambda x, t: 1000 - x}
    run = jax.jit(
        lambda sd: (
            jaxpf.particle_filter(KEY, well([0, 1, 2], [np.nan, 1001, 1000.3], observation_sd=sd, **laws), 64).log_z
        )
    )
    np.testing.assert_allclose([run(sd) for sd in (1e-4, 1e-5, 1e-6, 1e-8, 1e-10)], run(0.0), atol=0.01)


PAIR = {"initial": lambda key: jnp.zeros(2)}
TIED = {"initial": lambda key: jnp.exp(jnp.cumsum(jax.random.normal(key, (2,)))), "y": [[1, np.nan]] * 3}


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("options", "is_sound"),
    [
        ({"times": [0, 1, 1]}, False),
        (TIED, False),
        (TIED | {"initial": lambda key: jnp.exp(jax.random.normal(key, (2,)))}, True),
        (TIED | {"initial": lambda key: jax.random.uniform(key, (2,))}, True),
        (TIED | PAIR | {"diffusion": lambda x, t: jnp.array([1.0, 0])}, True),
    ],
)
def test_exact_readings_that_cannot_be_checked_beforehand_fail_in_the_filter(options, is_sound):
    build = lambda sd: well(**{"times": [0, 1, 2], "y": [0, 1, 3], "observation_sd": sd} | options)
    assert np.isfinite(jax.jit(lambda sd: jaxpf.particle_filter(KEY, build(sd), 4).log_z)(0.0)) == is_sound
    assert not is_sound or build(0).num_steps == 129


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation_sd": -1}, "not negative"),
        ({"observation_sd": [1, 2]}, "observation_sd has shape"),
        (PAIR, "Pass observation_matrix"),
        (PAIR | {"observation_matrix": np.eye(2)}, r"it must be \(1, 2\)"),
        ({"initial": lambda key: {"x": 0.0}}, "a scalar or a vector"),
        ({"observation_sd": 0, "times": [0, 1, 1]}, "repeats the time 1"),
        (TIED | {"observation_sd": 0}, "not linear"),
        (
            PAIR | {"observation_sd": 0, "observation_matrix": [1, 0], "diffusion": lambda x, t: jnp.array([0, 1.0])},
            "noise of its own",
        ),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        well(**{"times": [0, 1, 2], "y": [0, 1, 1], "observation_sd": 0.1} | options)
