import numpy as np
import pytest
from scipy.signal import lfilter

from jaxpf.studies.paper import efficiency

RHO, LENGTH, REPEATS = 0.6, 40_000, 200
# An AR(1) series of unit variance has this asymptotic variance.
VARIANCE = (1 + RHO) / (1 - RHO)


@pytest.fixture(scope="module")
def chains():
    return lfilter([np.sqrt(1 - RHO**2)], [1, -RHO], np.random.default_rng(0).normal(size=(REPEATS, LENGTH)))


def assert_calibrated(estimates, expected):
    values, errors = np.array(estimates).T
    assert values.mean() == pytest.approx(expected, abs=4 * values.std() / np.sqrt(len(values)))
    assert errors.mean() == pytest.approx(values.std(), rel=4 / np.sqrt(2 * len(values)))


def test_standard_error_of_a_correlated_mean(chains):
    assert_calibrated([(chain.mean(), efficiency.standard_error(chain)) for chain in chains], 0)


def test_asymptotic_variance_is_averaged_over_parameters(chains):
    bias = -2 * RHO / (1 - RHO) ** 2 / np.sqrt(LENGTH)
    pairs = [pair.T * [1, 2] + 5 for pair in chains.reshape(-1, 2, LENGTH)]
    assert_calibrated([*map(efficiency.asymptotic_variance, pairs)], 2.5 * (VARIANCE + bias))


def test_autocorrelation(chains):
    assert_calibrated([efficiency.autocorrelation(3 * chain, 2) for chain in chains], RHO**2)
    assert efficiency.autocorrelation(chains[0], 0) == (1, 0)


def test_a_chain_that_seldom_moves_does_not_look_perfect():
    assert np.isnan(efficiency.asymptotic_variance(np.arange(15.0).reshape(5, 3).repeat(20, axis=0))).all()


def sticky(generator, length, stays, chances):
    """Independent normals, each held for a random stay D. The asymptotic variance is E(D²)/E(D)."""
    mean = np.dot(stays, chances)
    held = generator.choice(stays, int(3 * length / mean) + 100, p=chances)
    draws = generator.normal(size=(len(held), 3)).repeat(held, axis=0)[-length:]
    return draws, np.dot(np.square(stays), chances) / mean


def supported(draws):
    return efficiency.is_long_enough(draws, efficiency.autocorrelation_time(draws))


def test_the_autocorrelation_time_of_a_sticky_chain():
    generator = np.random.default_rng(0)
    runs = [sticky(generator, 40_000, [1, 20], [0.8, 0.2]) for _ in range(20)]
    ratios = np.array([efficiency.autocorrelation_time(5 + draws * [1, 9, 0.1]) / truth for draws, truth in runs])
    # Stopping at the first negative pair gives the estimator a small upward bias.
    assert ratios.mean() == pytest.approx(1, abs=0.03 + 4 * ratios.std() / np.sqrt(len(ratios)))


@pytest.mark.parametrize(
    ("length", "stays", "chances", "expected"),
    [
        (60_000, [1, 20], [0.8, 0.2], True),
        (600_000, [240], [1], False),
        (6000, [5], [1], False),
    ],
    ids=["long", "short batches", "few effective draws"],
)
def test_a_chain_needs_long_batches_and_many_effective_draws(length, stays, chances, expected):
    draws, _ = sticky(np.random.default_rng(0), length, stays, chances)
    assert supported(3 + draws / 10) is expected


def test_a_stay_that_outlasts_the_batches_is_noticed():
    draws = np.random.default_rng(0).normal(size=(160_000, 3))
    assert supported(draws)
    # The autocorrelation time becomes 26, a fifteenth of a batch, and batch means put it at 6.
    draws[4000:6000] = 1
    assert not supported(10 * draws)


def test_supported_estimates_are_near_the_truth_and_the_others_are_not():
    generator, ratios = np.random.default_rng(0), {True: [], False: []}
    for length in (1500, 20_000, 80_000):
        for mean in (4, 16, 64, 256):
            stays = np.arange(1, 20 * mean)
            chances = (1 - 1 / mean) ** stays
            for _ in range(4):
                draws, truth = sticky(generator, length, stays, chances / chances.sum())
                ratios[supported(draws)].append(efficiency.asymptotic_variance(draws)[0] / truth)
    # Batches of 4τ miss an eighth, and 141 of them leave a relative error of √(2/(3·141)).
    assert len(ratios[True]) >= 8
    assert min(ratios[True]) > 7 / 8 * (1 - 4 * np.sqrt(2 / (3 * 141))) > np.nanmin(ratios[False])


def test_a_chain_that_never_moves_supports_nothing():
    assert efficiency.autocorrelation_time(np.ones((1000, 3))) == np.inf
    assert not supported(np.ones((1000, 3)))


def test_chains_are_standardised_together():
    low, high = efficiency.standardise([np.full((5, 1), 2.0), np.full((5, 1), 8.0)])
    assert (low == -1).all()
    assert (high == 1).all()
