"""What users pickled with a release opens whole, and goes on."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxpf
from tests.released.results import Y, gibbs, pmmh


@pytest.fixture(scope="module", params=sorted(Path(__file__).parent.glob("*.pickle")), ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


def test_every_array_is_there(stored):
    results, leaves = stored
    for found, expected in zip(jax.tree.leaves(results), leaves, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_chains_go_on(stored):
    results, _ = stored
    assert pmmh(resume=results["pmmh"].state).state.iteration.tolist() == [10]
    # The update adds one to the parameter.
    assert gibbs(resume=results["gibbs"].state).samples.tolist() == [[6, 7, 8, 9, 10]]


def test_an_online_filter_goes_on_with_its_stored_model(stored):
    before, model = stored[0]["online"], stored[0]["model"]
    # A missing row leaves Z as it was, and the window of the smoother slides by one.
    after = jaxpf.online.step(before, model, np.nan)
    assert after.log_z == pytest.approx(float(before.log_z), abs=1e-5) and before.ess > 2
    assert after.smoothed[0] == pytest.approx(float(before.smoothed[1]), abs=1e-5)
    np.testing.assert_array_equal(model.inputs, np.float32(Y))
