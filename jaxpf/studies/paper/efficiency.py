"""How well a PMMH chain mixes: the tables of the paper's figures 8 and 9, and the estimates behind them.

The inverse relative efficiency (IRE) is N times the asymptotic variance of a standardised parameter's mean, estimated
by batch means. That estimate is too low for a chain that sticks, so `is_long_enough` says when to believe it.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxpf.exact.parameters import Floats
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.presets import PAPER_ITERATIONS
from jaxpf.studies.paper.study import Arrays, Study

if TYPE_CHECKING:
    import pandas as pd


# Standard errors come from a few long batches, which a sticky chain fools less than many short ones.
ERROR_BATCHES = 20
# Batches of b draws miss about τ/2b of the variance if correlations decay geometrically, and more if the chain sticks.
TIMES_PER_BATCH = 4
# Rare long stays make much of PMMH's variance. Chains with fewer effective draws pass mostly by having missed them.
MIN_EFFECTIVE_DRAWS = 2000
# A few stays that outlast a batch can hold most of a modest autocorrelation time. The batches must see this much of it.
MIN_SHARE_SEEN = 2 / 3

# The paper's lags end at this number over N, so that every panel spans the same computing time.
PARTICLE_LAGS = 5120
NUM_LAGS = 20

SUPPORTED, LOWER_BOUND, TOO_SHORT = "supported", "lower bound", "too short"
RUN_LONGER = "For long chains, run jaxpf paper --preset full --figures 8 9 with another --out."
MIX_BETTER = "Such a chain needs more particles, or another scheme."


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


def efficiency_table(study: Study, results: dict[CoxCell, Arrays]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for cell, draws, time, verdict in _judged(study, results):
        ire, error = cell.num_particles * np.array(asymptotic_variance(draws))
        notes = {
            LOWER_BOUND: f"A lower bound is the paper's estimate for a chain that is too sticky for it. {MIX_BETTER}",
            TOO_SHORT: f"The IRE of a chain that is too short is left out. {_remedy(study, cell)}",
        }
        row: dict[str, float | str] = {
            "iterations": study.size(cell),
            "acceptance_rate": float(results[cell]["acceptance_rate"]),
            "acceptance_rate_se": standard_error(np.diff(draws, axis=0).any(axis=1).astype(float)),
        }
        for name, kind in (("mean_ire", SUPPORTED), ("mean_ire_lower_bound", LOWER_BOUND)):
            row[name], row[f"{name}_se"] = (ire, error) if verdict == kind else (math.nan, math.nan)
        row |= {"effective_draws": len(draws) / time, "verdict": verdict, "note": notes.get(verdict, "")}
        rows.append(cell._asdict() | row)
    return pd.DataFrame(rows)


def autocorrelation_table(study: Study, results: dict[CoxCell, Arrays]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for cell, draws, _, verdict in _judged(study, results):
        note = f"A chain that is too short seldom shows its whole memory. {_remedy(study, cell)}"
        last = min(PARTICLE_LAGS // cell.num_particles, len(draws) // 4)
        for lag in range(0, last + 1, max(1, last // NUM_LAGS)):
            value = autocorrelation(draws[:, 1], lag)
            rows.append((*cell, lag, *value, verdict, note if verdict == TOO_SHORT else ""))
    columns = [*CoxCell._fields, "lag", "autocorrelation", "autocorrelation_se", "verdict", "note"]
    return pd.DataFrame(rows, columns=columns)


def _judged(study: Study, results: dict[CoxCell, Arrays]) -> Iterator[tuple[CoxCell, Floats, float, str]]:
    """Each cell with its standardised draws, their autocorrelation time, and the verdict on its length."""
    for cell, draws in zip(results, standardise([x["samples"] for x in results.values()]), strict=True):
        time = autocorrelation_time(draws)
        # Every estimate is a lower bound, but it grows with the chain. Only at one length do such bounds compare.
        has_bound = study.size(cell) >= PAPER_ITERATIONS and math.isfinite(asymptotic_variance(draws)[0])
        otherwise = LOWER_BOUND if has_bound else TOO_SHORT
        yield cell, draws, time, SUPPORTED if is_long_enough(draws, time) else otherwise


def _remedy(study: Study, cell: CoxCell) -> str:
    return RUN_LONGER if study.size(cell) < PAPER_ITERATIONS else MIX_BETTER
