"""One random walk in noise, from every builder: its forecasts against Kalman's, alone and as a panel's series."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from jaxpf import models, online
from tests.models.cases import assert_mean

pytestmark = pytest.mark.slow
KEY, LONG, NOISE = jax.random.key(0), np.array([0.5, 1.5, np.nan, 2.5, 3.5, 2.0]), 0.5
SHORT = np.array([-1.0, -2.0, -1.5])
LAW = {
    "log_observation": lambda x, y, u: norm.logpdf(y, x, NOISE**0.5),
    "observation": lambda key, x, u: x + NOISE**0.5 * jax.random.normal(key),
}
MATRICES = {"transition_matrix": 1, "observation_matrix": 1, "observation_covariance": NOISE}
MATRICES |= {"initial_mean": 0, "initial_covariance": 1}


def by_hand(q, y):
    chain = {"initial": lambda key, u: jax.random.normal(key), "transition": lambda z, x, u: x + q**0.5 * z}
    density = lambda x_prev, x, u: norm.logpdf(x, x_prev, q**0.5)
    return models.state_space(y, **chain, **LAW, noise_shape=(), log_transition=density)


def adapted(q, y):
    model = models.guided(
        by_hand(q, y),
        proposal=lambda z, x, y, u: (x + y) / 2 + z,
        log_proposal=lambda x_prev, x, y, u: norm.logpdf(x, (x_prev + y) / 2),
    )
    return models.auxiliary(model, log_look_ahead=lambda x, y, u: norm.logpdf(y, x, 2))


def process(q, y, times=None):
    return models.markov_process(
        np.arange(len(y)) if times is None else times,
        y,
        start=0,
        dt=0.5,
        max_sub_steps=2,
        noise_shape=(),
        initial=lambda key, u: jax.random.normal(key),
        step=lambda z, x, u, t, dt: x + jnp.sqrt(q * dt) * z,
        **LAW,
    )


BUILDERS = {
    "local_level": lambda q, y: models.local_level(
        y, observation_variance=NOISE, level_variance=q, initial_mean=0, initial_variance=1
    ),
    "linear_gaussian": lambda q, y: models.linear_gaussian(y, transition_covariance=q, **MATRICES),
    "state_space": by_hand,
    "guided and auxiliary": adapted,
    "rao_blackwellised": lambda q, y: models.rao_blackwellised(
        y, initial=lambda key, u: 0, transition=lambda key, s, u: s, transition_covariance=q, **MATRICES
    ),
    "sde": lambda q, y: models.sde(
        np.arange(len(y)),
        y,
        dt=0.5,
        initial=jax.random.normal,
        drift=lambda x, t: 0 * x,
        diffusion=lambda x, t: q**0.5,
        **LAW,
    ),
    "markov_process": process,
    "markov_process, with its own times": process,
}


def from_filter(build, future):
    """Each source gives parameters with their weights, and one draw of y from each of many independent runs."""
    model = build(0.4)
    runs = jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, 2000), KEY, 40)

    def drawn(k):
        key, run = jax.random.key(k), jax.tree.map(lambda x: x[k], runs)
        ahead = online.forecast(key, run, model, future)
        return ahead.observations[-1, jax.random.categorical(jax.random.key(99 + k), ahead.log_weights, shape=(200,))]

    return [([0.4], None, drawn(k)) for k in range(40)]


def from_chains(build, future):
    result = jaxpf.PMMHResult(jnp.array([[0.1, 0.4], [0.4, 2.0]]), jnp.zeros((2, 2)), *[None] * 4)
    drawn = result.forecast(KEY, build, future, num_draws=8000, num_particles=1000).observations[-1]
    return [(result.samples.ravel(), None, part) for part in drawn.reshape(-1, 40).T]


def from_smc2(build, future):
    sizes = {"num_samples": 64, "num_particles": 1000, "max_particles": 1000}
    build, laws = lambda log_q, of=build: of(jnp.exp(log_q)), (norm.logpdf, jax.random.normal)
    results = [jaxpf.smc2(jax.random.key(k), build, *laws, **sizes) for k in range(16)]
    drawn = lambda k, result: result.forecast(jax.random.key(99 + k), build, future, num_draws=500).observations[-1]
    return [(np.exp(x.samples), np.exp(x.log_weights), drawn(k, x)) for k, x in enumerate(results)]


@pytest.mark.parametrize("source", [from_filter, from_chains, from_smc2])
@pytest.mark.parametrize(
    ("name", "in_panel"), [(name, flag) for name in BUILDERS for flag in (False, True) if flag or "own" not in name]
)
def test_the_mean_and_variance_are_kalmans(name, in_panel, source):
    build, y = BUILDERS[name], SHORT if in_panel else LONG
    arrays = [[LONG, SHORT], *[[np.arange(6.0), np.arange(3.0)]] * ("own" in name)]
    series = lambda q: models.panel(lambda *row: build(q, *row), *arrays)[1] if in_panel else build(q, y)
    future, horizon = ([7.0], 8 - len(y)) if name == "sde" or build is process else (2, 2)
    errors = []
    for variances, weights, drawn in source(series, future):
        laws = [jaxpf.exact.kalman_filter(y, transition_covariance=float(q), **MATRICES) for q in variances]
        means = np.array([law.means[-1] for law in laws])
        squares = means**2 + [law.covariances[-1] for law in laws] + horizon * np.array(variances) + NOISE
        mean, square = np.average([means, squares], axis=1, weights=weights)
        scores = (drawn - mean) / np.sqrt(square - mean**2)
        errors.append([scores.mean(), (scores**2).mean() - 1])
    assert np.std(errors, axis=0).max() / np.sqrt(len(errors)) < 0.05
    assert_mean(errors, 0)
