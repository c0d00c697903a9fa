import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.unoptimised]
KEY, RUNS = jax.random.key(0), 4000


def build(params, claimed=1.0):
    """One draw from N(mean, 0.1²), weighted by exp(x): the gradient is 1, and the score's has a variance of 100 / N."""
    return jaxpf.FeynmanKac(
        initial=lambda key, u: params["mean"] + 0.1 * jax.random.normal(key),
        transition=lambda key, x, u: x,
        log_potential=lambda x_prev, x, u: x,
        inputs=jnp.zeros(1),
        log_initial=lambda x, u: claimed * norm.logpdf(x, params["mean"], 0.1),
        log_transition=lambda x_prev, x, u: 0.0,
    )


def compare(build=build, **options):
    options = {"num_particles": 1, "num_replicates": RUNS, "gradients": ["pathwise", "score"]} | options
    return jaxpf.compare_gradients(KEY, build, {"mean": 0}, resampler="multinomial", **options)


def test_the_means_and_the_spreads_are_the_exact_ones():
    result = compare(discounts=[0.5])
    result.check()
    assert list(result.means) == ["pathwise", "score", "pathwise, discount=0.5", "score, discount=0.5"]
    assert result.quietest == "pathwise" and result.standard_deviations["pathwise"]["mean"] == 0
    assert result.means["pathwise"]["mean"] == pytest.approx(1, rel=1e-4)
    assert abs(result.means["score"]["mean"] - 1) < 4.5 * 10 / np.sqrt(RUNS)
    assert result.standard_deviations["score"]["mean"] == pytest.approx(10, rel=4.5 / np.sqrt(2 * RUNS))
    assert result.standard_errors["score"]["mean"] == pytest.approx(10 / np.sqrt(RUNS), rel=4.5 / np.sqrt(2 * RUNS))
    assert str(result).splitlines()[1].split()[:3] == ["params['mean']", "pathwise", "1"]


def test_a_density_that_does_not_match_its_draw_shows():
    with pytest.warns(RuntimeWarning, match=r"disagree in params\['mean'\]"):
        compare(lambda params: build(params, claimed=0.1)).check()


def test_an_estimator_that_the_model_does_not_allow_is_left_out_with_its_reason():
    bare = lambda params: dataclasses.replace(build(params), log_transition=None)
    result = compare(bare, gradients=None)
    assert list(result.means) == ["pathwise"] and "needs the model's log_transition" in dict(result.left_out)["score"]
    with pytest.raises(ValueError, match="needs the model's log_transition"):
        compare(bare, gradients=["score"])
    with pytest.raises(ValueError, match="Unknown gradient 'best'"):
        compare(gradients=["best"])
