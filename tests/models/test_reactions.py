import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy.linalg import expm
from scipy.stats import chisquare

import jaxpf
from jaxpf import models
from tests.models.cases import assert_unbiased, log_zs

KEY = jax.random.key(0)
# Arrivals; two exits that compete; pairs that merge; and one that needs both species. The total is capped.
CHANGES, START, MOST = np.array([[1, 0], [-1, 0], [-1, 1], [-2, 1], [-1, -1]]), (4, 1), 7
STATES = [x for x in itertools.product(range(MOST + 1), repeat=2) if sum(x) <= MOST]


def rates(x, u=1.0, t=None):
    return [2.0 * u * (x[0] + x[1] < MOST), 0.3 * x[0], 0.5 * x[0], 0.1 * x[0] * (x[0] - 1), 0.2 * x[0] * x[1]]


def moves(time, u=1.0):
    generator = np.zeros((len(STATES),) * 2)
    for i, x in enumerate(STATES):
        for change, rate in zip(CHANGES, rates(x, u), strict=True):
            if rate:
                generator[i, [i, STATES.index(tuple(x + change))]] += [-rate, rate]
    return expm(time * generator)


def ends(step, num_steps, count=100_000):
    """How often each state is reached at time 1."""

    def path(key):
        move = lambda k, x: step(jax.random.fold_in(key, k), x, 1.0, 0.0, 1 / num_steps)
        return jax.lax.fori_loop(0, num_steps, move, jnp.array(START, float))

    last = np.asarray(jax.jit(jax.vmap(path))(jax.random.split(KEY, count)))
    assert last.min() == 0
    return np.array([(last == x).all(axis=1).sum() for x in STATES])


def test_gillespies_law_is_the_matrix_exponential():
    found, expected = ends(models.gillespie(rates, CHANGES), 1), 100_000 * moves(1)[STATES.index(START)]
    pooled = lambda x: np.r_[x[expected > 20], x[expected <= 20].sum()]
    assert found.sum() == 100_000 and chisquare(pooled(found), pooled(expected)).pvalue > 1e-4


@pytest.mark.slow
def test_the_error_of_tau_leaping_falls_with_its_step():
    exact, count = moves(1)[STATES.index(START)], 400_000
    errors = [np.abs(ends(models.tau_leaping(rates, CHANGES), n, count) / count - exact).sum() for n in (4, 8, 256)]
    # The mean of a normal's size is 0.8 of its sd.
    noise = 0.8 * np.sqrt(exact / count).sum()
    assert 1.6 < errors[0] / errors[1] < 2.6 and errors[2] < errors[1] / 32 + 2 * noise


def test_one_leap_is_exact_for_exits_that_compete():
    step = models.tau_leaping(lambda x, u, t: [0.3 * x["a"], 0.5 * x["a"]], [{"a": -1}, {"a": -1, "b": 1}])
    leap = jax.jit(jax.vmap(lambda z: step(z, {"a": 20, "b": 0, "other": 3}, None, 0.0, 2.0)))
    last, share = leap(jax.random.normal(KEY, (100_000, 2))), -np.expm1(-1.6)
    for found, p in (last["a"], 1 - share), (last["b"], share * 5 / 8):
        assert abs(found.mean() - 20 * p) < 4.5 * np.sqrt(20 * p * (1 - p) / 100_000)
    assert (last["other"] == 3).all()


def process(step, y=(3, 2), **options):
    return models.markov_process(
        [0.5, 1.5],
        y,
        start=0,
        dt=0.5,
        initial=lambda key, u: {"a": START[0], "b": START[1]},
        step=step,
        log_observation=lambda x, y, u: jnp.where(x["a"] == y, 0, -jnp.inf),
        **options,
    )


BY_NAME = [dict(zip("ab", change, strict=True)) for change in CHANGES]


def test_z_with_exact_counts_and_a_covariate_and_the_cap_on_events():
    of_dict = lambda x, u, t: rates((x["a"], x["b"]), u)
    options = {"covariates": ([0, 1, 2], [1.0, 0.2, 0.2]), "interpolation": "constant"}
    first = np.array(STATES)[:, 0]
    exact = (moves(0.5)[STATES.index(START)] * (first == 3)) @ moves(0.5) @ moves(0.5, 0.2) @ (first == 2)
    assert_unbiased(log_zs(process(models.gillespie(of_dict, BY_NAME), **options), 64, 2000), np.log(exact))


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("method", "rate"),
    [
        (functools.partial(models.gillespie, max_events=10), lambda x: 20.0),
        *(
            pytest.param(x, lambda x: 20 - 7 * x["b"], marks=pytest.mark.slow)
            for x in (models.gillespie, models.tau_leaping)
        ),
    ],
)
def test_too_many_events_or_a_negative_rate_is_a_failure_that_is_named_through_a_wrapper(method, rate):
    step = method(lambda x, u, t: [rate(x), 0.1], [{"b": 1}, {"a": 1}])
    with pytest.raises(ValueError, match=r"NaN or \+inf at step.*max_events"):
        jaxpf.particle_filter(KEY, process(lambda *x: step(*x), (4, 4)), 64).check()


def test_the_rest_of_the_state_keeps_its_derivative():
    step = models.gillespie(lambda x, u, t: [x["rate"]], [{"n": 1}])
    assert jax.grad(lambda rate: step(KEY, {"n": 0, "rate": rate}, None, 0.0, 1.0)["rate"])(2.0) == 1


@pytest.mark.parametrize(
    ("rates", "changes", "options", "message"),
    [
        ([1.0], [{"a": 0.5}], {}, "whole numbers"),
        ([1.0], [{"c": 1}], {}, "'c', which is not among"),
        ([1.0], [[1, 0]], {}, "give changes as a list of dicts"),
        ([1.0, 2.0], [{"a": 1}], {}, "one number for each of the 1 reactions"),
        ([1.0], [{"a": 1}], {"noise_shape": (2,)}, "noise_shape"),
    ],
)
@pytest.mark.parametrize("method", [models.gillespie, models.tau_leaping])
def test_mistakes_are_named(method, rates, changes, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: jaxpf.particle_filter(KEY, process(method(lambda *_: rates, changes), **options), 4))


@pytest.mark.slow
def test_pmmh_covers_the_rates_of_wilkinsons_predators_and_prey(shared):
    data, truth = pd.read_csv(shared("data/lotka_volterra.csv")), np.log([1, 0.005, 0.6])

    def build(log_rates, method=models.gillespie, dt=2):
        hazards = lambda x, u, t: jnp.exp(log_rates) * jnp.array([x[0], x[0] * x[1], x[1]])
        return models.markov_process(
            data.time,
            data[["prey", "predators"]],
            start=0,
            dt=dt,
            initial=lambda key, u: jaxpf.distributions.poisson(key, jnp.array([50, 100])),
            step=method(hazards, [[1, 0], [-1, 1], [0, -1]]),
            log_observation=lambda x, y, u: norm.logpdf(y, x, 10),
        )

    leaping = functools.partial(build, method=models.tau_leaping, dt=0.05)
    search = {"step_sd": 0.03, "num_iterations": 50, "num_particles": 1000, "num_starts": 2}
    start = jaxpf.iterated_filter(KEY, leaping, np.log([1.3, 0.004, 0.8]), **search).params
    log_prior = lambda x: norm.logpdf(x, np.log([1, 0.01, 1])).sum()
    draws = jaxpf.pmmh(KEY, build, log_prior, start, num_iterations=3000, num_particles=128, num_chains=2).samples
    low, high = np.quantile(draws, [0.005, 0.995], axis=(0, 1))
    assert (low < truth).all() and (truth < high).all() and (high - low < 0.3).all()
