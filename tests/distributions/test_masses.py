import jax
import numpy as np
import pytest
from scipy import stats

from jaxpf.distributions import log_binomial, log_negative_binomial, log_poisson

Z = np.linspace(-6, 6, 25)
exact = lambda x: np.float32(x).astype(float)
MEANS = exact([1e-6, 0.01, 0.7, 9.5, 30, 1e3, 1e5, 3e6, 9e6])[:, None, None]


def test_log_masses_are_scipys_in_float32_at_counts_in_the_millions():
    counts = lambda variance: np.round(MEANS + Z * np.sqrt(variance + 1)).clip(0, 2**24)
    close = lambda ours, truth: np.testing.assert_allclose(ours, truth, atol=0.01, rtol=0)
    k = counts(MEANS)
    close(log_poisson(k, MEANS), stats.poisson.logpmf(k, MEANS))

    size = exact([0.1, 1, 10, 1e4, 1e7])[:, None]
    k = counts(MEANS + MEANS**2 / size)
    close(log_negative_binomial(k, MEANS, size), stats.nbinom.logpmf(k, size, size / (size + MEANS)))

    p = exact([1e-5, 0.01, 0.37, 0.5, 0.9, 0.9999])[:, None]
    n = np.ceil(MEANS / p).clip(max=2**24)
    k = np.round(n * p + Z * np.sqrt(n * p * (1 - p) + 1)).clip(0, n)
    close(log_binomial(k, n, p), stats.binom.logpmf(k, n, p))


def test_in_float64_they_are_right_to_rounding(x64):
    k = np.arange(40.0)
    np.testing.assert_allclose(log_poisson(k, 7.3), stats.poisson.logpmf(k, 7.3), atol=1e-11)
    np.testing.assert_allclose(log_binomial(k, 39, 0.3), stats.binom.logpmf(k, 39, 0.3), atol=1e-11)
    np.testing.assert_allclose(log_negative_binomial(k, 6, 2), stats.nbinom.logpmf(k, 2, 0.25), atol=1e-11)


@pytest.mark.parametrize(
    ("log_mass", "slope"),
    [
        (log_poisson, lambda k, mean: k / mean - 1),
        (lambda k, mean: log_negative_binomial(k, mean, 4), lambda k, mean: k / mean - (k + 4) / (mean + 4)),
        (lambda k, mean: log_binomial(k, 64, mean / 64), lambda k, mean: k / mean - (64 - k) / (64 - mean)),
    ],
    ids=["poisson", "negative_binomial", "binomial"],
)
def test_values_and_derivatives_at_and_near_a_mean_of_zero(log_mass, slope):
    k, mean = np.array([[0, 3, 2.5, -1, 0, 3, 3, 3, 40], [0, 0, 1, 1, 2, 1e-20, 3, 3.2, 5]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_mass, 1)))(k, mean)
    np.testing.assert_array_equal(values[:4], [0, -np.inf, -np.inf, -np.inf])
    np.testing.assert_allclose(slopes, np.r_[-1, 0, 0, 0, slope(k[4:], mean[4:])], rtol=1e-4, atol=1e-5)


def test_certain_outcomes_and_missing_counts():
    k, n, p = np.array([[0, 0, 0.3], [5, 5, 1], [4, 5, 1], [6, 5, 0.5], [0, 0, 1], [np.nan, 5, 0.5]]).T
    np.testing.assert_array_equal(log_binomial(k, n, p), [0, 0, -np.inf, -np.inf, 0, np.nan])
