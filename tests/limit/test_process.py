"""The simulator on a three-state chain, where the forward equation of the whole particle system can be solved."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, stats

from jaxpf import limit
from jaxpf.limit import process
from tests.limit.test_intensities import as_in_the_paper

N, HORIZON, RUNS = 4, 1.0, 25_000
# V moves linearly in time from the first row to the second.
LEVELS = np.array([[0.0, 1.1, 2.0], [0.2, 2.0, 1.7]])
CONFIGURATIONS = np.array(list(itertools.product(range(3), repeat=N)))


def initial(key):
    return {"site": jax.random.randint(key, (), 0, 3), "clock": 0}


def transition(key, x, t, dt):
    """The site is redrawn uniformly at rate 4t."""
    u = jax.random.uniform(key, (2,))
    redrawn = u[0] < -jnp.expm1(-2 * ((t + dt) ** 2 - t**2))
    return {"site": jnp.where(redrawn, (3 * u[1]).astype(int), x["site"]), "clock": x["clock"] + dt}


def potential(levels, x, t):
    return levels[0, x["site"]] * (1 - t) + levels[1, x["site"]] * t


def simulate(key, scheme="ssp_partition", levels=LEVELS, **changes):
    model = dict(initial=initial, transition=transition, potential=Partial(potential, levels))
    return limit.simulate(key, **dict(num_particles=N, bound=2, horizon=HORIZON, scheme=scheme) | model | changes)


@functools.partial(jax.jit, static_argnames="scheme")
def runs(scheme, levels, bound, horizon, oversampling):
    one = lambda key: simulate(key, scheme, levels, bound=bound, horizon=horizon, oversampling=oversampling)
    return jax.vmap(one)(jax.random.split(jax.random.key(0), RUNS))


def variant(scheme="ssp_partition", **changes):
    """Passes every setting, so that all variants share one compiled program."""
    return runs(scheme, **dict(levels=LEVELS, bound=2.0, horizon=HORIZON, oversampling=1.0) | changes)


def one_particle_masses():
    """E[exp(−∫V); last site], which involves no resampling."""
    flow = lambda t, p: 4 * t * (p.mean() - p) - potential(LEVELS, {"site": np.arange(3)}, t) * p
    return integrate.solve_ivp(flow, (0, HORIZON), np.full(3, 1 / 3), rtol=1e-8).y[:, -1]


def system_masses(scheme):
    """E[exp(−∫V̄); last configuration] and E[exp(−∫V̄) · events], from the generator in the paper's theorem."""
    size, digits = len(CONFIGURATIONS), 3 ** np.arange(N)[::-1]
    redraws = ((CONFIGURATIONS[:, None] != CONFIGURATIONS).sum(-1) == 1) / 3
    redraws -= np.diag(redraws.sum(1))

    def flow(t, masses):
        v, jumps = potential(LEVELS, {"site": CONFIGURATIONS}, t), np.zeros((size, size))
        for i, sites in enumerate(CONFIGURATIONS):
            np.add.at(jumps[i], i + digits[:, None] * (sites - sites[:, None]), as_in_the_paper(scheme, v[i]))
        generator = 4 * t * redraws + jumps - np.diag(jumps.sum(1) + v.mean(1))
        return np.concatenate([masses[:size] @ generator, masses[size:] @ generator + masses[:size] @ jumps])

    start = np.concatenate([np.full(size, 1 / size), np.zeros(size)])
    end = integrate.solve_ivp(flow, (0, HORIZON), start, rtol=1e-4, atol=1e-7).y[:, -1]
    return end[:size], end[size:].sum()


def standard_errors_off(samples, expected):
    samples = np.asarray(samples, np.float64)
    return (samples.mean(0) - expected) / (samples.std(0) / np.sqrt(len(samples)))


@pytest.mark.parametrize(
    "scheme", [pytest.param(name, marks=[] if name == "ssp_partition" else pytest.mark.slow) for name in limit.SCHEMES]
)
def test_is_unbiased_and_follows_the_generator_of_the_limit(scheme):
    result = variant(scheme)
    result.check()
    z, sites = np.exp(result.log_z), np.asarray(result.particles["site"])
    assert abs(standard_errors_off(z, one_particle_masses().sum())) < 4
    shares = (sites[:, :, None] == np.arange(3)).mean(1)
    assert abs(standard_errors_off(z[:, None] * shares, one_particle_masses())).max() < 4

    masses, events = system_masses(scheme)
    assert abs(standard_errors_off(z * np.asarray(result.num_events), events)) < 4
    errors = standard_errors_off(z[:, None] * (sites[:, None] == CONFIGURATIONS).all(-1), masses)
    assert errors @ errors < stats.chi2.isf(1e-4, errors.size)
    np.testing.assert_allclose(result.particles["clock"], HORIZON, atol=1e-5)


@pytest.mark.parametrize("divide_by_candidate_rate_alone", [pytest.param(False, marks=pytest.mark.slow), True])
def test_only_the_right_jump_probability_is_unbiased(monkeypatch, divide_by_candidate_rate_alone):
    """Two particles that never move, under a potential that switches on: a sudden change shows the bias best."""
    right = process.thin
    if divide_by_candidate_rate_alone:
        monkeypatch.setattr(process, "thin", lambda rate, mean, total: (right(rate, mean, total)[0], rate / total))
    # These functions are new at each call, so jit traces `thin` afresh.
    model = dict(initial=jax.random.bernoulli, transition=lambda z, x, t, dt: x, potential=lambda x, t: 4 * x * (t > 1))
    one = lambda key: limit.simulate(key, 2, bound=4, horizon=2, noise_shape=(), oversampling=1, **model).log_z
    z = np.exp(jax.vmap(one)(jax.random.split(jax.random.key(0), RUNS)))
    error = abs(standard_errors_off(z, (1 + np.exp(-4)) / 2))
    assert error > 4 if divide_by_candidate_rate_alone else error < 4


def test_oversampling_adds_candidates_and_removes_noise():
    plain, finer = variant(), variant(oversampling=4.0)
    assert abs(standard_errors_off(finer.num_candidates, 4 * 2 * (N / 4 + 1) * HORIZON)) < 4
    assert abs(standard_errors_off(np.exp(finer.log_z), one_particle_masses().sum())) < 4
    assert np.exp(finer.log_z).std() < 0.95 * np.exp(plain.log_z).std()


@pytest.mark.parametrize(("level", "bound"), [(0.0, 0.0), (1.5, 2.0)])
def test_a_constant_potential_is_integrated_without_noise(level, bound):
    result = variant(levels=np.full((2, 3), level), bound=bound)
    np.testing.assert_allclose(result.log_z, -level * HORIZON, atol=1e-5)
    assert not result.num_events.any()
    assert (result.failed_at == -1).all()


@pytest.mark.parametrize(
    ("value", "message"), [(2.5, "2.5 at time 0, above its stated bound"), (-1, "-1.*never negative"), (np.nan, "NaN")]
)
def test_a_potential_out_of_bounds_is_reported(value, message):
    result = variant(levels=np.full((2, 3), value, float))
    assert np.isnan(result.log_z).all()
    with pytest.raises(ValueError, match=f"{RUNS} of {RUNS} runs failed.*{message}"):
        result.check()


def test_a_run_stops_when_it_first_sees_the_bound_broken():
    result = variant(levels=np.array([[0.0, 0, 0], [0, 0, 4]]))
    failed = np.asarray(result.failed_at) >= 0
    assert 0.5 < failed.mean() < 1
    np.testing.assert_array_equal(np.isnan(result.log_z), failed)
    assert result.failed_at[failed].min() == pytest.approx(0.5, abs=0.01)
    np.testing.assert_allclose(result.failed_potential[failed], 4 * result.failed_at[failed], rtol=1e-5)
    with pytest.raises(ValueError, match=r"^The potential was .* above its stated bound"):
        jax.tree.map(lambda field: field[failed.argmax()], result).check()


@pytest.mark.parametrize(
    "change", [dict(bound=np.inf), dict(bound=1e20), dict(bound=-1.0), dict(horizon=np.nan), dict(oversampling=0.5)]
)
def test_a_bad_traced_setting_fails_and_does_not_hang(change):
    result = variant(**change)
    assert np.isnan(result.log_z).all()
    with pytest.raises(ValueError, match="could not start"):
        result.check()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(num_particles=0), "num_particles is 0"),
        (dict(scheme="multinomial"), "no continuous-time limit"),
        (dict(bound=np.inf), "bound is inf"),
        (dict(horizon=0), "horizon is 0"),
        (dict(oversampling=0.5), "oversampling is 0.5"),
        (dict(potential=lambda x, t: jnp.ones(2)), r"potential returned shape \(2,\)"),
        (dict(transition=lambda key, x, t, dt: x["site"]), "must keep the structure and shapes"),
    ],
)
def test_mistakes_raise_at_once(change, message):
    with pytest.raises(ValueError, match=message):
        simulate(jax.random.key(0), **change)


def test_an_integer_start_is_widened_where_noise_arrives_late():
    model = {"initial": lambda key: (0, 0), "transition": lambda z, x, t, dt: (x[0] + z * dt**0.5, x[0])}
    result = limit.simulate(jax.random.key(0), 2, potential=lambda x, t: 1, bound=1, horizon=2, noise_shape=(), **model)
    assert result.log_z == pytest.approx(-2) and (result.particles[1] % 1 != 0).all()
