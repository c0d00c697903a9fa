"""A draw rises with its normal, so its distribution function is found by bisection, with no Monte Carlo error."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpf import distributions as laws
from tests.two_states import LEVEL

KEY = jax.random.key(0)
# Normal quantiles from 1e-6 to 1 − 1e-6.
Z = np.linspace(-4.753, 4.753, 201)
MEANS = np.r_[np.geomspace(1e-4, 4e6, 60), np.arange(5, 70, 1.7)]


def chance_of_at_most(draw, k):
    """Φ of the largest normal whose draw is at most k, and 1 − Φ."""
    low, high = np.full(k.shape, -7.0), np.full(k.shape, 7.0)
    for _ in range(26):
        middle = (low + high) / 2
        is_within = np.asarray(draw(middle.astype(np.float32))) <= k
        low, high = np.where(is_within, middle, low), np.where(is_within, high, middle)
    return stats.norm.cdf(low), stats.norm.sf(low)


def assert_as_stated(ours, truth):
    for found, exact in zip(ours, truth, strict=True):
        assert np.abs(found - exact).max() < 2e-4
        assert np.abs(found[exact > 1e-6] / exact[exact > 1e-6] - 1).max() < 0.05


def counts_about(mean, sd):
    """Those that span the law, and all the small ones."""
    spanning = np.floor(mean + sd * Z + Z**2 / 4).clip(0)
    return np.concatenate([spanning, np.broadcast_to(np.arange(60.0), (len(mean), 60))], axis=1)


def test_poisson_has_scipys_distribution_function():
    mean = np.float32(MEANS[:, None]).astype(float)
    k, law = counts_about(mean, mean**0.5), stats.poisson(mean)
    assert_as_stated(chance_of_at_most(lambda z: laws.poisson(z, mean), k), (law.cdf(k), law.sf(k)))


def test_binomial_has_scipys_distribution_function():
    sizes = [1, 2, 5, 12, 27, 28, 29, 40, 57, 64, 100, 130, 300, 2000, 38_000, 1e6, 8e6]
    chances = [1e-7, 1e-5, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.51, 0.8, 0.97, 0.9999]
    n, p = np.float32(list(itertools.product(sizes, chances))).astype(float).T[..., None]
    k, law = counts_about(n * p, (n * p * (1 - p)) ** 0.5), stats.binom(n, p)
    assert_as_stated(chance_of_at_most(lambda z: laws.binomial(z, n, p), k), (law.cdf(k), law.sf(k)))


def test_gamma_has_scipys_distribution_function():
    shape = np.float32(np.r_[np.geomspace(1e-4, 1e6, 60), 3.99, 4, 4.01])[:, None].astype(float)
    x = np.asarray(laws.gamma(Z, shape), float)
    z, shape = (np.broadcast_to(a, x.shape)[x > 1e-36] for a in (Z, shape))
    law, kept = stats.gamma(shape), x[x > 1e-36]
    assert_as_stated((law.cdf(kept), law.sf(kept)), (stats.norm.cdf(z), stats.norm.sf(z)))
    assert (np.diff(x) >= 0).all() and kept.size > 0.7 * x.size


def test_a_gamma_draws_derivatives_are_those_of_the_quantile():
    shape, z = np.meshgrid([0.1, 0.5, 1, 2.5, 3.99, 4, 30, 1e4], np.linspace(-3, 4, 15))
    quantile, h = lambda z, shape: stats.gamma.isf(stats.norm.sf(z), shape), 1e-5
    by_z, by_shape = jax.jit(jax.grad(lambda *x: laws.gamma(*x).sum(), (0, 1)))(z, shape)
    np.testing.assert_allclose(by_z, (quantile(z + h, shape) - quantile(z - h, shape)) / (2 * h), rtol=0.01)
    np.testing.assert_allclose(by_shape, (quantile(z, shape + h) - quantile(z, shape - h)) / (2 * h), rtol=0.01)


def assert_fits(counts, chances):
    """Pearson's test, with the rare cells as one."""
    expected, is_rare = chances * counts.sum(), chances * counts.sum() < 20
    pooled = lambda x: np.r_[x[~is_rare], counts.sum() - x[~is_rare].sum()]
    assert stats.chisquare(pooled(counts), pooled(expected)).pvalue > LEVEL


@pytest.mark.parametrize(("mean", "size"), [(3.0, 0.3), (40.0, 10.0), (7.0, np.inf)])
def test_negative_binomial_counts_from_a_key_have_their_law(mean, size):
    k = np.asarray(laws.negative_binomial(KEY, np.full(400_000, mean), size), int)
    law = stats.poisson(mean) if size == np.inf else stats.nbinom(size, size / (size + mean))
    assert_fits(np.bincount(k), law.pmf(np.arange(k.max() + 1)))


@pytest.mark.slow
def test_negative_binomial_has_scipys_distribution_function():
    """Given the first normal the law is Poisson's, which is averaged over it by quadrature."""
    z = np.linspace(-6.5, 6.5, 4001)
    for mean, size in [(0.5, 0.05), (30, 1), (200, 10), (1e6, 2e3)]:
        law = stats.nbinom(size, size / (size + mean))
        k = np.unique(law.ppf(stats.norm.cdf(Z[::20])))[:, None] + 0 * z
        pair = lambda second: np.stack(np.broadcast_arrays(z, second), axis=-1)
        given = chance_of_at_most(lambda second: laws.negative_binomial(pair(second), mean, size), k)  # noqa: B023
        ours = [np.trapezoid(chance * stats.norm.pdf(z), z) for chance in given]
        assert_as_stated(ours, (law.cdf(k[:, 0]), law.sf(k[:, 0])))


def test_euler_multinomial_counts_are_multinomial():
    rates, dt, n = np.array([2.0, 0.0, 0.5, 1.0]), 0.3, 6
    counts = np.asarray(laws.euler_multinomial(KEY, np.full(400_000, n), rates, dt), int)
    cells, found = np.unique(counts, axis=0, return_counts=True)
    leave = -np.expm1(-rates.sum() * dt) * rates / rates.sum()
    assert (counts[:, 1] == 0).all() and counts.sum(axis=1).max() == n
    assert_fits(found, stats.multinomial.pmf(np.c_[cells, n - cells.sum(axis=1)], n, np.r_[leave, 1 - leave.sum()]))


def test_a_rare_exit_and_a_rare_stay_keep_their_digits():
    z = np.c_[0 * Z, -Z]
    np.testing.assert_array_equal(laws.euler_multinomial(z, 4e6, [30, 3e-6], 1)[:, 1], laws.binomial(Z, 4e6, 1e-7))
    np.testing.assert_array_equal(
        4e6 - laws.euler_multinomial(z[:, 1:], 4e6, [17], 1)[:, 0], laws.binomial(Z, 4e6, np.exp(-17))
    )


def test_the_ends_of_each_range_are_exact():
    z = np.array([-30, -6.0, 0, 6, 30])
    for draw, expected in [
        (laws.binomial(z, 0, 0.3), 0),
        (laws.binomial(z, 5e6, 0), 0),
        (laws.binomial(z, 5e6, 1), 5e6),
        (laws.poisson(z, 0), 0),
        (laws.gamma(z, 0), 0),
        (laws.negative_binomial(np.c_[z, z], 0, 2), 0),
        (laws.euler_multinomial(np.c_[z, z], 9, [0, 0], 1), 0),
        (laws.euler_multinomial(np.c_[z, z], 9, [1e9, 0], 1), [9, 0]),
    ]:
        np.testing.assert_array_equal(draw, np.broadcast_to(expected, draw.shape))


@pytest.mark.parametrize(
    ("law", "arguments", "words"),
    [
        (laws.binomial, (2.5, 0.5), "n is 2.5.*Round it"),
        (laws.binomial, (3.0, 1.2), r"p is 1.2; it must be in \[0, 1\]"),
        (laws.poisson, (-1.0,), "mean is -1.0"),
        (laws.gamma, (-1.0,), "shape is -1.0"),
        (laws.negative_binomial, (1.0, 0.0), "size is 0.0"),
        (laws.euler_multinomial, (3.0, np.array([1, -0.5]), 0.1), "rates is -0.5"),
    ],
)
def test_a_parameter_out_of_range_raises_or_if_traced_gives_nan(law, arguments, words):
    with pytest.raises(ValueError, match=words):
        law(KEY, *arguments)
    assert jnp.isnan(jax.jit(law)(KEY, *arguments)).all()


def test_arguments_of_the_wrong_kind_are_refused():
    with pytest.raises(ValueError, match="2 standard normals"):
        laws.negative_binomial(0.3, 4.0, 2.0)
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        laws.poisson(0, 4.0)
    with pytest.raises(TypeError, match="list of lists"):
        laws.euler_multinomial(KEY, [9, 9], [[5, 0], [5, 0]], 1)
