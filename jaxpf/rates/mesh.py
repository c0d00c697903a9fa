"""The events on a mesh, and the limits that the mesh sets."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpf.mesh import event_mesh, uniform_mesh
from jaxpf.rates.data import Floats, offsets
from jaxpf.rates.settings import Settings

MAX_POINTS = 250_000
# Chains × mesh points × particles. A path is traced back through all of a filter's particles, at 24 bytes each.
MAX_HISTORY = 200_000_000


class Mesh(NamedTuple):
    """Times since the window's start. The state at point k holds from `edges[k]` to `edges[k + 1]`, over `counts[k]`
    events."""

    times: Floats
    edges: Floats
    counts: NDArray[np.int64]

    @classmethod
    def build(cls, event_times: Floats, settings: Settings) -> "Mesh":
        start, end = settings.window
        span = end - start
        _check_size(span, event_times.size, settings)
        events = offsets(event_times, settings.window)
        if settings.mesh == "events":
            times, counts = event_mesh(np.minimum(start + events, end), settings.window, settings.dt)
            return cls(times - start, np.r_[times - start, span], counts)
        # Only the count of steps comes from the file's axis, whose rounding would make them uneven.
        times = np.r_[settings.dt * np.arange(uniform_mesh(start, end, settings.dt).size - 1), span]
        middles = (times[:-1] + times[1:]) / 2
        # An event on an edge goes to the later side in any unit of time, whichever way it was rounded.
        nearest = np.searchsorted(middles, events + 1e-6 * times[1])
        return cls(times, np.r_[0, middles, span], np.bincount(nearest, minlength=times.size))

    @property
    def unit(self) -> float:
        """The filter's unit of time: the mean gap between events."""
        return float(self.times[-1] / self.counts.sum())

    def max_particles(self, chains: int) -> int:
        return MAX_HISTORY // (chains * self.times.size)


def _check_size(span: float, num_events: int, settings: Settings) -> None:
    steps, joined = span / settings.dt, num_events * (settings.mesh == "events")
    if steps + joined > MAX_POINTS:
        fix = "Use --mesh grid" if joined > MAX_POINTS / 2 else f"Raise --dt to {2 * span / MAX_POINTS:.2g} or more"
        raise ValueError(f"The mesh would have {steps + joined:,.7g} points; the limit is {MAX_POINTS:,}. {fix}.")
    if (history := settings.chains * (steps + joined + 1) * (settings.particles or 1)) > MAX_HISTORY:
        raise ValueError(
            f"Chains x mesh points x particles is {history:,.0f}; memory sets a limit of {MAX_HISTORY:,}. "
            "Lower --particles or --chains, or raise --dt."
        )
