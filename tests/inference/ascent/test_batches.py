"""A fit by minibatches, on series whose log Z is known for any draws."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from scipy.stats import chisquare

import jaxpf
from jaxpf import models
from jaxpf.inference.ascent.ascent import some_of

pytestmark = pytest.mark.unoptimised
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
SERIES = [RNG.normal(2, 1, length) for length in RNG.integers(1, 6, 120)]
LONG = [RNG.normal(2, 1, length) for length in (1, 9, 10, 11, 45, 74)]


def noise(mean, y, width=1):
    """Independent normal data. A wide matrix of zeros makes it pass for a model with a network."""
    return models.state_space(
        y,
        initial=lambda key, u: jnp.ones(width),
        transition=lambda key, x, u: x,
        log_observation=lambda x, y, u: norm.logpdf(y, mean + jnp.zeros(width) @ x),
    )


def panel_of(series, **options):
    return lambda mean: models.panel(functools.partial(noise, mean, **options), series)


def fit(series=SERIES, width=1, **options):
    options = {"optimizer": optax.sgd(1e-3), "num_steps": 400, "num_particles": 2} | options
    return jaxpf.fit(KEY, panel_of(series, width=width), 0.0, **options)


def exact(series, mean):
    return norm.logpdf(np.concatenate(series), mean).sum()


@pytest.mark.parametrize("width", [512, pytest.param(1, marks=pytest.mark.slow)])
def test_the_prior_counts_once_and_held_out_series_are_reported(width):
    data, precision, others = np.concatenate(SERIES), 300, SERIES[:3]
    given = {"held_out": panel_of(others), "held_out_every": 300, "log_prior": lambda mean: -precision * mean**2 / 2}
    result = fit(width=width, batch_size=10, **given)
    # The steps are an autoregression about the mode, whose mean over 25 steps is nearly independent of the next.
    blocks = np.reshape(result.trace[50:], (-1, 25)).mean(axis=1)
    error = blocks.std(ddof=1) / np.sqrt(len(blocks))
    assert abs(blocks.mean() - data.sum() / (data.size + precision)) < 4 * error < 0.1
    misses = np.array(result.log_z[50:]) - [exact(SERIES, mean) for mean in np.array(result.trace[50:])]
    assert abs(misses.mean()) < 4 * misses.std() / np.sqrt(misses.size) < 50
    assert np.flatnonzero(~np.isnan(result.held_out)).tolist() == [299, 399]
    wanted = exact(others, result.trace[300]), exact(others, result.params)
    np.testing.assert_allclose(result.held_out[np.array([299, 399])], wanted, rtol=1e-5)
    assert f"held out {wanted[1]:.1f}"[:-1] in str(result)


def test_every_set_of_series_is_as_likely():
    drawn = jax.jit(jax.vmap(lambda key: some_of(key, 5, 3)))(jax.random.split(KEY, 20_000))
    sets, counts = np.unique(np.sort(drawn), axis=0, return_counts=True)
    assert list(map(tuple, sets)) == list(itertools.combinations(range(5), 3)) and chisquare(counts).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("width", "size"), [(1, 1), (512, 2), (512, 6)])
def test_skipping_the_padding_of_long_series_loses_no_row(width, size):
    result = fit(LONG, width, batch_size=size, num_steps=60)
    batches, scale = list(itertools.combinations(LONG, size)), len(LONG) / size
    for mean, after, log_z in zip(*map(np.array, (result.trace, result.trace[1:], result.log_z)), strict=False):
        batch = min(batches, key=lambda batch: abs(scale * exact(batch, mean) - log_z))
        np.testing.assert_allclose(log_z, scale * exact(batch, mean), rtol=1e-5)
        np.testing.assert_allclose(after - mean, 1e-3 * scale * (np.concatenate(batch) - mean).sum(), atol=1e-5)


@pytest.mark.slow
def test_it_resumes_and_notices_a_change_in_any_series(tmp_path):
    given = {"batch_size": 7, "held_out": panel_of(SERIES[:3]), "held_out_every": 5, "num_starts": 2}
    whole, half = fit(num_steps=20, **given), fit(num_steps=10, checkpoint=tmp_path / "fit.npz", **given)
    rest = fit(num_steps=10, resume=jaxpf.load(tmp_path / "fit.npz"), **given)
    np.testing.assert_array_equal(rest.fits.trace, whole.fits.trace)
    np.testing.assert_array_equal(rest.fits.held_out, whole.fits.held_out)
    with pytest.raises(ValueError, match="another batch_size"):
        fit(num_steps=10, checkpoint=tmp_path / "fit.npz", **given | {"batch_size": 8})
    with pytest.raises(ValueError, match="another held_out"):
        fit(
            num_steps=10, checkpoint=tmp_path / "fit.npz", **given | {"held_out": panel_of([2 * y for y in SERIES[:3]])}
        )
    with pytest.raises(ValueError, match="Row 0 of series 119 has changed"):
        fit([*SERIES[:-1], SERIES[-1] + 1], resume=half, **given)
    with pytest.raises(ValueError, match="it was run with held_out"):
        fit(resume=half, **given | {"held_out": None})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"batch_size": 121}, "batch_size is 121, but the model has 120 series"),
        ({"batch_size": 0}, "it must be at least 1"),
        ({"batch_size": 2, "twist": True}, "takes no batch_size"),
        ({"held_out": SERIES}, "held_out is a list; it must be a function"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**options)
