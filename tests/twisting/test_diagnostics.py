"""The rule that keeps or drops a twist, on pilot runs whose law is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.twisting.diagnostics import BATCH, Evidence, Outcome
from jaxpf.twisting.moments import Moments, has_two_modes


@jax.jit
def outcomes(plain_variance, variance, loss, two_modes):
    """For 1,000 fits. Each kind of run has a log-normal Ẑ, whose mean is 1 for the plain one."""

    def one(key):
        def more(evidence):
            plain, twisted = jax.random.normal(jax.random.fold_in(key, evidence.runs), (2, BATCH))
            log_z = lambda noise, variance: jnp.sqrt(variance) * noise - variance / 2
            return evidence.add(log_z(plain, plain_variance), log_z(twisted, variance) - loss, two_modes)

        evidence = jax.lax.while_loop(lambda evidence: evidence.wants_more, more, Evidence.none(float))
        return evidence.outcome, evidence.runs

    return jax.lax.map(one, jax.random.split(jax.random.key(0), 1000))


@pytest.mark.parametrize(
    ("plain_variance", "variance", "loss", "two_modes", "expected"),
    [
        (0.7, 0.006, 0.0, False, {Outcome.KEPT}),
        (1e4, 0.0, 0.0, False, {Outcome.KEPT}),
        (0.0, 0.0, 0.0, False, {Outcome.KEPT}),
        (0.1, 0.01, 0.0, True, {Outcome.KEPT}),
        (0.1, 2.0, 0.0, False, {Outcome.NOISY, Outcome.TOO_LOW}),
        (0.1, 0.001, np.log(2), False, {Outcome.TOO_LOW}),
        (1.0, 0.01, 5.0, False, {Outcome.TOO_LOW}),
        (0.5, 0.0, np.inf, False, {Outcome.TOO_LOW}),
        (0.5, 0.0, np.nan, False, {Outcome.NOISY}),
        (1.0, 0.001, np.log(2), True, {Outcome.TOO_LOW, Outcome.TWO_MODES}),
        (100.0, 0.001, np.log(2), True, {Outcome.UNCHECKED, Outcome.TWO_MODES}),
    ],
)
def test_the_right_outcome_is_reached_nearly_always(plain_variance, variance, loss, two_modes, expected):
    found, _ = outcomes(*np.float32([plain_variance, variance, loss]), two_modes)
    assert np.isin(found, list(expected)).mean() > 0.98


def test_one_lucky_plain_run_does_not_drop_an_exact_twist():
    evidence = Evidence.none(np.float32)
    for plain in np.r_[8, np.linspace(-25, -7, 15)].reshape(-1, BATCH):
        evidence = jax.jit(Evidence.add)(evidence, plain, np.zeros(BATCH), np.False_)
    assert evidence.outcome == Outcome.KEPT and not evidence.wants_more


def test_a_plain_run_that_is_nan_hides_no_loss():
    evidence, noise = Evidence.none(np.float32), np.random.default_rng(0).normal(0, 0.1, (4, BATCH))
    noise[0, 0] = np.nan
    for plain in noise:
        evidence = jax.jit(Evidence.add)(evidence, plain, np.full(BATCH, -5.0), np.False_)
    assert evidence.outcome == Outcome.TOO_LOW


def test_a_clear_case_takes_few_runs():
    assert outcomes(*np.float32([0.7, 0.006, 0]), False)[1].mean() < 2 * BATCH


@pytest.mark.parametrize(("places", "expected"), [("shared", True), ("own", False), ("none", False)])
def test_two_modes_are_told_from_one_and_from_clumps(places, expected):
    rng = np.random.default_rng(0)
    centres = {
        "shared": np.tile([-3.0, 5], (BATCH, 1)),
        "own": 9 * rng.normal(size=(BATCH, 2)),
        "none": np.zeros((BATCH, 2)),
    }
    points = np.repeat(centres[places], [40, 88], axis=1) + 0.2 * rng.exponential(size=(BATCH, 128))
    assert find_two_modes(points[:, None, None]) == expected


@jax.jit
def find_two_modes(points):
    return has_two_modes(jax.vmap(jax.vmap(lambda x: Moments.of(x, jnp.full(128, 1 / 128))))(points))
