import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import jaxpf
from jaxpf import models
from jaxpf.inference.multilevel.estimates import Estimate, extrapolate
from jaxpf.resampling.coupling import coupled_ancestors
from tests.models.cases import assert_mean, assert_unbiased
from tests.models.euler_chains import LINEAR, SCALAR, THETA, TIMES, WELL, double_well

KEY = jax.random.key(0)
BLURRED = dataclasses.replace(SCALAR, sd=np.array(0.5))
Y = BLURRED.y[:, 0]
LOG_ERROR = lambda x, y, u: norm.logpdf(y, x, 0.5)
INITIAL = lambda key, u=None: 0.5 + jax.random.normal(key)


def linear_sde():
    laws = {"drift": lambda x, t: t - THETA[0] * x, "diffusion": lambda x, t: THETA[1]}
    return models.sde(TIMES, Y, dt=0.25, initial=INITIAL, log_observation=LOG_ERROR, **laws)


def linear_process(has_key=False, power=0.5):
    """The same chain, with its time read from a covariate."""
    normal = jax.random.normal if has_key else lambda z: z
    step = lambda z, x, u, t, dt: x + dt * ((u + t) / 2 - THETA[0] * x) + THETA[1] * dt**power * normal(z)
    options = {"covariates": ([0, 3], [0, 3]), "noise_shape": None if has_key else ()}
    return models.markov_process(
        TIMES, Y, start=0, dt=0.25, initial=INITIAL, step=step, log_observation=LOG_ERROR, **options
    )


def run(model, num_levels=3, num_particles=64, num_replicates=400, key=KEY, **options):
    sizes = {"num_levels": num_levels, "num_particles": num_particles, "num_replicates": num_replicates}
    return jaxpf.multilevel(key, model, **sizes, **options)


def assert_exact(result, exact, limit):
    """`exact` is log Z at each level."""
    for level, pair in enumerate(result.replicates):
        assert_unbiased(pair[:, 0], exact[level])
        assert_unbiased(pair[:, 1], exact[level + 1])
    assert (np.abs(result.differences - np.diff(exact)) < 4.5 * result.difference_errors).all()
    assert (np.abs(result.biases - (np.array(exact) - limit)) < 4.5 * result.bias_errors).all()
    assert abs(result.log_z - limit) < 4.5 * result.standard_error < 0.2
    result.check()


def exact_levels(chain, num_levels=3):
    limit = 2 * chain.log_z(THETA, 128) - chain.log_z(THETA, 64)
    return [chain.log_z(THETA, 2**level) for level in range(num_levels + 1)], limit


def gains(result):
    log_z = np.asarray(result.replicates)
    return log_z.var(axis=1).sum(axis=1) / np.diff(log_z)[..., 0].var(axis=1)


@pytest.fixture(scope="module")
def result():
    return run(linear_sde(), keep_means=lambda x: {"x": x}, num_particles=256)


def test_every_level_and_the_limit_of_a_linear_sde(result):
    assert_exact(result, *exact_levels(BLURRED))
    assert gains(result)[-1] > 300


def test_its_filtering_means(result):
    for k, step in list(enumerate(models.sde_mesh(TIMES, 0.25).observed))[1:]:
        exact = [BLURRED.up_to(k + 1).smoothed(THETA, parts)[0][-1, 0] for parts in (1, 2, 4, 8, 32, 64)]
        errors = result.mean_differences["x"][:, step] - np.diff(exact[:4])
        assert (np.abs(errors) < 4.5 * result.mean_difference_errors["x"][:, step]).all()
        assert abs(result.means["x"][step] - (2 * exact[-1] - exact[-2])) < 4.5 * result.mean_errors["x"][step] < 0.02


@pytest.mark.slow
def test_means_have_no_bias_with_four_particles():
    result, exact = run(linear_sde(), 3, 4, 20_000, keep_means=lambda x: x), BLURRED.up_to(2).smoothed(THETA, 64)[0]
    assert abs(result.means[2] - exact[-1, 0]) < 4.5 * result.mean_errors[2] < 0.02


def test_its_table_its_advice_its_plot_and_its_file(result, tmp_path):
    exact, limit = exact_levels(BLURRED)
    steps, biases = 0.25 / 2 ** np.arange(4), np.abs(np.array(exact) - limit)
    np.testing.assert_allclose(result.summary().step, steps, rtol=1e-6)
    assert result.enough_step(np.sqrt(biases[1] * biases[2])) == pytest.approx(steps[2])
    assert result.enough_step(biases[3] / 2) is None
    assert f"A step of {result.enough_step():.3g} is enough" in repr(result) and "bias_error" in repr(result)
    (ax,) = jaxpf.plots.plot_result(result, axes=[Figure().subplots()])
    np.testing.assert_allclose(ax.containers[0][0].get_ydata().astype(float), result.biases)
    jaxpf.save(tmp_path / "levels.npz", result)
    assert repr(jaxpf.load(tmp_path / "levels.npz")) == repr(result)


def test_what_check_objects_to(result):
    with pytest.warns(RuntimeWarning, match="do not shrink"):
        dataclasses.replace(result, differences=result.differences[::-1]).check()
    with pytest.warns(RuntimeWarning, match="standard deviation of"):
        dataclasses.replace(result, replicates=100 * result.replicates).check()
    failed = dataclasses.replace(result, replicates=result.replicates.at[1, 7, 1].set(np.nan))
    with pytest.raises(ValueError, match=r"At level 2, with a step of 0\.0625, log Z is NaN"):
        failed.check()
    assert "Do not trust" in repr(failed)


@pytest.mark.slow
def test_a_model_with_no_limit_is_objected_to():
    with pytest.warns(RuntimeWarning, match="do not shrink"):
        run(linear_process(power=0), 3, 256, 100).check()


@pytest.mark.parametrize("has_key", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_process_with_covariates(has_key):
    assert_exact(result := run(linear_process(has_key)), *exact_levels(BLURRED))
    assert gains(result)[-1] > 30


@pytest.mark.slow
@pytest.mark.parametrize("case", ["scalar", "exact"])
def test_a_bridge(case):
    assert_exact(run(LINEAR[case].build(THETA)), *exact_levels(LINEAR[case]))


@pytest.mark.slow
@pytest.mark.parametrize("weight_endpoint", [False, True])
def test_the_ou_box(weight_endpoint):
    exact = [jaxpf.exact.ou_box(2.0**-k, weight_endpoint=weight_endpoint).log_z for k in range(3, 8)]
    assert_exact(run(models.ou_box(2**-3, weight_endpoint=weight_endpoint), 4, 256, 100), exact, -27.251)


@pytest.mark.slow
def test_a_cox_process():
    events, options = [0.5, 1.5, 1.5, 4, 7.5, 8], {"sigma": 0.6, "alpha": 2, "beta": 3, "window": (0, 8)}
    exact = [jaxpf.exact.cox(events, dt=2.0**-k, **options).log_z for k in (1, 2, 3, 4, 8, 9)]
    assert_exact(run(models.cox(events, dt=0.5, **options)), exact[:4], 2 * exact[5] - exact[4])


@pytest.mark.slow
def test_a_path_integral_whose_transition_takes_a_key_under_jit_and_vmap():
    """Cameron and Martin's formula, and the determinant for each mesh."""

    def levels(scale):
        move = lambda key, x, t, dt: x + jnp.sqrt(dt) * jax.random.normal(key)
        laws = {"initial": lambda key: 0.0, "potential": lambda x, t: scale * x**2 / 2, "transition": move}
        return run(models.path_integral(np.linspace(0, 2, 5), **laws))

    both = jax.jit(jax.vmap(levels))(jnp.array([4.0, 1.0]))
    both.check()
    covariance = lambda n: np.minimum.outer(*2 * [np.arange(n) * 2 / n])
    exact = [-np.linalg.slogdet(np.eye(n) + 2 / n * covariance(n))[1] / 2 for n in (4, 8, 16, 32)]
    assert_exact(result := jax.tree.map(lambda x: x[1], both), exact, -np.log(np.cosh(2)) / 2)
    assert gains(result)[-1] > 30


@pytest.mark.slow
def test_the_errors_are_those_seen_over_many_keys():
    results = jaxpf.replicate(lambda key: run(linear_sde(), 2, 64, 40, key), KEY, 300)
    exact, limit = exact_levels(BLURRED, 2)
    # An sd from 300 draws is good to 4%.
    np.testing.assert_allclose(((results.differences - np.diff(exact)) / results.difference_errors).std(0), 1, atol=0.2)
    assert 0.8 < ((results.log_z - limit) / results.standard_error).std() < 1.2


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "least"), [((), 300), ((2,), 20)])
def test_the_gain_on_the_double_well_at_a_step_of_a_64th(shape, least):
    initial = lambda key: jax.random.normal(key, shape)
    model = models.sde(*double_well(20, 0.5, shape), dt=2**-5, initial=initial, log_observation=LOG_ERROR, **WELL)
    assert gains(run(model, 1, 256, 200))[0] > least


@pytest.mark.parametrize("ratio", [0.5, 2**-1.5, 0.25, 2**-0.5])
def test_exact_geometric_differences_are_summed_to_their_limit(ratio):
    values = 3 + ratio ** np.arange(4)
    pairs = jnp.c_[values[:-1], values[1:]]
    found = extrapolate(Estimate(pairs, jnp.stack([pairs, pairs])))
    np.testing.assert_allclose([found.limit, *found.biases], [3, *values - 3], atol=1e-4)


@pytest.mark.parametrize("shape", [(), (2,)])
def test_coupled_ancestors_are_unbiased_for_each_filter(shape):
    weights = np.array([[0.5, 0.2, 0, 0.3], [0.1, 0.25, 0.3, 0.35]])
    particles = list(jax.random.normal(KEY, (2, 4, *shape)))
    draw = lambda offset: jnp.stack(coupled_ancestors(particles, list(jnp.log(weights)), offset))
    ancestors = jax.jit(jax.vmap(draw))((np.arange(1000) + 0.5) / 1000)
    np.testing.assert_allclose(np.eye(4)[ancestors].mean(axis=(0, 2)), weights, atol=1e-3)
    if shape:
        assert_mean((ancestors[:, 0] == ancestors[:, 1]).mean(axis=1), weights.min(axis=0).sum())


def test_a_model_with_no_step_to_cut_is_refused():
    process = linear_process()
    wrapped = dataclasses.replace(process, transition=lambda *x: process.transition(*x))
    for model in models.stochastic_volatility(np.zeros(3), mu=0, rho=0.5, sigma=1), wrapped:
        with pytest.raises(TypeError, match="no time step that can be cut"):
            run(model)
