"""What is computed from the chains' draws: the rate, a check of fit, the size of each cycle, and a forecast."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.inference.results import chain_columns
from jaxpf.protocols import Numbers
from jaxpf.rates.data import Floats, Observed, offsets
from jaxpf.rates.mesh import PIECES_A_CYCLE
from jaxpf.rates.posterior import latent_of, mean_factors, mean_waves
from jaxpf.rates.run import Run

FEWEST_GAPS = 10

# The 95% quantile of χ² with two degrees of freedom.
CLEAR = 5.99

MOST_FORECAST_STEPS = 1000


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


class Effect(NamedTuple):
    """The 5%, 50% and 95% quantiles of a cycle's highest rate over its lowest, and of when it first peaks.

    It `is_clear` if no cycle at all lies outside the coefficients' 95% ellipse.
    """

    period: float
    ratio: Floats
    peak: Floats
    is_clear: bool


class Future(NamedTuple):
    """Times since the window's start; the rate with axes (path, time); and each path's expected and drawn events.

    Those are for one trial, and for the exposure of the last period.
    """

    times: Floats
    intensities: Floats
    expected: Floats
    counts: Floats


class Findings(NamedTuple):
    """`intensities` has axes (path, point): the mean rate in each cell, for one trial and a unit of exposure."""

    summary: dict[str, Numbers]
    intensities: Floats
    fit: Fit | None
    effects: list[Effect]
    future: Future | None

    @classmethod
    def of(cls, run: Run) -> "Findings":
        settings, pieces, samples, (draws, paths) = run.settings, run.mesh.pieces, run.samples(), run.posterior_paths()
        trends = run.mesh.mean_rate * np.exp(paths)
        return cls(
            {"parameter": settings.parameters} | chain_columns(samples),
            trends * mean_factors(draws[:, 3:], pieces.starts, pieces.ends, settings.cycles),
            _check_fit(run, draws, trends),
            _effects(np.concatenate(samples[..., 3:]), settings.cycles),
            None if run.length.forecast is None else _future_of(run, run.length.forecast),
        )


def _check_fit(run: Run, draws: Floats, trends: Floats) -> Fit | None:
    events, settings, pieces = run.data.events, run.settings, run.mesh.pieces
    chosen = _paths_to_check(len(draws), max(pieces.counts.size, len(events) * (events.periods is None)))
    waves = mean_waves(pieces.starts, pieces.ends, settings.cycles)
    expected = trends[chosen, :, None] * pieces.exposure * np.exp(np.einsum("pk,cjk->pcj", draws[chosen, 3:], waves))
    if events.periods is not None:
        return check_counts(pieces.counts[pieces.exposure > 0], expected[:, pieces.exposure > 0])
    # On a clock that stops in the gaps, the events are those of a process without any.
    clock = Observed.of(settings.window, settings.gaps).clock
    times, edges = offsets(events, settings.window, settings.gaps), np.r_[0, pieces.ends.ravel()]
    return check_events(clock(times), clock(edges), expected.reshape(chosen.size, -1))


def _paths_to_check(num_paths: int, size: int) -> NDArray[np.int64]:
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


def _effects(coefficients: Floats, periods: tuple[float, ...]) -> list[Effect]:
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


def _future_of(run: Run, length: float) -> Future:
    """The rate past the window. Each posterior path goes on under its own parameters, so no chain need run again."""
    mesh, settings, (draws, paths) = run.mesh, run.settings, run.posterior_paths()
    latent, generator, span = latent_of(mesh, settings), np.random.default_rng([settings.seed, 2]), mesh.edges[-1]
    steps, periods = int(np.clip(round(length / settings.dt), 1, MOST_FORECAST_STEPS)), run.data.events.periods
    cuts = np.linspace(span, span + length, steps + 1)
    if periods is None:
        # As on the mesh, a point's rate holds for half a step either side.
        times, edges = cuts, np.r_[span, (cuts[:-1] + cuts[1:]) / 2, cuts[-1]]
    else:
        times, edges = (cuts[:-1] + cuts[1:]) / 2, cuts
    states = [paths[:, -1]]
    for step in np.diff(times, prepend=mesh.times[-1]).clip(0):
        states.append(latent.advanced(draws, states[-1], step, generator.standard_normal(len(draws)), mesh.mean_rate))
    size = int(np.clip(math.ceil(PIECES_A_CYCLE * length / steps / min(settings.cycles, default=math.inf)), 1, 1000))
    if periods is not None:
        # As in the fit, a cycle holds its mean over each period.
        size = max(1, round(length / steps / np.median(periods.ends - periods.starts)))
    pieces = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, size + 1)
    rates = mesh.mean_rate * np.exp(np.transpose(states[1:]))
    rates *= mean_factors(draws[:, 3:], pieces[:, :-1], pieces[:, 1:], settings.cycles)
    expected = rates @ np.diff(edges) * (1 if periods is None or periods.exposure is None else periods.exposure[-1])
    shown = slice(1 if periods is None else 0, None)
    return Future(times[shown], rates[:, shown], expected, generator.poisson(expected.clip(max=1e18)).astype(float))
