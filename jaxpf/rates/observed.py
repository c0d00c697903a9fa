"""The time in which events could be seen: a window, less its gaps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.io.events import Events, rounding_of
from jaxpf.rates.data import Floats

Pair = tuple[float, float]


class Observed(NamedTuple):
    """Sorted, separate stretches of time, counted from the window's start."""

    starts: Floats
    ends: Floats

    @classmethod
    def of(cls, window: Pair, gaps: tuple[Pair, ...]) -> "Observed":
        holes = np.clip(np.array(sorted(gaps), float).reshape(-1, 2), *window) - window[0]
        starts, ends = np.r_[0, np.maximum.accumulate(holes[:, 1])], np.r_[holes[:, 0], window[1] - window[0]]
        if not (starts < ends).any():
            raise ValueError("The gaps cover the whole window. Correct --gap.")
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


def check_gaps(events: Events, gaps: tuple[Pair, ...]) -> None:
    """Raises if an event lies in a gap. One whose period or rounding reaches outside it may have happened there."""
    if not gaps:
        return
    if (periods := events.periods) is not None:
        starts, ends = periods.starts[periods.counts > 0], periods.ends[periods.counts > 0]
    else:
        starts, ends = (rounding_of(events) or (events.times, events.times))[:2]
    first, last = min(starts.min(), *np.ravel(gaps)) - 1, max(ends.max(), *np.ravel(gaps)) + 1
    observed = Observed.of((first, last), gaps)
    for start, end in zip(observed.ends[:-1] + first, observed.starts[1:] + first, strict=True):
        slack = 1e-12 * (last - first)
        if (
            inside := (starts >= start - slack)
            & (ends <= end + slack)
            & (ends > start + slack)
            & (starts < end - slack)
        ).any():
            low, high, since, until = map(events.format_time, (start, end, starts[inside][0], ends[inside][-1]))
            raise ValueError(
                f"The gap from {low} to {high} has events, from {since} to {until}. "
                "Correct --gap, or remove those rows."
            )
