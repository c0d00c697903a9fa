import jax
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf.runtime.conversion import as_array

pytestmark = pytest.mark.filterwarnings("error")
NOISE = np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize(
    ("values", "fix"),
    [
        (5.4e6 + 0.1 * NOISE, "Centre"),
        (np.c_[NOISE, np.where(NOISE > 0, 5.4e6 + 0.1 * NOISE, np.nan)], "Centre"),
        (1_700_000_000_000 + 1000 * np.arange(200), "Centre"),
        (48_945_000.0 - np.arange(200), "Centre"),
        (np.r_[0, 5.4e6 + 0.1 * NOISE], "differences"),
        (1e40 * NOISE, "Rescale"),
        (1e-45 * NOISE, "Rescale"),
    ],
    ids=["northing", "one column with gaps", "milliseconds", "population", "far from its start", "huge", "tiny"],
)
def test_a_loss_that_matters_names_its_fix(values, fix):
    with pytest.warns(RuntimeWarning, match=f"float32 cannot hold y.*{fix}.*enable float64"):
        as_array(values, "y")
    with jax.enable_x64(True):
        np.testing.assert_array_equal(as_array(values, "y"), values)


@pytest.mark.parametrize(
    "values",
    [
        NOISE,
        1e30 * NOISE,
        1000 + NOISE,
        np.linspace(0, 1, 10**6),
        np.diff(0.01 * np.arange(10**6)),
        np.diff(np.r_[0.1 * np.arange(100), 10 + 0.2 * np.arange(100)]),
        np.exp(-np.arange(200.0)),
        np.full(5, 5.4e6 + 0.1),
        np.full(3, np.nan),
        np.r_[50 + NOISE, 2e9 * np.exp(-np.arange(30) / 2)],
        np.array([3_003_000_000, 2_998_000_000, -3_001_000_000]),
    ],
)
def test_other_rounding_is_silent(values):
    np.testing.assert_allclose(as_array(values, "y"), values, rtol=1e-7, atol=1e-37)


def test_whole_numbers_stay_whole_if_they_fit():
    assert as_array(np.array([2**31 - 1, -(2**31)]), "y").tolist() == [2**31 - 1, -(2**31)]


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 3],
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3]),
        pd.Series([1, None, 3], dtype="category"),
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
    ],
)
def test_every_spelling_of_missing_is_nan(values):
    np.testing.assert_array_equal(as_array(values, "y"), [1, np.nan, 3])


def test_what_is_no_number_is_named():
    with pytest.raises(TypeError, match=r"y\['day'\].*choose a unit"):
        as_array(pd.DataFrame({"a": [1.0], "day": pd.to_datetime(["2020-01-01"])}), "y")
    with pytest.raises(TypeError, match="array of numbers"):
        as_array(pd.Series(["1", "2"]), "y")


def test_a_models_own_inputs_and_parameters_do_not_wrap():
    large = np.array([3_000_000_000, 4_000_000_000])
    functions = lambda key, u: 0.0, lambda key, x, u: x, lambda x_prev, x, u: u["a"] / 1e9
    for inputs in {"a": large}, pd.DataFrame({"a": large}):
        model = jaxpf.FeynmanKac(*functions, inputs)
        assert jaxpf.particle_filter(jax.random.key(0), model, 2, resampler="multinomial").log_z == pytest.approx(7)
    ones = dict.fromkeys(["transition_matrix", "transition_covariance", "observation_matrix"], 1)
    model = jaxpf.models.linear_gaussian(
        large, **ones, observation_covariance=1, initial_mean=large[0], initial_covariance=0
    )
    assert model.initial(jax.random.key(0), None) == pytest.approx(3e9)
