"""The events on a mesh, and the limits that the mesh sets."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events import Events, Periods
from jaxpf.mesh import event_mesh, uniform_mesh
from jaxpf.rates.data import Floats, Observed, offsets
from jaxpf.rates.settings import Settings
from jaxpf.runtime.system.naming import argument

MAX_POINTS = 250_000
# Chains × mesh points × particles. A path is traced back through all of a filter's particles, at 24 bytes each.
MAX_HISTORY = 200_000_000
# With so many pieces to a cycle, holding it constant in each understates its amplitude by under 1%.
PIECES_A_CYCLE, MAX_PIECES = 16, 1_000_000
# The adaptive mesh halves a step while it holds this many times the usual events, down to this share of dt.
CROWDED, FINEST_SHARE, MOST_ADDED = 6, 1 / 256, 400


class Pieces(NamedTuple):
    """Parts of each cell, with axes (cell, piece), in which any cycles are constant. Some may have no length.

    `exposure` is the time observed, times the number of trials and any column of exposure.
    """

    starts: Floats
    ends: Floats
    exposure: Floats
    counts: NDArray[np.int64]


class Mesh(NamedTuple):
    """Times since the window's start. The state at point k holds in the cell from `edges[k]` to `edges[k + 1]`."""

    times: Floats
    edges: Floats
    pieces: Pieces

    @classmethod
    def build(cls, events: Events, settings: Settings) -> "Mesh":
        start, end = settings.window
        span, observed = end - start, Observed.of(settings.window, settings.gaps)
        _check_size(span, len(events), settings)
        if events.periods is not None:
            return _of_periods(events.periods, events.num_trials, settings, observed)
        since = offsets(events, settings.window, settings.gaps)
        if settings.mesh == "events":
            times, counts = event_mesh(np.minimum(start + since, end), settings.window, settings.dt)
            times, edges, cells = times - start, np.r_[times - start, span], np.repeat(np.arange(times.size), counts)
        else:
            # Only the count of steps comes from the file's axis, whose rounding would make them uneven.
            times = np.r_[settings.dt * np.arange(uniform_mesh(start, end, settings.dt).size - 1), span]
            times = _refined(times, since) if settings.mesh == "adaptive" else times
            edges = np.r_[0, (times[:-1] + times[1:]) / 2, span]
            # An event on an edge goes to the later side in any unit of time, whichever way it was rounded.
            cells = np.searchsorted(edges[1:-1], since + 1e-6 * np.diff(times).min(initial=times[1]))
        return cls(times, edges, _cut(edges, cells, since, observed, events.num_trials, settings))

    @property
    def counts(self) -> NDArray[np.int64]:
        return self.pieces.counts.sum(axis=1)

    @property
    def unit(self) -> float:
        """The filter's unit of time: the mean gap between events."""
        return float(self.edges[-1] / self.counts.sum())

    @property
    def mean_rate(self) -> float:
        """The filter's unit of rate."""
        return float(self.counts.sum() / self.pieces.exposure.sum())

    def as_events(self, settings: Settings, origin: datetime | None, column: str) -> Events:
        """All that the mesh knows of its events: their times if each has a point, or else their counts."""
        times, edges = (settings.window[0] + x for x in (self.times, self.edges))
        if settings.mesh == "events":
            return Events(np.repeat(times, self.counts), origin, column, np.arange(1, self.counts.sum() + 1))
        return Events.from_periods(Periods(edges[:-1], edges[1:], self.counts), origin, column)

    def max_particles(self, chains: int) -> int:
        return MAX_HISTORY // (chains * self.times.size)


def _refined(times: Floats, events: Floats) -> Floats:
    """More points where events crowd, so that a burst is not averaged with the quiet around it."""
    count = lambda times: np.diff(np.searchsorted(events, times))
    limit, finest, room = CROWDED * max(np.median(count(times)), 2), FINEST_SHARE * times[1], times.size + MOST_ADDED
    while True:
        counts = np.where(np.diff(times) > 1.5 * finest, count(times), 0)
        crowded = np.argsort(-counts, kind="stable")[: min((counts > limit).sum(), room - times.size)]
        if not crowded.size:
            return times
        times = np.union1d(times, (times[crowded] + times[crowded + 1]) / 2)


def _cut(
    edges: Floats, cells: NDArray[np.intp], events: Floats, observed: Observed, trials: int, settings: Settings
) -> Pieces:
    """Equal pieces of each cell, for events that lie in `cells`."""
    lengths = np.diff(edges)
    size = max(1, math.ceil(PIECES_A_CYCLE * lengths.max() / min(settings.cycles, default=math.inf)))
    if size * lengths.size > MAX_PIECES:
        raise ValueError(
            f"The window holds {edges[-1] / min(settings.cycles):,.0f} turns of the shortest cycle, which is too many. "
            f"Check the unit of {argument('cycles')}, or fit a part with {argument('period')}."
        )
    cuts = np.c_[edges[:-1, None] + lengths[:, None] * np.arange(size) / size, edges[1:]]
    within = (size * (events - edges[cells]) / np.where(lengths > 0, lengths, 1)[cells]).astype(int).clip(0, size - 1)
    counts = np.bincount(cells * size + within, minlength=lengths.size * size).reshape(-1, size)
    return Pieces(cuts[:, :-1], cuts[:, 1:], trials * np.diff(observed.clock(cuts)), counts)


def _of_periods(periods: Periods, trials: int, settings: Settings, observed: Observed) -> Mesh:
    """Each period is a piece, and a cell is those whose middles share a step of dt. Time between them is cut alike."""
    start, end = settings.window
    starts, ends = (np.clip(x, start, end) - start for x in (periods.starts, periods.ends))
    scale = np.ones(len(periods)) if periods.exposure is None else periods.exposure
    exposure = trials * scale * (observed.clock(ends) - observed.clock(starts))
    usual = np.median(periods.ends - periods.starts)
    columns = [np.c_[starts, ends, exposure, periods.counts][ends - starts > 1e-6 * usual]]
    for low, high in zip(np.r_[0, ends], np.r_[starts, end - start], strict=True):
        if high - low > 1e-6 * usual:
            cuts = np.linspace(low, high, max(1, round((high - low) / max(settings.dt, usual))) + 1)
            columns.append(np.c_[cuts[:-1], cuts[1:], np.zeros((cuts.size - 1, 2))])
    rows = np.concatenate(columns)
    rows = rows[np.argsort(rows[:, 0])]
    steps = np.floor(rows[:, :2].mean(axis=1) / settings.dt) if settings.dt > 1.2 * usual else np.arange(len(rows))
    _, firsts, cells, sizes = np.unique(steps, return_index=True, return_inverse=True, return_counts=True)
    if firsts.size < 2:
        raise ValueError(
            f"The counts fill only one step, so no change in the rate could show. Lower {argument('dt')}, or add rows."
        )
    edges = np.r_[0, rows[firsts[1:], 0], end - start]
    table = np.zeros((firsts.size, sizes.max(), 4))
    table[..., :2] = edges[1:, None, None]
    table[cells, np.arange(len(rows)) - firsts[cells]] = rows
    *others, counts = np.moveaxis(table, -1, 0)
    return Mesh((edges[:-1] + edges[1:]) / 2, edges, Pieces(*others, counts.astype(np.int64)))  # type: ignore[call-arg]


def _check_size(span: float, num_events: int, settings: Settings) -> None:
    steps, joined = span / settings.dt, num_events * (settings.mesh == "events")
    if steps + joined > MAX_POINTS:
        coarser = f"Raise {argument('dt')} to {2 * span / MAX_POINTS:.2g} or more"
        fix = f"Use {argument('mesh', 'grid')}" if joined > MAX_POINTS / 2 else coarser
        raise ValueError(f"The mesh would have {steps + joined:,.7g} points; the limit is {MAX_POINTS:,}. {fix}.")
    if (history := settings.chains * (steps + joined + 1) * (settings.particles or 1)) > MAX_HISTORY:
        raise ValueError(
            f"Chains x mesh points x particles is {history:,.0f}; memory sets a limit of {MAX_HISTORY:,}. "
            f"Lower {argument('particles')} or {argument('chains')}, or raise {argument('dt')}."
        )
