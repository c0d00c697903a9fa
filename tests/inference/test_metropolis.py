import dataclasses
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from jax.tree_util import Partial

import jaxpf
from tests.compiles import no_compilation

KEY = jax.random.key(0)
Y = np.array([1.2, 0.4, 2.1, 1.7, 0.9], np.float32)
START = {"level": 0, "unseen": np.zeros(2)}


def _initial(level, key, u):
    return level + jax.random.normal(key)


def _transition(level, noise, x, u):
    return level + noise


def _observe(x_prev, x, y):
    return -0.5 * (y - x) ** 2


def build(params):
    """x ~ N(level, 1) and y ~ N(x, 1), so the posterior is Gaussian while four particles are noisy."""
    level = params["level"]
    return jaxpf.FeynmanKac(Partial(_initial, level), Partial(_transition, level), _observe, Y, ())


def _gaussian(mean, sd, limit, params):
    z = (jnp.r_[params["level"], params["unseen"]] - mean) / sd
    return jnp.where(params["level"] < limit, -0.5 * z @ z, -jnp.inf)


def prior(mean=(0, 0, 0), sd=(1, 1, 1), limit=np.inf):
    return Partial(_gaussian, np.array(mean, np.float32), np.array(sd, np.float32), float(limit))


def run(log_prior=None, key=KEY, initial=START, **options):
    options = {"num_particles": 4, "num_chains": 2, "keep_paths": True, "thin_paths": 3} | options
    return jaxpf.pmmh(key, build, log_prior or prior(), initial, **options)


def assert_moments(draws, mean, sd):
    draws = np.asarray(draws, float)
    for values, truth in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        ess = array_stats.ess(values, chain_axis=0, draw_axis=1, method="mean")
        assert ess > 200 and abs(values.mean() - truth) < 4 * values.std() / np.sqrt(ess)


@pytest.mark.slow
def test_parameters_and_paths_follow_the_exact_posterior():
    result = run(num_iterations=20_000)
    variance = 1 / (1 + Y.size / 2)
    mean = variance * Y.sum() / 2
    assert result.samples["unseen"].shape == (2, 18_000, 2) and result.paths.shape == (2, 6000, 5)
    assert_moments(result.samples["level"], mean, variance**0.5)
    assert_moments(result.samples["unseen"][..., 1], 0, 1)
    # Given the level, x − level / 2 is N(y / 2, 1/2). That holds only if each path is paired with its own draw.
    assert_moments(result.paths[..., 2] - result.samples["level"][:, result.path_draws] / 2, Y[2] / 2, 0.5**0.5)
    result.check()


@pytest.mark.slow
def test_the_accepted_estimate_is_kept_and_counted():
    result = run(num_iterations=500, burn_in=0)
    moved = np.diff(result.samples["level"], prepend=0) != 0
    np.testing.assert_array_equal(np.diff(result.log_z) != 0, moved[:, 1:])
    np.testing.assert_allclose(result.acceptance_rate, moved.mean(axis=1))
    assert not np.array_equal(*result.samples["level"])


def test_a_resumed_chain_equals_an_unbroken_one_with_no_recompile():
    whole, reports = run(num_iterations=1500, burn_in=0), []
    first = run(num_iterations=701, burn_in=0, progress=reports.append)
    second = run(num_iterations=799, resume=first.state)
    for field in ("samples", "log_z", "paths"):
        joined = jax.tree.map(lambda *parts: np.concatenate(parts, 1), getattr(first, field), getattr(second, field))
        jax.tree.map(np.testing.assert_array_equal, joined, getattr(whole, field))
    jax.tree.map(np.testing.assert_array_equal, second.state, whole.state)
    assert sum(reports) == 701 and len(reports) > 1
    other_key = jax.random.key(5)
    with no_compilation():
        run(prior(sd=(2, 2, 2)), other_key, num_iterations=1500, burn_in=0)


@pytest.mark.slow
def test_under_jit_the_draws_are_the_same():
    plain = run(num_iterations=50, burn_in=7)
    compiled = jax.jit(lambda key: run(key=key, num_iterations=50, burn_in=7))(KEY)
    for field in ("samples", "paths", "path_draws"):
        close = lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4)
        jax.tree.map(close, getattr(compiled, field), getattr(plain, field))


@pytest.mark.parametrize("sd", [(1e-4, 1e-4, 1e-4), (1e-4, 1, 30)])
def test_a_prior_far_narrower_than_the_first_proposal_does_not_stall_it(sd):
    result = run(prior(mean=(0.01, 0, 0), sd=sd), num_iterations=20_000, burn_in=5000)
    assert_moments(result.samples["level"], 0.01, 1e-4)
    assert_moments(result.samples["unseen"][..., 1], 0, sd[2])


def test_a_parameter_too_large_for_the_first_steps_to_change_still_mixes():
    start = START | {"unseen": np.array([0, 1e8])}
    result = run(prior(mean=(0, 0, 1e8), sd=(1, 1e-3, 1e7)), initial=start, num_iterations=20_000, burn_in=5000)
    assert_moments(result.samples["unseen"][..., 1], 1e8, 1e7)


@pytest.mark.slow
def test_the_filter_is_skipped_outside_the_prior():
    seen = []

    def watched(params):
        jax.debug.callback(lambda level: seen.append(float(level)), params["level"])
        return build(params)

    result = jaxpf.pmmh(KEY, watched, prior(limit=0.1), START, num_iterations=200, num_particles=2)
    assert result.samples["level"].max() < 0.1 and max(seen) < 0.1 and 20 < len(seen) < 180


@pytest.mark.parametrize(
    ("log_prior", "level", "message"),
    [
        (prior(limit=-np.inf), 0, "started and stayed"),
        (prior(), np.nan, "NaN"),
    ],
)
def test_a_start_at_zero_density_is_reported(log_prior, level, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = run(log_prior, initial=START | {"level": level}, num_iterations=200, burn_in=0)
    with pytest.raises(ValueError, match=message):
        result.check()


def test_a_chain_that_recovers_within_its_burn_in_passes():
    with pytest.warns(RuntimeWarning, match="started where"):
        result = run(prior(limit=-0.1), num_iterations=4000, burn_in=1000)
    with warnings.catch_warnings(action="error"):
        result.check()
    assert result.samples["level"].max() < -0.1
    with pytest.raises(ValueError, match=r"started where.*longer burn_in"):
        dataclasses.replace(result, log_z=result.log_z.at[0, 0].set(-np.inf)).check()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x.at[1, :900].set(0).at[1, 900:].set(1), "Chain 1 is stuck: its 1,800 draws hold 2 distinct values"),
        (lambda x: x.at[0, 300:].set(0), "Chain 0 is stuck.*one of them 1,500 times"),
        (lambda x: x.at[0].add(3), r"disagree: R-hat is 1\.\d+ for samples\['level'\]"),
    ],
    ids=["two values", "one long stay", "apart"],
)
def test_useless_draws_get_a_warning(spoil, message):
    result = run(num_iterations=2000)
    with warnings.catch_warnings(action="error"):
        result.check()
    with pytest.warns(RuntimeWarning, match=message):
        dataclasses.replace(result, samples=jax.tree.map(spoil, result.samples)).check()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"burn_in": 10}, "less than num_iterations"),
        ({"num_chains": 0}, "at least 1"),
        ({"initial": {}}, "no parameters"),
        ({"log_prior": lambda params: params["unseen"]}, "must return a scalar"),
        ({"resume": START}, "does not fit"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(num_iterations=10, **options)


def cox_posterior(times, window, **options):
    """Draws of the logs. log β spreads out as α grows, in a tail that a walk seldom enters, so it walks in a ratio."""
    names = ("sigma", "alpha", "beta")
    logs = lambda x: x.at[..., 2].multiply(1 + jnp.exp(x[..., 1]))
    model = lambda x: jaxpf.models.cox(times, window=window, **dict(zip(names, jnp.exp(logs(x)), strict=True)))
    log_prior = lambda x: -0.2 * logs(x) @ logs(x) + jax.nn.softplus(x[1])
    return logs(jaxpf.pmmh(KEY, model, log_prior, jnp.zeros(3), num_chains=2, **options).samples)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "window", "means", "sds"),
    [
        ("paper_events.csv", (0, 200), [-1.358, 0.441, -0.364], [0.600, 0.532, 0.379]),
        ("coal.csv", (1851, 1963), [-1.743, 0.049, 1.530], [0.569, 0.462, 0.324]),
    ],
)
def test_cox_posterior_of_real_events(shared, file, window, means, sds):
    times = jaxpf.read_events(shared(f"data/{file}")).times
    draws = cox_posterior(times, window, num_iterations=30_000, num_particles=96)
    assert (np.abs(draws.mean((0, 1)) - np.array(means)) < 0.15 * np.array(sds)).all()
    np.testing.assert_allclose(draws.std((0, 1)), sds, rtol=0.12)


@pytest.mark.slow
def test_cox_posterior_of_a_few_events():
    """Against quadrature over log σ, with the exact likelihood."""
    times, fixed = [0.1, 0.2, 0.25, 0.4, 0.5, 0.55, 2.9], {"alpha": 1.5, "beta": 8, "window": (0, 3), "dt": 0.25}
    grid = np.linspace(-2.4, 2.8, 27)
    density = np.exp([jaxpf.exact.cox(times, sigma=np.exp(x), **fixed).log_z - 1.5 * x**2 for x in grid])
    mean = np.average(grid, weights=density)
    model = lambda log_sigma: jaxpf.models.cox(times, sigma=jnp.exp(log_sigma), **fixed)
    result = jaxpf.pmmh(KEY, model, lambda x: -1.5 * x**2, 0, num_iterations=40_000, num_particles=16)
    assert_moments(result.samples, mean, np.average((grid - mean) ** 2, weights=density) ** 0.5)


def test_a_burn_in_counts_from_the_start_of_the_chain():
    options = {"num_iterations": 300, "burn_in": 100}
    first, whole = run(**options), run(num_iterations=600, burn_in=100)
    chex.assert_trees_all_equal(run(resume=first, **options), whole)
    chex.assert_trees_all_equal(
        run(num_iterations=300, burn_in=401, resume=first), run(num_iterations=600, burn_in=401)
    )
    with pytest.warns(RuntimeWarning, match="burn_in drops 100 more draws"):
        np.testing.assert_array_equal(run(resume=first.state, **options).log_z, whole.log_z[:, -200:])


def test_one_chain_is_judged_by_its_halves():
    one = jax.tree.map(lambda x: x[:1], run(num_iterations=2000))
    with warnings.catch_warnings(action="error"):
        one.check()
    drifting = dataclasses.replace(one, samples=jax.tree.map(lambda x: x.at[:, 900:].add(3), one.samples))
    with pytest.warns(
        RuntimeWarning, match=f"halves of the chain disagree: R-hat is {drifting.summary().r_hat.iloc[0]:.2f}"
    ):
        drifting.check()
