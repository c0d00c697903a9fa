import numpy as np
import pytest
from scipy import stats

from jaxpf.rates.diagnostics import check_fit, summarise

EDGES, RATES = np.array([0.0, 100, 150, 400]), np.array([[1.0, 8, 0.4]])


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


def test_r_hat_sees_chains_that_differ_and_a_lone_chain_that_drifts():
    draws = np.random.default_rng(0).standard_normal((4, 1000, 3))
    draws[0, :, 1] += 2
    draws[:, :, 2] = 1
    summary = summarise(draws)
    assert summary["r_hat"][0] < 1.01 < 1.2 < summary["r_hat"][1]
    assert summary["ess_bulk"][0] == pytest.approx(4000, rel=0.2)
    assert np.isnan(summary["r_hat"][2])
    assert (summarise(draws[:1] + np.linspace(0, 4, 1000)[:, None])["r_hat"] > 1.2).all()
