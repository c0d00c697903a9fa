"""The iterated block filter, against the maximum of the exact likelihood."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import jaxpf
from jaxpf import models
from tests.models.ring import data, kalman, ring

pytestmark = pytest.mark.unoptimised
KEY = jax.random.key(0)


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    import coupled

    return coupled


@pytest.mark.filterwarnings("error")
def test_a_shared_parameter_heeds_every_block_and_a_units_own_only_that_unit():
    sds = np.array([0.5, 2.5, 1.0])
    y, start = data(40, 3, rho=np.array([0.1, 0.9, 0.8]), coupling=0.0, sd=sds), {"rho": 0.0, "sd": np.full(3, 1.5)}
    build = lambda p: models.blocked(ring(y, coupling=0.0, **p), [[0], [2, 1]])
    given = {"step_sd": 0.04, "num_iterations": 30, "num_particles": 200, "cooling": 0.1, "num_replicates": 2}
    result = jaxpf.iterated_filter(KEY, build, start, constraints={"sd": "positive"}, **given)
    loss = lambda v: -kalman(y, [[0, 1, 2]], coupling=0.0, rho=v[0], sd=v[1:])[0].sum()
    least = minimize(loss, np.r_[0.5, sds]).fun
    assert (
        loss(np.r_[0, start["sd"]]) - least > 20 and loss(np.r_[result.params["rho"], result.params["sd"]]) - least < 2
    )
    assert result.likelihood.block_log_z.shape == (2,)


@pytest.mark.slow
def test_a_search_on_the_ring_of_forty_ends_within_10_of_the_maximum(benchmark):
    start, end = benchmark.search_shortfall(benchmark.ring_data(40), 2)
    assert start > 100 and end < 10


@pytest.mark.slow
def test_a_profile_of_the_coupling_is_near_the_exact_one():
    y, values = data(50, 12), np.linspace(0.1, 0.5, 11)
    build, given = lambda p: models.blocked(ring(y, **p), 2), {"num_iterations": 20, "num_particles": 1000}
    found = jaxpf.profile(
        KEY, build, {"rho": 0.2, "coupling": 0.3}, "coupling", values, step_sd=0.03, cooling=0.1, **given
    )
    best = lambda c: (
        -minimize_scalar(lambda rho: -kalman(y, [list(range(12))], rho=rho, coupling=c)[0].sum(), (0, 1)).fun
    )
    exact = jaxpf.profile_interval(values, list(map(best, values)))
    np.testing.assert_allclose(found.interval, exact.interval, atol=exact.statistical_error)


@pytest.mark.slow
def test_a_shared_vector_as_long_as_the_units_can_be_named_so():
    y = data(40, 2, rho=0.8, coupling=0.0, sd=0.6)
    # Each entry acts only on the other unit, so as a unit's own it could not be found.
    build = lambda p: models.blocked(ring(y, coupling=0.0, rho=p["rho"][::-1], sd=0.6), 1)
    given = {"step_sd": 0.04, "num_iterations": 30, "num_particles": 500, "cooling": 0.1}
    result = jaxpf.iterated_filter(KEY, build, {"rho": np.zeros(2)}, per_series=[], **given)
    loss = lambda rho: -kalman(y, [[0, 1]], coupling=0.0, rho=rho, sd=0.6)[0].sum()
    assert loss(np.array(result.params["rho"][::-1])) - minimize(loss, [0.5, 0.5]).fun < 1


@pytest.mark.slow
def test_the_profile_of_the_towns_covers_their_coupling(benchmark, shared):
    lower, upper = benchmark.coupling_profile(shared("data")).interval
    assert 200 < lower < 400 < upper < 800


@pytest.mark.parametrize(
    ("size", "shape", "words"),
    [(4, (4,), "as if each of the 4 units had a row"), (6, (2, 6), "as if the units shared")],
)
def test_an_array_that_may_or_may_not_be_the_units_own_is_asked_about(size, shape, words):
    build = lambda rho: models.blocked(ring(data(3, size), rho=rho.sum(axis=0)), 1)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match=words):
        jaxpf.iterated_filter(KEY, build, np.zeros(shape), step_sd=0.1, num_iterations=1, num_particles=2)
