"""The times of a diffusion's steps, for observations that the model was built on and for those that come later."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.mesh import MAX_MESH_POINTS, concrete
from jaxpf.runtime.staging import is_traced


class Clock(NamedTuple):
    """The longest step, and the model's first and last times. Each is `packed`, to stay exact in compiled code."""

    dt: Any
    start: Any
    end: Any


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
    """Each gap cut into the fewest equal steps no longer than `dt`, and the step of each time. A tie is one step."""
    if not dt > 0:
        raise ValueError(f"dt is {dt}; it must be positive.")
    # A gap that is three steps but for rounding must not become four.
    counts = np.maximum(1, np.ceil((np.diff(times) - 4 * math.ulp(np.abs(times).max())) / dt))
    if counts.sum() > MAX_MESH_POINTS:
        raise ValueError(
            f"dt = {dt} gives {counts.sum():.3g} steps; the limit is {MAX_MESH_POINTS:,}. Use a larger dt."
        )
    observed = np.r_[0, counts.cumsum()].astype(np.int64)
    return np.interp(np.arange(observed[-1] + 1), observed, times), observed


def mesh_after(now: float, times: ArrayLike, clock: Clock, name: str) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """`fill_gaps` from `now` through `times`."""
    times = np.r_[now, np.atleast_1d(as_times(times, name))] if np.ndim(times) < 2 else np.empty(0)
    if times.size < 2 or not np.isfinite(times).all():
        raise ValueError(f"{name} must be a time, or a flat array of finite times.")
    if (np.diff(times) < 0).any():
        k = int(np.argmax(np.diff(times) < 0))
        raise ValueError(f"{name} goes back from {times[k]} to {times[k + 1]}. Times must go on in order from {now}.")
    return fill_gaps(times, unpacked(clock.dt))
