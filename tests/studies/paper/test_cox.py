import jax
import numpy as np
import pytest

import jaxpf
from jaxpf.studies.paper import efficiency
from jaxpf.studies.paper.cox import WITH_PATHS, Observed, run_chain


@pytest.mark.slow
def test_the_chain_finds_the_exact_posterior_of_the_papers_events(shared):
    observed = Observed(jaxpf.read_events(shared("data/paper_events.csv")).times, (0.0, 200.0))
    samples = run_chain(jax.random.key(0), WITH_PATHS, observed, 20_000, lambda done: None)["samples"]
    for draws, exact in zip(samples.astype(np.float64).T, [-1.358, 0.441, -0.364], strict=True):
        assert draws.mean() == pytest.approx(exact, abs=4 * efficiency.standard_error(draws))
    # That is enough for the means, and far too little for an efficiency.
    assert not efficiency.is_long_enough(samples, efficiency.autocorrelation_time(samples))
