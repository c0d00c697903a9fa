"""The benchmark's measles and cholera models against their published likelihoods."""

import numpy as np
import pandas as pd
import pytest

import jaxpf
from benchmarks import epidemics
from tests.two_states import KEY

pytestmark = pytest.mark.slow
BEST = {"beta": 3.629251, "mu": 2.0, "rho": 0.0556942, "eta": 0.6125641}


@pytest.fixture
def measles(shared):
    cases = pd.read_csv(shared("data/consett_measles_1948.csv"))["cases"][:42]
    return lambda p: epidemics.measles(p, cases)


@pytest.mark.parametrize(("params", "published"), [(BEST, -104.27), (epidemics.MEASLES, -113.29)])
def test_measles_has_the_likelihoods_of_king_and_ionides(measles, params, published):
    found = jaxpf.log_likelihood(KEY, measles(params), 20_000, num_replicates=20)
    found.check()
    assert abs(found.log_z - published) < 0.3 and found.standard_error < 0.06


def test_twenty_searches_about_the_courses_guess_find_the_maximum(measles):
    options = {"step_sd": {"beta": 0.02, "rho": 0.02, "eta": 0.2}, "num_iterations": 150, "num_particles": 2000}
    guess, constraints = epidemics.MEASLES_GUESS, epidemics.MEASLES_CONSTRAINTS
    result = jaxpf.iterated_filter(KEY, measles, guess, num_starts=20, constraints=constraints, **options)
    assert result.initial_only == ("eta",)
    assert jaxpf.log_likelihood(KEY, measles(result.params), 20_000, num_replicates=20).log_z > -104.27 - 0.5


def test_cholera_has_the_likelihood_that_pypomp_holds(shared):
    deaths, census = (pd.read_csv(shared(f"data/dacca_{name}.csv")) for name in ("cholera", "census"))
    model = epidemics.cholera(epidemics.CHOLERA, deaths["deaths"], *np.transpose(census.to_numpy()))
    found = jaxpf.log_likelihood(KEY, model, 10_000, num_replicates=10)
    assert abs(found.log_z + 3748.6) < 1.5 and found.standard_error < 0.4
