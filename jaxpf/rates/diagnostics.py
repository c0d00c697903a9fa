"""Whether the model fits the events."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.rates.data import Floats

FEWEST_GAPS = 10


class Fit(NamedTuple):
    """The check of fit, for the path whose distance is the median.

    Attributes:
        gaps: The integrals of the intensity between events, or for a table what stands for each count. Under the model
            they are independent Exp(1).
        distance: Their Kolmogorov–Smirnov distance from that law.
        p_value: The chance of so large a distance.
    """

    gaps: Floats
    distance: float
    p_value: float


def paths_to_check(num_paths: int, size: int) -> NDArray[np.int64]:
    """Which paths to use, for this many events or pieces.

    Under the model a posterior path is as good as the true one, so its p-value is uniform although it was fitted to
    these events. That of the posterior mean would flatter the fit.
    """
    return np.linspace(0, num_paths - 1, min(num_paths, int(np.clip(5e6 // size, 5, 201)))).astype(int)


def check_events(events: Floats, edges: Floats, expected: Floats) -> Fit | None:
    """By time rescaling. A row of `expected` has a path's number of events between each two `edges`."""
    return _median_fit([np.diff(np.interp(events, edges, np.r_[0, np.cumsum(path)])) for path in expected])


def check_counts(counts: NDArray[np.int64], expected: Floats) -> Fit | None:
    """By each count's randomised quantile (Dunn and Smyth, 1996), which is uniform under its Poisson law."""
    from scipy.stats import poisson

    jitter = np.random.default_rng(0).random(counts.size)
    above = poisson.sf(counts, expected) + jitter * poisson.pmf(counts, expected)
    return _median_fit(list(-np.log(above.clip(1e-300, 1))))


def _median_fit(gaps: list[Floats]) -> Fit | None:
    from scipy.stats import kstwo

    if gaps[0].size < FEWEST_GAPS:
        return None
    distances = [_distance(one) for one in gaps]
    median = np.argsort(distances)[len(gaps) // 2]
    return Fit(gaps[median], distances[median], float(kstwo.sf(distances[median], gaps[0].size)))


def _distance(gaps: Floats) -> float:
    middles = (np.arange(gaps.size) + 0.5) / gaps.size
    return float(np.abs(-np.expm1(-np.sort(gaps)) - middles).max() + 0.5 / gaps.size)
