"""Each likelihood against quadrature."""

import jax
import numpy as np
import pytest

import jaxpf
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.posterior import Posterior
from jaxpf.rates.settings import Settings
from tests.rates.literal import GAP, LIST, PERIOD, TABLE, TIMES, TRIALS, by_quadrature, fine, log_cycle
from tests.two_states import assert_exact

A, B = 0.6, -0.4


def list_of_events():
    """Steps of 25 are cut in five pieces, for 16 or more to a cycle."""
    events = jaxpf.read_events(LIST, trial="trial")
    points, edges = np.arange(100.0, 301, 25), np.r_[100, 112.5:300:25, 300]
    cuts = np.linspace(edges[:-1], edges[1:], 6, axis=1)
    starts, ends = cuts[:, :-1], cuts[:, 1:]
    seen = ((fine(starts, ends) < GAP[0]) | (fine(starts, ends) > GAP[1])).mean(axis=-1)
    counts = ((starts[..., None] <= TIMES) & (ends[..., None] > TIMES)).sum(axis=-1)
    given = {"window": (100, 300), "dt": 25, "gaps": (GAP,), "mesh": "grid"}
    return events, given, points, (starts, ends, counts, TRIALS * seen * (ends - starts))


def table_of_counts():
    """Two periods make a step."""
    events, full = jaxpf.read_events(TABLE, count="cases", exposure="people"), TABLE.set_index("day")
    full, starts = full.reindex(range(0, 100, 10), fill_value=0), np.arange(0.0, 100, 10).reshape(5, 2)
    pieces = starts, starts + 10, full.cases.to_numpy().reshape(5, 2), 10 * full.people.to_numpy().reshape(5, 2)
    return events, {"dt": 20}, np.arange(10.0, 100, 20), pieces


@pytest.mark.parametrize("latent", ["gaussian", "reflected"])
@pytest.mark.parametrize("case", [list_of_events, table_of_counts])
def test_the_likelihood_is_that_of_quadrature(latent, case):
    events, given, points, (starts, ends, counts, exposure) = case()
    settings = Settings.choose(events, given | {"latent": latent, "cycles": (PERIOD,)})
    posterior = Posterior.build(Mesh.build(events, settings), settings)
    position = np.array([0.1, 0.9, -0.3, A, B] if latent == "gaussian" else [-0.8, -0.2, 0.3, A, B])
    cycle = log_cycle(A, B, starts, ends, PERIOD, settings.window[0])
    parameters = posterior.parameters(position)[:3]
    exact = by_quadrature(latent, parameters, points, counts.sum(axis=1), (exposure * np.exp(cycle)).sum(axis=1))

    model = posterior.target(settings, 2048).model(jax.device_put(position))
    log_z = jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, 2048).log_z, jax.random.key(0), 200)
    # The filter's rates are relative to the mean rate, and the cycle's factor at the events is kept with the prior.
    at_events = posterior.log_prior(position) - posterior.log_prior(position * [1, 1, 1, 0, 0]) + (A**2 + B**2) / 2
    found = np.asarray(log_z, float) + at_events + len(events) * np.log(len(events) / exposure.sum())
    assert_exact(np.exp(found - exact - (counts * cycle).sum()), 1, precision=0.01)
