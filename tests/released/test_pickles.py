"""What users stored with a release opens whole, and goes on."""

import functools
import json
import pickle
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest

import jaxpf
from tests.cli.cox_runs import EVENTS, cox, table
from tests.released.results import KEY, Y, arrays_of, gibbs, iterated, models, pmmh, smc2

pytestmark = pytest.mark.unoptimised
HERE = Path(__file__).parent


@functools.cache
def pickled(release):
    return pickle.loads((HERE / f"{release}.pickle").read_bytes())


@pytest.fixture(params=sorted(path.stem for path in HERE.glob("*.pickle")))
def stored(request):
    return pickled(request.param)


@pytest.fixture
def second():
    return pickled("a05e8b3")[0]


def test_every_array_is_there(stored):
    """In their order, but for the copies that a stored model held of its own parts."""
    results, leaves = stored
    place = len(arrays_of({name: value for name, value in results.items() if name < "kinds"}))
    others = arrays_of({name: value for name, value in results.items() if name != "kinds"})
    end = len(leaves) - (len(others) - place)
    for found, expected in zip(others, leaves[:place] + leaves[end:], strict=True):
        np.testing.assert_array_equal(found, expected)
    contents = lambda arrays: {(x.dtype, x.shape, x.tobytes()) for x in arrays}
    assert contents(arrays_of(results.get("kinds"))) == contents(leaves[place:end])


def test_chains_go_on(stored):
    results, _ = stored
    assert pmmh(resume=results["pmmh"].state).state.iteration.tolist() == [10]
    # The update adds one to the parameter.
    assert gibbs(resume=results["gibbs"].state).samples.tolist() == [[6, 7, 8, 9, 10]]


def test_saved_chains_open_and_go_on(second):
    saved = {name: jaxpf.load_chains(HERE / f"a05e8b3-{name}.npz") for name in ("pmmh", "gibbs")}
    chex.assert_trees_all_equal(saved, {name: second[name] for name in saved})
    np.testing.assert_array_equal(pmmh(resume=saved["pmmh"]).samples[:, :5], second["pmmh"].samples)
    assert gibbs(resume=saved["gibbs"]).samples.tolist() == [list(range(1, 11))]


def test_smc2_and_iterated_filtering_go_on(second):
    again = smc2(resume=second["smc2"].state)
    np.testing.assert_array_equal(again.log_evidence, second["smc2"].log_evidence)
    assert iterated(resume=second["iterated"].state).state.num_passes.tolist() == [4, 4]


def test_a_fitted_rate_keeps_its_tables(second):
    assert second["rate"].samples().shape == (72, 5) and len(second["rate"].forecast()) == 1
    assert second["rate"].summary().loc["sigma", "mean"] == pytest.approx(second["rate"].samples().sigma.mean())


def test_a_cox_run_of_version_2_opens_and_goes_on(tmp_path):
    shutil.copytree(HERE / "a05e8b3-cox", out := tmp_path / "run")
    before = table(out, "samples")
    assert json.loads((out / "run.json").read_text())["version"] == 2
    assert jaxpf.to_arviz(out)["posterior"]["sigma"].shape == (2, 36)
    assert cox(out, EVENTS, "--resume", "--iterations", 60, "--burn-in", 4) == 0
    after = table(out, "samples")
    assert len(after) == 2 * 56 and after.sigma[after.draw < 36].tolist() == before.sigma.tolist()


def test_an_online_filter_goes_on_with_its_stored_model(stored):
    before, model = stored[0]["online"], stored[0]["model"]
    # A missing row leaves Z as it was, and the window of the smoother slides by one.
    after = jaxpf.online.step(before, model, np.nan)
    assert after.log_z == pytest.approx(float(before.log_z), abs=1e-5)
    if before.ess > 2:  # Otherwise it resamples first.
        assert after.smoothed[0] == pytest.approx(float(before.smoothed[1]), abs=1e-5)
    np.testing.assert_array_equal(model.inputs, np.float32(Y))


@pytest.mark.parametrize("kind", ["auxiliary", "twisted", "sde", "process", "collapsed", "panel"])
def test_a_stored_model_is_still_of_its_kind(second, kind):
    """Its filter traces to the same results as that of a new one, and the builders' own methods still take it."""
    old, new = second["kinds"][kind], models(twist=lambda key, model: model)[kind]
    shapes = lambda model: jax.eval_shape(lambda: jaxpf.models.simulate(KEY, model))
    chex.assert_trees_all_equal_shapes(shapes(old), shapes(new))
    if kind in ("auxiliary", "twisted"):
        means = lambda model: jaxpf.particle_filter(KEY, model, 20_000, keep_means=lambda x: x).means
        # Each has a standard error under 0.007. A look-ahead that was left in would move the first by 0.15.
        np.testing.assert_allclose(means(old), means(second["kinds"]["state space"]), atol=0.04)


def test_a_cox_run_of_version_2_goes_on_though_its_file_is_now_read_as_counts(tmp_path, monkeypatch, capsys):
    shutil.copytree(HERE / "a05e8b3-cox", out := tmp_path / "run")
    then, now = jaxpf.read_events(EVENTS), jaxpf.read_events({"time": [0, 1], "count": [5, 6]})
    monkeypatch.setattr(
        "jaxpf.rates.request.read_events", lambda _, count=None, column=None: then if count is False else now
    )
    assert cox(out, EVENTS, "--resume", "--iterations", 60, "--burn-in", 4) == 0
    assert "is now read in another way" in capsys.readouterr().out and len(table(out, "samples")) == 2 * 56
