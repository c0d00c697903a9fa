"""Time meshes. They are built on the host in float64, because in float32 Unix times merge."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.runtime.arguments import in_float64

MAX_MESH_POINTS = 100_000_000


def concrete(value: ArrayLike, name: str) -> NDArray[np.float64]:
    """`value` in float64 on the host, or an error that says why it cannot be traced."""
    objection = f"{name} fixes the time mesh, so it cannot be traced. Pass Python or NumPy values from outside jit."
    return in_float64(value, objection)


def uniform_mesh(start: float, end: float, dt: float) -> NDArray[np.float64]:
    """The points start + k·dt, ending exactly at `end`. The last step is shorter if dt does not divide the span."""
    start, end = float(concrete(start, "the start time")), float(concrete(end, "the end time"))
    dt = float(concrete(dt, "dt"))
    if not 0 < dt < math.inf:
        raise ValueError(f"dt is {dt}; it must be positive and finite.")
    if not -math.inf < start < end < math.inf:
        raise ValueError(f"The time span ({start}, {end}) must be finite and end after it starts.")
    steps = (end - start) / dt
    if steps > MAX_MESH_POINTS:
        raise ValueError(f"dt = {dt} gives {steps:.3g} mesh points; the limit is {MAX_MESH_POINTS:,}. Use a larger dt.")
    if dt < 4 * _resolution(start, end):
        raise ValueError(f"dt = {dt} is lost in rounding at times near {end}. Subtract the start from all times.")
    # 0.3 / 0.1 is 2.9999999999999996 and 2.1 / 0.3 is 7.000000000000001: neither may lose or gain a step.
    times = start + dt * np.arange(max(1, math.ceil(steps - _resolution(start, end) / dt)) + 1)
    times[-1] = end
    return times


def event_mesh(
    event_times: ArrayLike, window: tuple[float, float], dt: float
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The uniform mesh over `window` joined with the event times, and the number of events at each point."""
    events, edges = concrete(event_times, "event_times"), concrete(window, "window")
    if edges.shape != (2,):
        raise ValueError(f"window is {window!r}; it must be a pair (start, end).")
    if events.ndim != 1:
        raise ValueError(f"event_times has shape {events.shape}; it must be a flat list of times.")
    start, end = edges
    grid = uniform_mesh(start, end, dt)
    outside = np.flatnonzero(~((start <= events) & (events <= end)))
    if outside.size:
        raise ValueError(
            f"event_times[{outside[0]}] is {events[outside[0]]}, which is not in the window ({start}, {end}). "
            "Widen the window or remove the event."
        )
    # An event at 0.3 belongs on the grid point 3 × 0.1, not a rounding error before it.
    after = np.searchsorted(grid, events).clip(1, grid.size - 1)
    nearest = np.where(events - grid[after - 1] < grid[after] - events, grid[after - 1], grid[after])
    events = np.where(np.abs(events - nearest) <= _resolution(start, end), nearest, events)
    times = np.union1d(grid, events)
    return times, np.bincount(np.searchsorted(times, events), minlength=times.size)


def _resolution(start: float, end: float) -> float:
    """Times in this span that differ by less differ by rounding alone."""
    return 4 * math.ulp(max(abs(start), abs(end), end - start))
