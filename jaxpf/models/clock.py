"""The times of a model's steps, for observations that the model was built on and for those that come later."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.mesh import MAX_MESH_POINTS, concrete
from jaxpf.model import row
from jaxpf.models.path_integrals import MeshPoint, points_of
from jaxpf.runtime.staging import is_traced


class Clock(NamedTuple):
    """A diffusion's longest step, and its first and last times. Each is `packed`, to stay exact in compiled code."""

    dt: Any
    start: Any
    end: Any

    def first_steps(self, time: float) -> MeshPoint:
        """The rows up to a first observation at `time`. No move leads there, so its step is only a placeholder."""
        return self.steps_to(time, time, "time")[0]._replace(step_before=np.ones(1))

    def steps_to(self, now: float, times: ArrayLike, name: str) -> tuple[MeshPoint, NDArray[np.int64]]:
        """The rows from `now` through `times`, and the row that ends at each."""
        mesh, observed = fill_gaps(times_after(now, times, name), unpacked(self.dt))
        return row(points_of(mesh, convert=np.asarray), slice(1, None)), observed[1:] - 1


def packed(time: Any) -> Any:
    """Three float32 whose sum is this float64."""
    rest, parts = time if is_traced(time) else np.float64(time), []
    for _ in range(3):
        parts.append(rest.astype(np.float32))
        rest = rest - parts[-1].astype(rest.dtype)
    return (jnp if is_traced(time) else np).stack(parts)


def unpacked(parts: Any) -> float:
    if is_traced(parts):
        raise TypeError(
            "Times fix the number of steps, so the model and the state that go with them cannot be traced. Call this "
            "outside jit, or build the model on all the times, with NaN for the observations to come."
        )
    return float(np.sum(np.asarray(parts), dtype=np.float64))


def as_times(times: ArrayLike, name: str) -> NDArray[np.float64]:
    values = np.ravel([] if isinstance(times, jax.Array) else np.asarray(times))
    if values.dtype.kind in "Mm" or (values.dtype == object and not all(hasattr(t, "__float__") for t in values)):
        raise TypeError(f'{name} holds dates. Choose a unit, as in (times - times[0]) / np.timedelta64(1, "D").')
    return concrete(times, name)


def fill_gaps(times: NDArray[np.float64], dt: float) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """The times of all the steps, and the step of each given time. A tie is one step."""
    observed = np.r_[0, np.maximum(1, count_steps(times, dt)).cumsum()].astype(np.int64)
    return np.interp(np.arange(observed[-1] + 1), observed, times), observed


def count_steps(times: NDArray[np.float64], dt: float) -> NDArray[np.int64]:
    """For each gap, the fewest equal steps no longer than `dt`."""
    if not dt > 0:
        raise ValueError(f"dt is {dt}; it must be positive.")
    # A gap that is three steps but for rounding must not become four.
    counts = np.maximum(np.diff(times) > 0, np.ceil((np.diff(times) - 4 * math.ulp(np.abs(times).max())) / dt))
    if counts.sum() > MAX_MESH_POINTS:
        raise ValueError(
            f"dt = {dt} gives {counts.sum():.3g} steps; the limit is {MAX_MESH_POINTS:,}. Use a larger dt."
        )
    return counts.astype(np.int64)


def times_after(now: float, times: ArrayLike, name: str) -> NDArray[np.float64]:
    """`now`, and then `times`, which must go on from it."""
    times = np.r_[now, np.atleast_1d(as_times(times, name))] if np.ndim(times) < 2 else np.empty(0)
    if times.size < 2 or not np.isfinite(times).all():
        raise ValueError(f"{name} must be a time, or a flat array of finite times.")
    if (np.diff(times) < 0).any():
        k = int(np.argmax(np.diff(times) < 0))
        raise ValueError(f"{name} goes back from {times[k]} to {times[k + 1]}. Times must go on in order from {now}.")
    return times
