"""Z(θ) is a sum over paths of mass · exp(θ · s), so its score and its Hessian are the mean and covariance of s."""

import numpy as np
import pytest

import jaxpf
from tests.two_states import assert_exact, masses, model, paths, repeat

# One parameter is the slope of the first two steps, and the other that of the last two.
DESIGN = np.array([[1.0, 0], [1, 1], [0, 1]])
STATISTICS, PARAMS = paths() @ DESIGN, np.array([0.3, -0.4])


def build(params):
    return model(slopes=DESIGN @ params)


def log_prior(params):
    return -(params**2).sum() - params.sum() ** 4


def law(params):
    mass = masses() * np.exp(STATISTICS @ params)
    return mass / mass.sum()


# Steps this long are far from the second derivative, and unequal ones show which divides which.
@pytest.mark.parametrize("step", [None, np.array([0.5, 1.0])], ids=["second derivatives", "differences"])
def test_the_information_is_the_priors_less_the_covariance(step):
    if step is None:
        hessian = np.cov(STATISTICS.T, aweights=law(PARAMS), ddof=0)
    else:
        hessian = np.array([(law(PARAMS + h) - law(PARAMS - h)) @ STATISTICS / (2 * h.sum()) for h in np.diag(step)])
    truth = 2 * np.eye(2) + 12 * PARAMS.sum() ** 2 - (hessian + hessian.T) / 2

    # Pooling leaves a bias of the order of 1 / num_replicates, far below the standard error.
    options = {"num_particles": 2, "num_replicates": 2000, "resampler": "multinomial", "log_prior": log_prior}
    one = lambda key: jaxpf.observed_information(key, build, PARAMS, step=step, **options).matrix
    assert_exact(repeat(one, 50, batch_size=50), truth, precision=0.004)
