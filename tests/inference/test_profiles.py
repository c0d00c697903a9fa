import numpy as np
import pytest
from scipy import optimize, stats

import jaxpf
from tests.inference.autoregression import BOUNDS, START, build, exact_log_z, maximum
from tests.two_states import KEY

VALUES = np.linspace(-1, 5, 25)
parabola = lambda peak, error=0.8: -1000 - (VALUES - peak) ** 2 / (2 * error**2)


def test_without_noise_the_interval_is_that_of_the_likelihood_ratio():
    found = jaxpf.profile_interval(VALUES, parabola(2.2), level=0.9)
    found.check()
    np.testing.assert_allclose(
        [found.estimate, *found.interval], [2.2, *stats.norm.interval(0.9, 2.2, 0.8)], atol=0.006
    )
    np.testing.assert_allclose([found.statistical_error, found.monte_carlo_error], [0.8, 0], atol=1e-6)


def test_the_noise_is_that_of_the_methods_weighted_regression():
    """The steps of Ionides et al. (2017), by NumPy's own weighted fit."""
    log_z = parabola(2.2) + np.random.default_rng(0).normal(size=25)
    found = jaxpf.profile_interval(VALUES, log_z)
    distance = abs(VALUES - found.estimate)
    near = distance < np.sort(distance)[int(0.75 * 25) - 1]
    weights = (1 - (distance[near] / distance[~near].min()) ** 3) ** 3
    (minus_a, b, _), covariance = np.polyfit(VALUES[near], log_z[near], 2, w=weights**0.5, cov=True)
    a, var_a, var_b, cov_ab = -minus_a, covariance[0, 0], covariance[1, 1], -covariance[0, 1]
    variance = (var_b - 2 * b / a * cov_ab + b**2 / a**2 * var_a) / (4 * a**2)
    np.testing.assert_allclose(
        [found.monte_carlo_error**2, found.cutoff], [variance, 3.841459 * (a * variance + 0.5)], 1e-6
    )


def test_check_warns_of_noise_at_which_the_adjustment_falls_short():
    with pytest.warns(RuntimeWarning, match="may be too narrow"):
        jaxpf.profile_interval(VALUES, parabola(2) + 2 * (-1) ** np.arange(25)).check()
    with pytest.warns(RuntimeWarning, match="under 15 points"):
        jaxpf.profile_interval(VALUES[::3], parabola(2)[::3]).check()


def test_check_objects_to_a_profile_that_is_cut_short_or_has_no_peak():
    short = jaxpf.profile_interval(VALUES, parabola(4.5))
    assert short.interval == (pytest.approx(4.5 - 1.96 * 0.8, abs=0.01), np.inf)
    with pytest.warns(RuntimeWarning, match="Widen them"):
        short.check()
    for log_z in (-parabola(2), parabola(10)):
        with pytest.raises(ValueError, match="no peak"):
            jaxpf.profile_interval(VALUES, log_z).check()


@pytest.mark.slow
def test_a_profile_by_iterated_filtering_is_the_kalman_filters():
    exact = lambda rho: -optimize.minimize(lambda x: -exact_log_z(rho, *x), maximum().x[1:], tol=1e-3).fun
    drop, peak = lambda rho: exact(rho) + maximum().fun + 1.92073, maximum().x[0]
    truth, values = [optimize.brentq(drop, peak, end, xtol=1e-3) for end in (0.2, 0.999)], np.linspace(0.4, 0.95, 16)
    options = {"step_sd": {"sd": 0.03, "x0": 0.5}, "cooling": 0.2, "num_iterations": 60, "num_particles": 2000}
    found = jaxpf.profile(KEY, build, START, "rho", values, constraints=BOUNDS, **options)
    found.check()
    np.testing.assert_allclose(found.params["rho"], values, rtol=1e-6)
    np.testing.assert_allclose(found.log_z, list(map(exact, values)), atol=0.5)
    np.testing.assert_allclose([found.estimate, *found.interval], [peak, *truth], atol=found.statistical_error / 4)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("rho", VALUES, "'rho' must lie strictly between 0 and 1"),
        ("mu", VALUES, "'mu', which is not"),
        ("x0", [1, 2], "at least 7"),
    ],
)
def test_mistakes_are_named(name, values, words):
    with pytest.raises(ValueError, match=words):
        jaxpf.profile(
            KEY, build, START, name, values, step_sd=0.1, num_iterations=2, num_particles=2, constraints=BOUNDS
        )


NEAR_ZERO = np.linspace(0.001, 0.5, 20)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_profile_that_is_level_at_its_last_value_has_a_one_sided_interval(sign):
    found = jaxpf.profile_interval(sign * NEAR_ZERO, -((NEAR_ZERO / 0.15) ** 2) / 2)
    np.testing.assert_allclose(sign * np.array(found.interval)[::sign], [-np.inf, 1.96 * 0.15], atol=1e-3)


def test_so_has_one_that_is_still_rising_at_a_bound():
    found = jaxpf.profile_interval(NEAR_ZERO, -10 * NEAR_ZERO, bounds=(0, np.inf))
    found.check()
    np.testing.assert_allclose(found.interval, [0, 0.193], atol=1e-3)
    for bounds in (-1, 1), (-np.inf, np.inf):
        with pytest.raises(ValueError, match="no peak"):
            jaxpf.profile_interval(NEAR_ZERO, -10 * NEAR_ZERO, bounds=bounds).check()
