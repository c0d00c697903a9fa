"""Starts, summaries, predictions and files of chains. The level μ has the prior N(0, 2²), x ~ N(μ, 1), y ~ N(x, 1)."""

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from numpyro.distributions import ImproperUniform, LogNormal, Normal, constraints
from scipy import stats

import jaxpf
from tests.compiles import no_compilation

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
Y = np.array([1.2, 0.4, 2.1])
VARIANCE = 1 / (1 / 4 + Y.size / 2)
MEAN = VARIANCE * Y.sum() / 2
PRIOR = {"level": Normal(0, 2), "scales": LogNormal(0, 0.5)}
INITIAL = {"level": 0.0, "scales": np.ones(2), "sd": 1.0}
STORED = Path(__file__).with_name("version-1.npz")


def build(params):
    return jaxpf.models.state_space(
        Y,
        initial=lambda key, u: params["level"] + params["sd"] * jax.random.normal(key),
        transition=lambda z, x, u: params["level"] + params["sd"] * z,
        log_observation=lambda x, y, u: -((y - x) ** 2) / 2,
        observation=lambda key, x, u: x + jax.random.normal(key),
        noise_shape=(),
    )


def run(prior=PRIOR, **options):
    options = {"num_particles": 16, "num_chains": 2, "constraints": {"sd": "fixed"}, "keep_paths": True} | options
    return jaxpf.pmmh(KEY, build, prior, INITIAL, thin_paths=3, **options)


@pytest.fixture(scope="module")
def result():
    return run(num_iterations=20_000, starts="prior")


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_the_summary_is_by_name_and_on_the_natural_scale(result):
    table = result.summary()
    assert list(table.index) == ["level", "scales[0]", "scales[1]", "sd"]
    level, scale = table.loc["level"], table.loc["scales[1]"]
    assert abs(level["mean"] - MEAN) < 4 * level.sd / level.ess_bulk**0.5
    assert abs(scale["mean"] - np.exp(1 / 8)) < 4 * scale.sd / scale.ess_bulk**0.5
    draws = np.asarray(result.samples["scales"][..., 1], float)
    assert (scale.r_hat, scale.q95) == pytest.approx((float(array_stats.rhat(draws)), np.quantile(draws, 0.95)))
    assert table.loc["sd", "mean"] == 1 and np.isnan(table.loc["sd", "r_hat"])
    heading, columns, *rows = repr(result).splitlines()
    assert heading.startswith("PMMHResult: 2 chains of 18,000 draws") and "r_hat" in columns and len(rows) == 4


def test_a_batch_prints_but_has_no_summary(result):
    batch = jax.tree.map(lambda x: x[None], result)
    assert "(1, 2, 18000, 2)" in repr(batch) and repr(jax.tree.map(lambda x: 0, result))
    with pytest.raises(ValueError, match=r"a batch of results, of shape \(1,\)"):
        batch.summary()


def test_predictions_carry_the_uncertainty_of_the_parameters(result):
    ahead, again = result.forecast(KEY, build, 2, num_draws=900, num_particles=16), result.simulate(KEY, build)
    ahead.check()
    assert ahead.observations.shape == (2, 900) and again.observations.shape == (1000, 3)
    assert np.exp(ahead.log_weights).sum() == pytest.approx(1, abs=1e-4)
    # Draws 36 or 40 iterations apart are all but independent. A mean of states shows the level's variance best.
    for states in (np.transpose(ahead.particles), again.states):
        z = (np.mean(states, axis=1) - MEAN) / np.sqrt(VARIANCE + 1 / states.shape[1])
        assert abs(z.mean()) < 4 / z.size**0.5 and abs(z.var() - 1) < 4 * (2 / z.size) ** 0.5


def test_a_forecast_starts_from_the_filtered_state(result):
    fixed = {"observation_variance": 1, "level_variance": 1, "initial_mean": 0}
    walk = lambda params: jaxpf.models.local_level(Y, initial_variance=params["sd"], **fixed)
    mean, variance = 0, 1
    for y in Y:
        mean, variance = (mean + variance * y) / (variance + 1), variance / (variance + 1) + 1
    assert stats.kstest(result.forecast(KEY, walk, 1).particles[0], stats.norm(mean, variance**0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "starts",
    [
        [{"level": -50}, {"level": 70, "scales": np.ones(2)}],
        {"level": np.array([-50, 70])},
        {"level": [-50, 70]},
        pd.DataFrame({"level": [-50, 70]}),
    ],
)
def test_chains_start_at_given_points(starts):
    first = run(num_iterations=1, burn_in=0, starts=starts, num_chains=1)
    np.testing.assert_allclose(first.samples["level"][:, 0], [-50, 70], atol=6)


def test_chains_start_at_draws_from_the_prior(monkeypatch):
    seen = []
    monkeypatch.setattr("jaxpf.inference.metropolis.drive", lambda *arguments: 1 / bool(seen.append(arguments)))
    with pytest.raises(ZeroDivisionError):
        run(num_iterations=1, burn_in=0, starts="prior", num_chains=100)
    free = seen[0][0].starts
    assert stats.kstest(np.r_[free["level"] / 2, free["scales"].ravel() / 0.5], "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": [{}] * 3}, "starts holds 3 points, and num_chains is 2"),
        ({"starts": [{}, {"scales": np.ones(3)}]}, r"starts\[1\] has the shapes"),
        ({"starts": [{}, {"scales": -np.ones(2)}]}, r"starts\[1\]\['scales'\] is .* must lie strictly between 0"),
        ({"starts": {"level": 1.0}}, "starts must be a list of points"),
        ({"starts": "prior", "prior": lambda p: 0.0}, "needs a prior of NumPyro"),
        ({"starts": "prior", "prior": PRIOR | {"level": ImproperUniform(constraints.real, (), ())}}, "has no draws"),
    ],
)
def test_bad_starts_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        run(num_iterations=10, **options)


def test_a_saved_run_goes_on_as_an_unbroken_one(result, tmp_path):
    path, whole = tmp_path / "runs" / "chains.npz", run(num_iterations=300, burn_in=20)
    jaxpf.save_chains(path, first := run(num_iterations=100, burn_in=20))
    assert_same(jaxpf.load_chains(path), first)
    assert_same(run(num_iterations=200, resume=jaxpf.load_chains(path)), whole)
    with no_compilation():
        run(num_iterations=200, resume=jaxpf.load_chains(path))
    with pytest.raises(ValueError, match="other constraints"):
        run(num_iterations=200, resume=first, constraints={"sd": "fixed", "scales": "real"})


class Level(NamedTuple):
    sd: float
    level: float


@pytest.mark.slow
def test_a_class_of_the_users_own_is_saved_by_name(tmp_path):
    update = lambda key, params, path: params._replace(level=params.level + 1)
    arguments = KEY, lambda params: build(params._asdict()), update, Level(1.0, 0.0)
    options = {"num_iterations": 2, "num_particles": 2, "backward_sampling": False, "burn_in": 0}
    first = jaxpf.particle_gibbs(*arguments, starts=[Level(1, 10), Level(2, 20)], **options)
    jaxpf.save_chains(path := tmp_path / "gibbs", first)
    later = jaxpf.particle_gibbs(*arguments, resume=jaxpf.load_chains(path), num_chains=2, **options)
    assert later.samples.level.tolist() == [[11, 12, 13, 14], [21, 22, 23, 24]] and later.samples.sd[1, 0] == 2
    assert_same(jaxpf.load_chains(path, like=Level(1, 0)).samples, first.samples)
    with pytest.raises(ValueError, match="Pass the run's own initial"):
        jaxpf.load_chains(path, like=INITIAL)


def test_a_file_that_cannot_be_used_is_explained(result, tmp_path):
    jaxpf.save_chains(path := tmp_path / "chains.npz", result)
    data = path.read_bytes()
    with pytest.raises(TypeError, match="paths is a set, which cannot be saved"):
        jaxpf.save_chains(path, dataclasses.replace(result, paths={1}))
    assert path.read_bytes() == data
    path.write_bytes(data[: len(data) // 2])
    with pytest.raises(ValueError, match=r"is damaged .* Restore a copy\.$"):
        jaxpf.load_chains(path)
    for header, message in [
        (("jaxpf chains", 99), "Upgrade jaxpf"),
        (("jaxpf cox checkpoint", 1), "save_chains wrote"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("header.json", json.dumps(dict(zip(("format", "version"), header, strict=True))))
        with pytest.raises(ValueError, match=message):
            jaxpf.load_chains(path)


def stored_run(**options):
    """What wrote version-1.npz, with 600 iterations."""
    return run(proposal="mixture", twist=True, correlation=0.5, num_chains=1, **options)


def test_version_1_opens_whole():
    stored, arrays = jaxpf.load_chains(STORED), np.load(STORED)
    assert len(jax.tree.leaves(stored)) == len(arrays.files) - 1 and stored.log_z.shape == (1, 540)
    np.testing.assert_array_equal(stored.samples["level"], arrays["result.samples.level"])


@pytest.mark.slow
def test_version_1_goes_on():
    stored = jaxpf.load_chains(STORED)
    later = stored_run(num_iterations=100, resume=stored)
    np.testing.assert_array_equal(later.samples["level"][:, :540], stored.samples["level"])
    assert later.state.iteration == 700 and np.unique(later.samples["level"][0, 540:]).size > 20
