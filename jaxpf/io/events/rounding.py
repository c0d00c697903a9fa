"""The intervals that rounded times stand for."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.io.events.clock import to_utc
from jaxpf.io.events.grids import DAY, Grid, Integers, Steps, Values, possible_grids
from jaxpf.io.events.result import Events


class Rounding(NamedTuple):
    """The interval of each of `Events.times`, of no length for a time that is finer than most, and their `unit`."""

    starts: NDArray[np.float64]
    ends: NDArray[np.float64]
    unit: str


def rounding_of(events: Events, *, however_few_ties: bool = False) -> Rounding | None:
    """How most times of a list of events were rounded.

    None if the times lie on no grid, and for a table of counts, whose `periods` say the same. Unless
    `however_few_ties`, it is also None if ties are too few for the rounding to matter to a smooth rate.
    """
    if events.periods is not None:
        return None
    times = np.asarray(events.times, np.float64)
    gaps = np.diff(times)
    # Fewer ties than this cannot move the Kolmogorov–Smirnov test of fit.
    if not gaps.any() or (not however_few_ties and (gaps == 0).sum() < max(3, math.sqrt(times.size) / 2)):
        return None
    values: Values = times
    if events.origin is not None:
        values = events.to_dates(times).astype(np.int64) + (0 if events._offsets is None else events._offsets)
    distinct, weights = np.unique(values, return_counts=True)
    grids = possible_grids(distinct, weights, events.column)
    grid = next((grid for grid in grids if _holds_most(grid, distinct, weights)), None)
    if grid is None:
        return None
    index, rounded = grid.locate(values), grid.phase(values) == 0
    starts, ends = grid.edge(index), grid.edge(index + 1)
    if events.origin is not None:
        if grid.size >= DAY:
            starts, ends = (to_utc(edge, values, events._offsets, events._options.timezone) for edge in (starts, ends))
        elif events._offsets is not None:
            starts, ends = starts - events._offsets, ends - events._offsets
        starts, ends = ((edge - events.to_dates(0).astype(np.int64)) / DAY for edge in (starts, ends))
    elif isinstance(grid, Steps):
        starts, ends = times - grid.lead, times - grid.lead + grid.size
    return Rounding(np.where(rounded, np.minimum(starts, times), times), np.where(rounded, ends, times), grid.unit)


def _holds_most(grid: Grid, values: Values, weights: Integers) -> bool:
    """Whether most rows lie on the grid, and not by chance, as half of all whole numbers are even."""
    phases = grid.phase(values)
    on = phases == 0
    if on.all():
        return len(values) > 1
    if 2 * weights[on].sum() <= weights.sum() or on.sum() < {"day": 2, "month": 3, "year": 3}.get(grid.unit, 4):
        return False
    capped = np.minimum(weights, np.median(weights[on]))  # One burst on the first of a month proves nothing.
    rival = np.bincount(np.unique(phases[~on], return_inverse=True)[1], capped[~on]).max()
    return bool(4 * rival <= capped[on].sum() and capped[~on].sum() < 1.5 * capped[on].sum())
