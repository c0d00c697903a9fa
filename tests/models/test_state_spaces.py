import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models
from tests.models import cases

WALK = {"initial": lambda key, u: 0.0, "transition": lambda noise, x, u: x + noise, "noise_shape": ()}


def log_normal(x, y, u):
    """Its value and its derivative are not finite at y = 0 or y = NaN."""
    return norm.logpdf(jnp.log(y), x) - jnp.log(y)


@pytest.mark.parametrize("log_observation", [log_normal, lambda x, y, u: log_normal(x, y, u).sum()])
def test_a_missing_row_has_no_value_and_no_derivative(log_observation):
    rows = jnp.array([[np.nan, np.nan], [2.0, 3.0]])
    model = models.state_space(rows, log_observation=log_observation, **WALK)
    # Under vmap the branch is a select, which must be as safe.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(model.log_potential, 1), (None, None, 0)))(0.0, 0.5, rows)
    np.testing.assert_allclose(values, [0, log_normal(0.5, rows[1], None).sum()], rtol=1e-6)
    np.testing.assert_allclose(slopes, [0, np.log(6) - 1], rtol=1e-5)


def test_missing_terms_are_left_out_whatever_the_support():
    terms = lambda x, y, u: x * jnp.log(y * (1 - y))
    model = models.state_space([[np.nan, 0.5], [0.2, np.nan]], log_observation=terms, **WALK)
    value, slope = jax.jit(jax.value_and_grad(model.log_potential, 1))(0.0, 2.0, model.inputs[0])
    np.testing.assert_allclose([value, slope], [2 * np.log(0.25), np.log(0.25)], rtol=1e-6)


def test_a_scalar_density_that_ignores_a_partial_row_gives_nan():
    model = models.state_space([[np.nan, 0.5]], log_observation=lambda x, y, u: norm.logpdf(y, x).sum(), **WALK)
    assert np.isnan(model.log_potential(0.0, 0.0, model.inputs[0]))


def test_the_first_observation_is_of_the_initial_state_and_covariates_keep_their_rows():
    model = models.state_space(
        np.array([1, 0, 1]),
        covariates={"push": [10.0, 1.0, 2.0]},
        initial=lambda key, u: u["push"],
        transition=lambda key, x, u: x + u["push"],
        log_observation=lambda x, y, u: jnp.array([x, -x * u["push"]])[y],
    )
    assert jaxpf.particle_filter(jax.random.key(0), model, 2).log_z == pytest.approx(-100 + 11 - 26)


@pytest.mark.slow
@pytest.mark.parametrize("form", cases.FORMS)
def test_float64(x64, form):
    y = cases.data(cases.BLURRED)
    log_z = cases.log_zs(cases.build(form, cases.BLURRED, y), 100, 500)
    assert log_z.dtype == np.float64
    cases.assert_unbiased(log_z, jaxpf.exact.kalman_filter(y, **cases.matrices(cases.BLURRED)).log_z)


def test_mistakes():
    with pytest.raises(TypeError, match="log_observation is a float"):
        models.state_space([1.0], log_observation=1.0, **WALK)
    with pytest.raises(ValueError, match="must have 2 rows"):
        models.state_space([1.0, 2.0], covariates=[1.0], log_observation=log_normal, **WALK)
    model = models.state_space([1.0], log_observation=lambda x, y, u: jnp.zeros(3), **WALK)
    with pytest.raises(ValueError, match=r"log_observation returned shape \(3,\)"):
        jaxpf.particle_filter(jax.random.key(0), model, 2)


@pytest.mark.filterwarnings("error")
def test_a_part_of_the_state_that_several_sensors_never_read_is_not_taken_for_a_jump():
    def log_z(rate):
        model = models.state_space(
            np.ones((3, 2)),
            initial=lambda key, u: {"level": jax.random.normal(key), "slope": rate},
            transition=lambda noise, x, u: {"level": x["level"] + x["slope"] + noise, "slope": rate * x["slope"]},
            noise_shape=(),
            log_observation=lambda x, y, u: -((y - x["level"]) ** 2),
        )
        return jaxpf.particle_filter(jax.random.key(0), model, 4).log_z

    assert jax.eval_shape(jax.grad(log_z), 1.0).shape == ()
