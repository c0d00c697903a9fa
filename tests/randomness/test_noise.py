import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpf
from jaxpf.randomness.noise import box_muller, index_below, uniform

EXTREMES = np.array([0, 1, 2**31, 2**32 - 1], np.uint32)


def noise_seen(replicates, steps, particles):
    """The noise that a real filter hands to its transition, with axes (replicate, step, particle)."""
    model = jaxpf.FeynmanKac(lambda key, u: 0.0, lambda z, x, u: z, lambda *_: 0.0, jnp.arange(steps + 1), ())
    run = lambda key: jaxpf.particle_filter(key, model, particles, keep_history=True).history.particles[1:]
    return np.asarray(jaxpf.replicate(run, jax.random.key(0), replicates), np.float64)


@pytest.fixture(scope="module")
def noise():
    return noise_seen(200, 200, 101)


def assert_standard_normal(z):
    z = z.ravel()
    for power, moment, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs(np.mean(z**power) - moment) < 4.5 * np.sqrt(variance / z.size)
    edges = np.r_[-np.inf, np.arange(-4, 4.01, 0.125), np.inf]
    assert stats.chisquare(np.histogram(z, edges)[0], z.size * np.diff(stats.norm.cdf(edges))).pvalue > 1e-5


def test_moments_and_tails(noise):
    assert_standard_normal(noise)


def test_moments_and_tails_in_float64(x64):
    z = noise_seen(50, 200, 101)
    assert_standard_normal(z)
    assert (z != z.astype(np.float32)).mean() > 0.99


@pytest.mark.parametrize("power", [1, 2])
def test_independence_at_every_lag_of_replicate_step_and_particle(noise, power):
    """Squares would expose a Box–Muller pair that shared more than it should."""
    centred = stats.zscore(noise**power, axis=None)
    correlation = np.fft.irfftn(np.abs(np.fft.rfftn(centred)) ** 2, centred.shape, range(3)).ravel() / centred.size
    assert np.abs(correlation[1:]).max() * np.sqrt(centred.size) < stats.norm.isf(1e-4 / centred.size)


def test_box_muller_is_the_textbook_formula():
    radial, angular = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    radius, angle = np.sqrt(-2 * np.log(np.asarray(uniform(radial), float))), 2 * np.pi * angular / 2**32
    np.testing.assert_allclose(box_muller(radial, angular), radius * [-np.cos(angle), np.sin(angle)], atol=3e-6)


def test_extreme_bits_stay_finite_and_reach_the_tail():
    u = uniform(jnp.asarray(EXTREMES))
    assert u.min() > 0 and u.max() < 1
    z = box_muller(*(jnp.asarray(x.ravel()) for x in np.meshgrid(EXTREMES, EXTREMES)))
    assert np.abs(z).max() == pytest.approx(6.66, abs=0.01)


def test_keys_handed_to_a_model_are_all_different():
    draw = lambda key, *_: jax.random.key_data(key)
    model = jaxpf.FeynmanKac(draw, draw, lambda *_: 0.0, jnp.arange(300))
    words = jaxpf.particle_filter(jax.random.key(0), model, 9, keep_history=True).history.particles
    assert len(np.unique(words.reshape(-1, 2), axis=0)) == 300 * 9


@pytest.mark.parametrize("size", [1, 7, 2**16 - 1, 2**16, 3_000_001, 2**31 - 1])
def test_an_index_is_the_high_word_of_the_product(size):
    bits = np.r_[EXTREMES, np.random.default_rng(0).integers(2**32, size=1000, dtype=np.uint32)]
    np.testing.assert_array_equal(index_below(jnp.asarray(bits), size), bits.astype(np.uint64) * size >> 32)
