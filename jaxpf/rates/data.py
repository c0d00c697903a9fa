"""The events to fit, read from a file or simulated as in the paper, and when they could have happened.

Events are seen only within a window, less its gaps. A time that was rounded, as a date is to its day, stands for an
interval.
"""

import hashlib
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.io.events import Events, Periods, rounding_of
from jaxpf.models.cox_process import simulate_cox
from jaxpf.runtime.system.naming import argument

Floats = NDArray[np.float64]

# The paper's simulation.
SIGMA, ALPHA, BETA = 0.3, 1.0, 0.5
WINDOW = (0.0, 200.0)
SIMULATION_STEP = 0.01
MAX_SIMULATED_SPAN = 10_000

Pair = tuple[float, float]

# Spreading events at random flattens a cycle. If it is under this many intervals long, that would exceed 1%.
COARSE_FOR_A_CYCLE = 18

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}


class Data(NamedTuple):
    """Events, and either the name of their `file` or the `truth` they were simulated from: times and intensities."""

    events: Events
    file: str | None = None
    truth: Floats | None = None
    digest: str | None = None
    """The fingerprint of the events that these stand in for."""

    def fingerprint(self) -> str:
        """The same for the same events, however their file is named, ordered or encoded."""
        if self.digest:
            return self.digest
        events, periods = self.events, self.events.periods
        columns = [periods.starts, periods.ends, periods.counts, periods.exposure] if periods else [events.times]
        text = (events.origin.isoformat() if events.origin else "") + f"*{events.num_trials}" * (events.num_trials > 1)
        content = b"".join(x.astype("<f8").tobytes() for x in columns if x is not None)
        return hashlib.sha256(content + text.encode()).hexdigest()


def as_events(times: Floats) -> Events:
    return Events(times, None, "time", np.arange(1, times.size + 1))


def simulate(seed: int, window: Pair) -> Data:
    if window[1] - window[0] > MAX_SIMULATED_SPAN:
        raise ValueError(f"A simulation can span {MAX_SIMULATED_SPAN:,} units of time. Shorten {argument('window')}.")
    with jax.enable_x64(False):
        key = seeded_key(seed, "data")
        drawn = simulate_cox(key, sigma=SIGMA, alpha=ALPHA, beta=BETA, window=window, dt=SIMULATION_STEP)
    if drawn.event_times.size == 0:
        raise ValueError(f"The simulation gave no events. Lengthen {argument('window')}.")
    return Data(as_events(drawn.event_times), truth=np.stack([drawn.times, BETA * np.exp(-ALPHA * drawn.states)]))


def seeded_key(seed: int, use: str) -> jax.Array:
    words = np.array([("data", "pilot", "chains").index(use), seed], np.uint32)
    return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")


class Observed(NamedTuple):
    """Sorted, separate stretches of time, counted from the window's start."""

    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, window: Pair, gaps: tuple[Pair, ...]) -> "Observed":
        holes = np.clip(np.array(sorted(gaps), float).reshape(-1, 2), *window) - window[0]
        starts, ends = np.r_[0, np.maximum.accumulate(holes[:, 1])], np.r_[holes[:, 0], window[1] - window[0]]
        if not (starts < ends).any():
            raise ValueError(f"The gaps cover the whole window. Correct {argument('gaps')}.")
        return cls(starts[starts < ends], ends[starts < ends])

    def clock(self, times: ArrayLike) -> Floats:
        """How much time had been observed by each of `times`."""
        k = (np.searchsorted(self.starts, times, "right") - 1).clip(0)
        return self._before[k] + (np.clip(times, self.starts[k], self.ends[k]) - self.starts[k])

    def time_at(self, clock: Floats) -> Floats:
        k = (np.searchsorted(self._before, clock, "right") - 1).clip(0)
        return np.minimum(self.starts[k] + (clock - self._before[k]), self.ends[k])

    @property
    def _before(self) -> Floats:
        return np.r_[0, np.cumsum(self.ends - self.starts)[:-1]]


def check_gaps(events: Events, window: Pair, gaps: tuple[Pair, ...]) -> None:
    """Raises if a gap lies outside the window, or holds an event.

    An event whose period or rounding reaches outside a gap may have happened there.
    """
    if not gaps:
        return
    for gap in gaps:
        if gap[1] <= window[0] or gap[0] >= window[1]:
            low, high, since, until = map(events.format_time, (*gap, *window))
            raise ValueError(
                f"The gap from {low} to {high} is outside the window from {since} to {until}. "
                f"Correct {argument('gaps')}."
            )
    if (periods := events.periods) is not None:
        starts, ends = periods.starts[periods.counts > 0], periods.ends[periods.counts > 0]
    else:
        starts, ends = (rounding_of(events) or (events.times, events.times))[:2]
    first, last = min(starts.min(), *np.ravel(gaps)) - 1, max(ends.max(), *np.ravel(gaps)) + 1
    observed, slack = Observed.of((first, last), gaps), 1e-12 * (last - first)
    for start, end in zip(observed.ends[:-1] + first, observed.starts[1:] + first, strict=True):
        inside = (starts >= start - slack) & (ends <= end + slack) & (ends > start + slack) & (starts < end - slack)
        if inside.any():
            low, high, since, until = map(events.format_time, (start, end, starts[inside][0], ends[inside][-1]))
            raise ValueError(
                f"The gap from {low} to {high} has events, from {since} to {until}. "
                f"Correct {argument('gaps')}, or remove those rows."
            )


def offsets(events: Events, window: Pair, gaps: tuple[Pair, ...] = ()) -> Floats:
    """A list's sorted times since the window's start. Rounded ones are spread over the observed part of their interval.

    Left tied, they would pass for bursts, and beat against the mesh.
    """
    if (rounding := rounding_of(events)) is None:
        return events.times - window[0]
    starts, ends, observed = rounding.starts - window[0], rounding.ends - window[0], Observed.of(window, gaps)
    low, high = observed.clock(starts), observed.clock(ends)
    spread = observed.time_at(low + (high - low) * np.random.default_rng(0).random(low.size))
    return np.sort(np.where(ends > starts, spread, starts))


def covering(events: Events, window: Pair) -> Pair:
    """A window that begins or ends at an event's own date is meant to hold all of that day, month or year."""
    if (rounding := rounding_of(events)) is None:
        return window
    start = rounding.starts.min() if window[0] == events.times[0] else window[0]
    return float(start), float(rounding.ends.max() if window[1] == events.times[-1] else window[1])


def kept_period(events: Events, period: Pair) -> Pair:
    """`period` chose rounded events by their dates, and so took each interval at its ends whole or not at all."""
    if (rounding := rounding_of(events)) is None:
        return period
    first, last = float(rounding.starts.min()), float(rounding.ends.max())
    reach = 0.99 * (rounding.ends - rounding.starts).max()
    return first if first - period[0] < reach else period[0], last if period[1] - last < reach else period[1]


def counted_for(cycles: tuple[float, ...], data: Data, window: Pair | None) -> Data:
    """The data as counts in their intervals, if those are too long to spread events over under these cycles."""
    events = data.events
    if not cycles or (rounding := rounding_of(events, however_few_ties=True)) is None:
        return data
    is_rounded = rounding.ends > rounding.starts
    if COARSE_FOR_A_CYCLE * (usual := np.median((rounding.ends - rounding.starts)[is_rounded])) < min(cycles):
        return data
    window = window or (events.period and kept_period(events, events.period))
    cuts = np.unique(np.r_[rounding.starts[is_rounded], rounding.ends[is_rounded], window or ()])
    cuts = np.r_[min(cuts[0], events.times[0]), cuts, max(cuts[-1], events.times[-1])]
    # Of ends that differ only by rounding, one is kept.
    cuts = np.r_[cuts[:-1][np.diff(cuts) > 1e-3 * usual], cuts[-1]]
    # A stretch with no events is cut into intervals of the usual length.
    parts = np.r_[0, np.cumsum(np.rint(np.diff(cuts) / usual).clip(1))]
    edges = np.interp(np.arange(parts[-1] + 1), parts, cuts)
    counts = np.histogram(((rounding.starts + rounding.ends) / 2).clip(*edges[[0, -1]]), edges)[0]
    periods = Periods(edges[:-1], edges[1:], counts, unit=rounding.unit)
    kept = {name: getattr(events, name) for name in ("num_trials", "notes", "_options")}
    table = Events.from_periods(periods, events.origin, events.column, **kept)
    return data._replace(events=table, digest=data.fingerprint())
