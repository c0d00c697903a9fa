import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxpf.resampling.weights import weigh
from jaxpf.runtime.reductions import count, largest, last_index, total


@jax.jit
def summary(log_weights):
    weights = weigh(log_weights)
    return weights.log_mean, weights.surplus, weights.deficit


@pytest.mark.parametrize("spread", [1e-7, 1e-4, 0.24, 0.3, 30])
def test_float32_keeps_relative_precision_at_any_spread(spread):
    log_w = (spread * np.random.default_rng(0).uniform(-1, 1, 77)).astype(np.float32)
    exact_mean = logsumexp(log_w.astype(float)) - np.log(77)
    exact_surplus = np.expm1(log_w.astype(float) - exact_mean)
    log_mean, surplus, deficit = summary(log_w)
    assert abs(log_mean - exact_mean) < 1e-6 * spread
    np.testing.assert_allclose(surplus, exact_surplus, atol=2e-6 * np.abs(exact_surplus).max())
    assert deficit == pytest.approx(exact_surplus.clip(0).sum(), rel=1e-5)


@pytest.mark.parametrize("slot", [0, 1, 40, 76])
def test_special_values_are_seen_in_any_slot(slot):
    with_value = lambda value: summary(np.where(np.arange(77) == slot, value, 0).astype(np.float32))
    assert np.isnan(with_value(np.nan)[0]) and np.isnan(with_value(np.inf)[0])
    log_mean, surplus, deficit = with_value(-np.inf)
    assert log_mean == pytest.approx(np.log(76 / 77)) and surplus[slot] == -1 and deficit >= 1


@pytest.mark.parametrize("size", [1, 9, 32, 45, 5000])
def test_reductions_match_numpy(size):
    x = np.random.default_rng(size).integers(-9, 9, size, dtype=np.int32)
    results = jax.jit(lambda x: (total(x), largest(x), count(x > 0), last_index(x == x.min())))(x)
    assert results == (x.sum(), x.max(), (x > 0).sum(), np.flatnonzero(x == x.min())[-1])
