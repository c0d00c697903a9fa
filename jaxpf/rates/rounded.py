"""What a fit makes of times that were rounded, as dates are to their day."""

import numpy as np

from jaxpf.io.events import Events, Periods, rounding_of
from jaxpf.rates.data import Data, Floats
from jaxpf.rates.observed import Observed, Pair

# Spreading events at random flattens a cycle. If it is under this many intervals long, that would exceed 1%.
COARSE_FOR_A_CYCLE = 18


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
