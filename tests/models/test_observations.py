"""Data as users have them. The state here is a constant, so log Z is the sum of the terms that were observed."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxpf
from jaxpf import models, online

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)
COUNTS = pd.DataFrame({"deaths": [1, None, 3, None], "cases": [10, 20, 30, None]}, dtype="Int64")
WEATHER = pd.DataFrame({"warmth": [0.5, 1.5, 2.5, 3.5], "holiday": [False, True, False, True], "site": [0, 1, 1, 0]})
CONSTANT = {"initial": lambda key, u: 1.0, "transition": lambda key, x, u: x}
TOTAL = 1 + 3 + 2 * (10 + 20 + 30)


def build(y, log_observation, **options):
    return models.state_space(y, log_observation=log_observation, **CONSTANT | options)


def log_z(model):
    return jaxpf.particle_filter(KEY, model, 2, resampler="multinomial").log_z


by_place = lambda x, y, u: x * y * jnp.array([1, 2])
by_name = lambda x, y, u: {"cases": 2 * x * y["cases"], "deaths": x * y["deaths"]}


@pytest.mark.parametrize(
    ("y", "log_observation"),
    [
        (COUNTS, by_place),
        ((COUNTS.deaths, COUNTS.cases), by_place),
        (COUNTS, by_name),
        (COUNTS, lambda x, y, u: jnp.stack([y["deaths"], 2 * y["cases"]])),
        (COUNTS.to_dict("list"), by_name),
    ],
    ids=["frame by place", "tuple", "frame by name", "names in, array out", "dict"],
)
def test_each_form_of_y_gives_the_observed_terms(y, log_observation):
    assert log_z(build(y, log_observation)) == TOTAL


def test_an_entry_of_a_dict_may_be_a_vector_and_may_be_traced():
    y = {"place": np.array([[1.0, np.nan], [2, 4]]), "count": np.array([8.0, 16])}
    terms = lambda x, y, u: {"place": y["place"] * jnp.array([1, 100]), "count": y["count"]}
    assert log_z(build(y, terms)) == jax.jit(lambda y: log_z(build(y, terms)))(y) == 427
    with pytest.raises(ValueError, match="terms as a dict"):
        jax.jit(lambda y: log_z(build(y, lambda x, y, u: jnp.r_[y["place"], y["count"]])))(y)


def test_terms_in_another_order_than_the_columns_fail_the_run():
    assert np.isnan(log_z(build(COUNTS, lambda x, y, u: jnp.stack([y["cases"], y["deaths"]]))))


def test_models_stack_whatever_is_missing_in_each():
    tables = [COUNTS, COUNTS.fillna(0).astype(float)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(build(table, by_name) for table in tables))
    assert jax.vmap(log_z)(stacked).tolist() == [TOTAL, TOTAL]


def test_a_tuple_of_rows_is_still_rows():
    assert (
        build((1.0, 2.0, 3.0), by_place).num_steps == build(((1, 2, 3), (4, 5, 6), (7, 8, 9)), by_place).num_steps == 3
    )
    with pytest.warns(RuntimeWarning, match="read as 5 steps"):
        assert build(tuple(np.ones((5, 2))), by_place).num_steps == 5


def test_covariates_keep_their_names_and_types():
    by_type = lambda x, y, u: jnp.where(u["holiday"] & True, u["warmth"], 0) + jnp.array([10, 100])[u["site"]]
    assert log_z(build(np.zeros(4), by_type, covariates=WEATHER)) == 225
    assert log_z(build(np.zeros(4), lambda x, y, u: u @ jnp.array([1, 10, 100]), covariates=WEATHER)) == 228


def test_later_rows_are_matched_by_name_not_by_place():
    model = build(
        COUNTS,
        by_name,
        covariates=WEATHER,
        transition=lambda key, x, u: u["warmth"] + u["site"],
        observation=lambda key, x, u: {"cases": 10 * x, "deaths": x},
    )
    state = online.init(KEY, model, 2, (COUNTS.iloc[0][::-1], WEATHER.iloc[0]), resampler="multinomial")
    state = online.step(state, model, ({"cases": 5, "deaths": None}, WEATHER.iloc[1][::-1]))
    assert state.log_z == 21 + 2.5 * 10
    ahead = online.forecast(KEY, state, model, WEATHER.iloc[2:, ::-1])
    assert ahead.observations["cases"][:, 0].tolist() == [35, 35]
    with pytest.raises(ValueError, match="has no 'deaths'"):
        online.step(state, model, ({"cases": 5}, WEATHER.iloc[1]))
    with pytest.raises(ValueError, match=r"\['site'\] does not fit the model's int32 column"):
        online.forecast(KEY, state, model, WEATHER.assign(site=0.5))


def test_proposals_and_look_aheads_read_names_too():
    model = models.guided(
        build(COUNTS[:3].fillna(0), lambda x, y, u: 0.0, log_transition=lambda x_prev, x, u: x),
        proposal=lambda key, x, y, u: 1.0 * y["cases"],
        log_proposal=lambda x_prev, x, y, u: 1.0 * y["deaths"],
    )
    assert log_z(models.auxiliary(model, log_look_ahead=by_name)) == pytest.approx(20 + 30 - 3)


def test_the_built_in_models_and_the_kalman_filter_take_frames():
    options = {"observation_variance": 1, "level_variance": 0, "initial_mean": 0, "initial_variance": 0}
    assert log_z(models.local_level(COUNTS[["deaths"]], **options)) == pytest.approx(-5 - np.log(2 * np.pi))
    matrices = dict.fromkeys(["transition_covariance", "initial_covariance", "initial_mean"], 0)
    matrices |= {"transition_matrix": 1, "observation_matrix": np.ones((2, 1)), "observation_covariance": np.eye(2)}
    assert jaxpf.exact.kalman_filter(COUNTS, **matrices).log_z == pytest.approx(-705 - 2.5 * np.log(2 * np.pi))


def test_mistakes_are_named():
    with pytest.raises(KeyError, match="case"):
        log_z(build(COUNTS, lambda x, y, u: y["case"]))
    with pytest.raises(TypeError, match="incompatible shapes"):
        log_z(build(COUNTS, lambda x, y, u: (y["cases"] * jnp.ones(2) + jnp.ones(3)).sum()))
    with pytest.raises(AttributeError, match="summ"):
        log_z(build(COUNTS, lambda x, y, u: jnp.sin(y).summ()))
    with pytest.warns(RuntimeWarning, match=r"covariates\['people'\] is rounded"):
        build(COUNTS, by_name, covariates=WEATHER.assign(people=[49_000_001, 19_000_003, 5, 5]))
    with pytest.raises(ValueError, match="one row for each step"):
        build({"a": [1, 2], "b": [1]}, by_name)
    with pytest.raises(TypeError, match=r"covariates\['town'\]"):
        build(COUNTS, by_name, covariates=WEATHER.assign(town="Leeds"))
