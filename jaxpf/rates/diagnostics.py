"""Whether the chains have mixed, and whether the model fits the events."""

from typing import Any, NamedTuple

import numpy as np

from jaxpf.inference.summary import chain_columns
from jaxpf.rates.data import Floats
from jaxpf.rates.settings import PARAMETERS

FEWEST_GAPS = 10


class Fit(NamedTuple):
    """The check by time rescaling, for the path whose distance is the median.

    Attributes:
        gaps: The integrals of the intensity between events. Under the model they are independent Exp(1).
        distance: Their Kolmogorov–Smirnov distance from that law.
        p_value: The chance of so large a distance.
    """

    gaps: Floats
    distance: float
    p_value: float


def summarise(samples: Floats) -> dict[str, Any]:
    """A table with a row for each parameter, from draws with axes (chain, draw, parameter)."""
    return {"parameter": PARAMETERS} | chain_columns(samples)


def check_fit(events: Floats, edges: Floats, intensities: Floats) -> Fit | None:
    """None if the events are too few. Row i of `intensities` is constant between successive `edges`.

    Under the model a posterior path is as good as the true one, so its p-value is uniform although it was fitted to
    these events. That of the posterior mean would flatter the fit.
    """
    from scipy.stats import kstwo

    if events.size <= FEWEST_GAPS:
        return None
    count = min(len(intensities), int(np.clip(5e6 // events.size, 5, 201)))
    paths = intensities[np.linspace(0, len(intensities) - 1, count).astype(int)]
    gaps = lambda path: np.diff(np.interp(events, edges, np.r_[0, np.cumsum(path * np.diff(edges))]))
    distances = [_distance(gaps(path)) for path in paths]
    median = np.argsort(distances)[count // 2]
    return Fit(gaps(paths[median]), distances[median], float(kstwo.sf(distances[median], events.size - 1)))


def _distance(gaps: Floats) -> float:
    middles = (np.arange(gaps.size) + 0.5) / gaps.size
    return float(np.abs(-np.expm1(-np.sort(gaps)) - middles).max() + 0.5 / gaps.size)
