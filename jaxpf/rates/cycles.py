"""Periodic terms in the log rate: a·cos(2πt/P) + b·sin(2πt/P) for each period P, with t since the window's start."""

from typing import NamedTuple

import numpy as np

from jaxpf.rates.data import Floats

# Each coefficient's prior is normal about zero, with this standard deviation.
PRIOR_SD = 1.0
# The 95% quantile of χ² with two degrees of freedom.
CLEAR = 5.99


class Effect(NamedTuple):
    """The 5%, 50% and 95% quantiles of a cycle's highest rate over its lowest, and of when it first peaks.

    It `is_clear` if no cycle at all lies outside the coefficients' 95% ellipse.
    """

    period: float
    ratio: Floats
    peak: Floats
    is_clear: bool


def waves(starts: Floats, ends: Floats, periods: tuple[float, ...]) -> Floats:
    """The mean of each cosine and sine over these intervals, on a new last axis."""
    middles, lengths = ((starts + ends) / 2)[..., None] / periods, (ends - starts)[..., None] / periods
    angles = 2 * np.pi * middles
    return (np.stack([np.cos(angles), np.sin(angles)], -1) * np.sinc(lengths)[..., None]).reshape(
        *starts.shape, 2 * len(periods)
    )


def mean_factors(coefficients: Floats, starts: Floats, ends: Floats, periods: tuple[float, ...]) -> Floats:
    """With axes (draw, cell): what the cycles multiply the rate by, on average over pieces with axes (cell, piece)."""
    if not periods:
        return np.ones((1, 1))
    shares = ends - starts + 1e-300
    cells = zip(waves(starts, ends, periods), shares / shares.sum(axis=1, keepdims=True), strict=True)
    return np.transpose([np.exp(coefficients @ basis.T) @ weights for basis, weights in cells])


def effects(coefficients: Floats, periods: tuple[float, ...]) -> list[Effect]:
    """From draws with axes (draw, coefficient)."""
    found = []
    for period, pairs in zip(periods, coefficients.T.reshape(len(periods), 2, len(coefficients)), strict=True):
        points, mean = pairs[0] + 1j * pairs[1], pairs.mean(axis=1)
        # Angles are measured from their own mean, so that an interval does not break at the end of the cycle.
        middle = np.angle(points.mean()) % (2 * np.pi)
        angles = middle + np.angle(points * np.exp(-1j * middle))
        ratio, peak = np.quantile([np.exp(2 * abs(points)), angles * period / (2 * np.pi)], [0.05, 0.5, 0.95], axis=1).T
        is_clear = len(points) > 2 and mean @ np.linalg.pinv(np.cov(pairs)) @ mean > CLEAR
        found.append(Effect(period, ratio, peak, bool(is_clear)))
    return found
