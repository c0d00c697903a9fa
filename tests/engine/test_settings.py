"""When a filter resamples: a threshold for each step, and rows that forbid it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxpf
from tests import two_states
from tests.models import cases

KEY = jax.random.key(0)
Y = cases.data(cases.BLURRED, 8, missing=())
MODEL, ALLOWED = cases.build("bootstrap", cases.BLURRED, Y), np.median(Y) < Y
FORBIDDING = dataclasses.replace(MODEL, may_resample=lambda y: y > np.median(Y))
EXACT = jaxpf.exact.kalman_filter(Y, **cases.matrices(cases.BLURRED)).log_z


@pytest.mark.unoptimised
@pytest.mark.parametrize(("model", "threshold"), [(MODEL, ALLOWED.tolist()), (FORBIDDING, None)], ids=["array", "rows"])
def test_it_resamples_just_where_it_may(model, threshold):
    run = jaxpf.particle_filter(KEY, model, 100, resampler="multinomial", ess_threshold=threshold, keep_history=True)
    np.testing.assert_array_equal((run.history.ancestors != np.arange(100)).any(axis=1)[1:], ALLOWED[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "threshold"), [(MODEL, np.linspace(0, 1, 8)), (FORBIDDING, None), (FORBIDDING, np.linspace(1, 0, 8))]
)
def test_z_is_unbiased_with_three_particles(model, threshold):
    cases.assert_unbiased(cases.log_zs(model, 3, 100_000, ess_threshold=threshold), EXACT)


def _build(params):
    return cases.build("bootstrap", jnp.array([0.9, 0.5, 1]) * jnp.exp(0.1 * params), Y)


def _with_rows(params):
    return dataclasses.replace(_build(params), may_resample=FORBIDDING.may_resample)


_PRIOR, _N = lambda x: -0.5 * x**2, {"num_particles": 16}
METHODS = {
    "smooth": lambda build, **x: jaxpf.smooth(KEY, build(0.0), 16, num_paths=4, **x).paths,
    "variance": lambda build, **x: jaxpf.log_z_variance(KEY, build(0.0), 16, **x).variance,
    "online": lambda build, **x: jaxpf.online.run(KEY, build(0.0), 16, **x)[0].log_z,
    "fit": lambda build, **x: jaxpf.fit(KEY, build, 0.0, optimizer=optax.sgd(0.1), num_steps=2, **_N, **x).params,
    "pmmh": lambda build, **x: jaxpf.pmmh(KEY, build, _PRIOR, 0.0, num_iterations=3, **_N, **x).log_z,
    "iterated_filter": lambda build, **x: (
        jaxpf.iterated_filter(KEY, build, 0.0, step_sd=0.1, num_iterations=2, **_N, **x).params
    ),
    "smc2": lambda build, **x: jaxpf.smc2(KEY, build, _PRIOR, jax.random.normal, num_samples=8, **_N, **x).log_evidence,
}


@pytest.mark.slow
@pytest.mark.unoptimised
@pytest.mark.parametrize("method", METHODS)
def test_every_method_heeds_both_alike(method):
    run = METHODS[method]
    by_array = run(_build, ess_threshold=1.0 * ALLOWED)
    np.testing.assert_allclose(by_array, run(_with_rows), rtol=1e-4, atol=1e-5)
    assert not np.allclose(by_array, run(_build, ess_threshold=np.ones(8)))
    with pytest.raises(ValueError, match="each of the model's 8 steps"):
        run(_build, ess_threshold=np.ones(7))


@pytest.mark.parametrize(
    ("model", "threshold", "message"),
    [
        (MODEL, np.ones(7), "each of the model's 8 steps"),
        (MODEL, np.ones((8, 1)), "must be a scalar, or"),
        (MODEL, np.r_[np.ones(7), np.nan], r"ess_threshold\[7\] is nan"),
        (dataclasses.replace(MODEL, may_resample=lambda y: y), None, "must return a Boolean"),
    ],
)
def test_mistakes_are_named(model, threshold, message):
    with pytest.raises(ValueError, match=message):
        jaxpf.particle_filter(KEY, model, 4, ess_threshold=threshold)


@pytest.mark.slow
@pytest.mark.parametrize("forbidden", [1, 2])
def test_the_conditional_filter_keeps_the_posterior_of_a_two_state_chain(forbidden):
    model, posterior = two_states.model(slopes=1e-9 * np.arange(3)), two_states.masses() / two_states.masses().sum()
    model = dataclasses.replace(model, may_resample=lambda u: jnp.round(1e9 * u[1]) != forbidden)

    def move(key):
        path_key, key = jax.random.split(key)
        path = jax.random.choice(path_key, two_states.paths(), p=posterior)
        return two_states.which_path(jaxpf.conditional_filter(key, model, path, 2).path)

    two_states.assert_exact(two_states.repeat(move, 2_000_000), posterior, 4e-4)
