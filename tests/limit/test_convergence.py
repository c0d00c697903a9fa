"""The real resamplers and the real filter at small steps, against their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf import exact, limit

V = np.array([0.1, 0.9, 0.0, 0.7, 0.3, 1.0])


@pytest.mark.parametrize("scheme", limit.SCHEMES)
def test_event_frequencies_approach_the_intensities(scheme):
    draws, expected = 150_000, np.asarray(limit.intensity(scheme, V), np.float64)
    keys = jax.random.split(jax.random.key(0), draws)
    resample = jax.jit(jax.vmap(jaxpf.resampling.SCHEMES[scheme], (0, None)))

    def event_counts(dt):
        change = (np.asarray(resample(keys, -dt * V))[:, :, None] == np.arange(V.size)).sum(1) - 1
        single = change[np.abs(change).sum(1) == 2]
        counts = np.zeros_like(expected)
        np.add.at(counts, (single.argmin(1), single.argmax(1)), 1)
        return counts

    def misfit(counts, dt):
        mean = (draws * dt * expected)[expected > 1e-6]
        return ((counts[expected > 1e-6] - mean) ** 2 / mean).sum()

    threshold = stats.chi2.isf(1e-4, (expected > 1e-6).sum())
    fine = event_counts(2**-8)
    # Two events in one step can look like one that has no intensity, but that is of second order in the step.
    assert fine[expected <= 1e-6].sum() <= draws * (2**-8 * expected.sum()) ** 2 / 2
    assert misfit(fine, 2**-8) < threshold < misfit(event_counts(2**-1), 2**-1)


def compare(scheme, dt, num_particles, num_runs):
    """By how many standard errors the filter's mean event count and squared error of log Z exceed the limit's."""
    parameters = dict(horizon=1.0, theta=0.7, half_width=0.4, height=2.5)
    model, log_z = jaxpf.models.ou_box(dt, **parameters), exact.ou_box(0, **parameters).log_z

    def discrete(key):
        result = jaxpf.particle_filter(key, model, num_particles, resampler=scheme, keep_history=True)
        childless = (result.history.ancestors[:, :, None] != jnp.arange(num_particles)).all(1)
        return jnp.stack([childless.sum(), (result.log_z - log_z) ** 2])

    def continuous(key):
        result = limit.ou_box(key, num_particles, scheme=scheme, oversampling=16, **parameters)
        return jnp.stack([result.num_events, (result.log_z - log_z) ** 2])

    a = np.float64(jaxpf.replicate(discrete, jax.random.key(0), num_runs))
    b = np.float64(jaxpf.replicate(continuous, jax.random.key(1), num_runs))
    return (a.mean(0) - b.mean(0)) / np.sqrt((a.var(0) + b.var(0)) / num_runs)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", limit.SCHEMES)
def test_a_fine_filter_has_the_events_and_the_error_of_the_limit(scheme):
    assert abs(compare(scheme, 2**-9, 8, 1500)).max() < 4


@pytest.mark.slow
def test_a_coarse_filter_does_not():
    assert compare("killing", 2**-1, 8, 1500)[0] < -4
