"""The one-pass loop and its definition in array operations, against sums in exact arithmetic."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpf.resampling._systematic import partitioned_ancestors, systematic_ancestors
from jaxpf.resampling.cumulative import WINDOW, repeat_indices
from jaxpf.resampling.protocol import Draws
from jaxpf.resampling.weights import Weights

SIZE = 203


@pytest.fixture(params=["cpu", "default"])
def compiled(request, monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda *args, **forms: forms[request.param](*args))
    return lambda fn: jax.jit(lambda *args: fn(*args))


def some_counts(rng, total):
    """From equal counts to one family that takes everything."""
    return rng.multinomial(total, rng.dirichlet(np.full(SIZE, 10 ** rng.uniform(-3, 2))))


@pytest.mark.parametrize("rounding", [-1, 0, 1])
def test_indices_are_repeated_and_the_last_family_makes_up_for_rounding(compiled, rounding):
    repeat, rng, largest = compiled(repeat_indices), np.random.default_rng(0), set()
    for _ in range(200):
        counts = some_counts(rng, SIZE + rounding)
        indices = np.repeat(np.arange(SIZE), counts)
        np.testing.assert_array_equal(repeat(counts), np.r_[indices, indices[-1]][:SIZE])
        largest.add(counts.max())
    assert {WINDOW - 1, WINDOW, WINDOW + 1} <= largest


@pytest.mark.parametrize("ancestors", [systematic_ancestors, partitioned_ancestors])
def test_evenly_spaced_points_fall_as_in_exact_arithmetic(compiled, ancestors):
    zero, rng = jnp.zeros(()), np.random.default_rng(0)
    run = compiled(lambda bits, surplus: ancestors(Draws(bits, None), Weights(surplus, zero, surplus, zero)))
    for bits in [0, 2**32 - 1, *rng.integers(2**32, size=100).tolist()]:
        # N·w in units of 2^-12, which float32 holds exactly.
        mass = some_counts(rng, SIZE * 4096)
        order = np.argsort(mass > 4096, kind="stable") if ancestors is partitioned_ancestors else np.arange(SIZE)
        totals = itertools.accumulate((Fraction(int(x), 4096) for x in mass[order]), initial=Fraction(bits, 2**32))
        expected = np.sort(np.repeat(order, np.diff([int(total) for total in totals])))
        np.testing.assert_array_equal(run(np.uint32(bits), np.float32(mass / 4096 - 1)), expected)
