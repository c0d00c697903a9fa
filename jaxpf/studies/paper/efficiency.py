"""How well a PMMH chain mixes: the estimates behind the paper's figures 8 and 9, with standard errors.

The inverse relative efficiency (IRE) is N times the asymptotic variance of a standardised parameter's mean, estimated
by batch means. That estimate is too low for a chain that sticks, so `is_long_enough` says when to believe it.
"""

import math

import numpy as np

from jaxpf.exact.parameters import Floats

# Standard errors come from a few long batches, which a sticky chain fools less than many short ones.
ERROR_BATCHES = 20
# Batches of b draws miss about τ/2b of the variance if correlations decay geometrically, and more if the chain sticks.
TIMES_PER_BATCH = 4
# Rare long stays make much of PMMH's variance. Chains with fewer effective draws pass mostly by having missed them.
MIN_EFFECTIVE_DRAWS = 2000
# A few stays that outlast a batch can hold most of a modest autocorrelation time. The batches must see this much of it.
MIN_SHARE_SEEN = 2 / 3


def standardise(chains: list[Floats]) -> list[Floats]:
    """Each chain's draws, in standard deviations from the mean, both taken over the draws of all."""
    pooled = np.concatenate(chains, dtype=np.float64)
    mean, sd = pooled.mean(axis=0), pooled.std(axis=0)
    return [(chain - mean) / sd for chain in chains]


def batch_means(series: Floats, num_batches: int) -> Floats:
    """The means of equal batches along the first axis. The earliest values, left over, are dropped."""
    size = len(series) // num_batches
    return series[len(series) - size * num_batches :].reshape(num_batches, size, *series.shape[1:]).mean(axis=1)


def standard_error(series: Floats) -> float:
    """That of the mean of a correlated series."""
    means = batch_means(series, min(ERROR_BATCHES, len(series)))
    return means.std(ddof=1) / math.sqrt(len(means))


def asymptotic_variance(draws: Floats) -> tuple[float, float]:
    """The mean over the columns of n·Var(mean), from √n batches (Flegal and Jones, 2010), and its standard error.

    It is too low unless a batch is much longer than the chain's memory, and NaN with fewer moves than batches.
    """
    count = math.isqrt(len(draws))
    if np.diff(draws, axis=0).any(axis=1).sum() < count:
        return math.nan, math.nan
    means = batch_means(draws, count)
    terms = len(draws) // count * count / (count - 1) * ((means - means.mean(axis=0)) ** 2).mean(axis=1)
    return terms.mean(), standard_error(terms)


def autocorrelation_time(draws: Floats) -> float:
    """How many draws are worth one independent draw: the mean over the columns, by Geyer's initial sequence.

    Unlike batch means, that follows the correlations for as long as they last. It is infinite if nothing moves.
    """
    from arviz_stats.base import array_stats  # Slow to import.

    if not np.ptp(draws, axis=0).all():
        return math.inf
    return float(np.mean(len(draws) / array_stats.ess(draws.T[:, None], chain_axis=1, draw_axis=2, method="mean")))


def is_long_enough(draws: Floats, time: float) -> bool:
    """Whether a chain with this autocorrelation time supports the value of `asymptotic_variance`.

    No rule can allow for a rare long stay that the chain has yet to meet.
    """
    is_long = len(draws) >= MIN_EFFECTIVE_DRAWS * time and math.isqrt(len(draws)) >= TIMES_PER_BATCH * time
    return bool(is_long and asymptotic_variance(draws / draws.std(axis=0))[0] >= MIN_SHARE_SEEN * time)


def autocorrelation(centred: Floats, lag: int) -> tuple[float, float]:
    """The autocorrelation about zero at one lag, and its standard error as a ratio of means."""
    squares = centred**2
    products = np.pad(centred[lag:] * centred[: len(centred) - lag], (0, lag))
    value = products.mean() / squares.mean()
    return value, standard_error(products - value * squares) / squares.mean()
