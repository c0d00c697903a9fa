import numpy as np
import pytest
from scipy import stats

from jaxpf.inference.results import chain_columns
from jaxpf.rates.findings import check_counts, check_events

EDGES, RATES = np.array([0.0, 100, 150, 400]), np.array([[1.0, 8, 0.4]])


def check_fit(events, edges, rates):
    return check_events(events, edges, rates * np.diff(edges))


def events(generator):
    cells = np.repeat(np.arange(3), generator.poisson(RATES[0] * np.diff(EDGES)))
    return np.sort(generator.uniform(EDGES[cells], EDGES[cells + 1]))


def test_p_values_are_uniform_under_the_true_intensity_and_tiny_under_a_constant_one():
    generator = np.random.default_rng(0)
    fits = [check_fit(events(generator), EDGES, RATES) for _ in range(200)]
    assert stats.kstest([fit.p_value for fit in fits], "uniform").pvalue > 1e-3
    assert fits[0].p_value == pytest.approx(stats.kstest(fits[0].gaps, "expon").pvalue)
    assert check_fit(events(generator), EDGES, np.full((1, 3), 1.5)).p_value < 1e-6
    assert check_fit(np.arange(5.0), EDGES, RATES) is None


def test_counts_pass_at_the_nominal_rate_and_fail_if_they_vary_too_much():
    generator, means = np.random.default_rng(0), np.geomspace(0.1, 1e7, 200)
    p_values = [check_counts(generator.poisson(means), means[None]).p_value for _ in range(200)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    assert check_counts(generator.poisson(means * generator.gamma(50, 1 / 50, 200)), means[None]).p_value < 1e-6


def test_r_hat_sees_chains_that_differ_and_a_lone_chain_that_drifts():
    draws = np.random.default_rng(0).standard_normal((4, 1000, 3))
    draws[0, :, 1] += 2
    draws[:, :, 2] = 1
    summary = chain_columns(draws)
    assert summary["r_hat"][0] < 1.01 < 1.2 < summary["r_hat"][1]
    assert summary["ess_bulk"][0] == pytest.approx(4000, rel=0.2)
    assert np.isnan(summary["r_hat"][2])
    assert (chain_columns(draws[:1] + np.linspace(0, 4, 1000)[:, None])["r_hat"] > 1.2).all()
