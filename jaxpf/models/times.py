"""The times of a model in continuous time: numbers or dates, how they were rounded, and the steps between them.

Times are handled in float64 on the host, and are stored as three float32 so that compiled code cannot round them.
Dates are counted in days from the model's first, which is its *epoch*.
"""

import datetime
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from jaxpf.mesh import MAX_MESH_POINTS, concrete
from jaxpf.protocols import Numbers, Table
from jaxpf.runtime.trees import array_module, is_traced

Times = NDArray[np.float64]

# Rounding is allowed for only if it is less than this share of a step, and if chance would mimic it this seldom.
COARSEST, CHANCE = 1 / 8, 1e-3


def packed(time: Numbers) -> Numbers:
    """Three float32 whose sum is this float64."""
    rest, parts = time if is_traced(time) else np.float64(time), []
    for _ in range(3):
        parts.append(rest.astype(np.float32))
        rest = rest - parts[-1].astype(rest.dtype)
    return (jnp if is_traced(time) else np).stack(parts)


def unpacked(parts: Numbers) -> float:
    if is_traced(parts):
        raise TypeError(
            "Times fix the number of steps, so the model and the state that go with them cannot be traced. Call this "
            "outside jit, or build the model on all the times, with NaN for the observations to come."
        )
    return float(np.sum(np.asarray(parts), dtype=np.float64))


def epoch_of(first: Table) -> Numbers | None:
    """The first of some dates, as `packed` microseconds since 1970. None if they are numbers."""
    dates = _as_dates(first)
    return None if dates is None else packed(dates.ravel()[0].astype(np.int64))


def as_times(times: Table, name: str, epoch: Numbers | None = None) -> Times:
    """Numbers as they are, and dates as days from the `epoch`."""
    if (dates := _as_dates(times)) is None:
        if _is_duration(times):
            raise TypeError(f'{name} holds durations. Choose a unit, as in times / np.timedelta64(1, "D").')
        return concrete(times, name)
    if epoch is None:
        raise TypeError(f"{name} holds dates, but the model starts at a number. Give all its times in one form.")
    return (dates - np.datetime64(round(unpacked(epoch)), "us")) / np.timedelta64(1, "D")


def as_step(dt: Table, epoch: Numbers | None) -> float:
    """`dt` as a number. Beside dates it may be a duration."""
    if epoch is not None and _is_duration(dt):
        return float(np.timedelta64(dt, "us") / np.timedelta64(1, "D"))
    return as_times(dt, "dt")[()]  # type: ignore[return-value]


def rounding_of(times: Numbers, dt: float) -> Numbers:
    """How far rounding may have lengthened a gap of a whole number of steps.

    That is one unit of the times' last digit, or of float32. It is 0 unless too many gaps lie that near a whole number
    of steps for it to be chance, so irregular times are taken at their word.
    """
    xp, xlogy = (jnp, jax.scipy.special.xlogy) if is_traced(times) else (np, scipy.special.xlogy)
    gaps, unit = xp.diff(times), _last_digit(times)
    errors = gaps - dt * (gaps / dt).round()
    is_near = (gaps > 0) & (xp.abs(errors) < unit)
    near, far, chance = is_near.sum(), (gaps > 0).sum() - is_near.sum(), xp.minimum(2 * unit / dt, 0.5)
    # Chernoff's bound on the chance of so many near ones.
    share = near / xp.maximum(near + far, 1)
    log_chance = xlogy(near, chance) + xlogy(far, 1 - chance) - xlogy(near, share) - xlogy(far, 1 - share)
    # Rounding does not build up over a run of gaps, as the excess of an exact 10 over a step of 9.5 does.
    builds_up = xp.abs((errors * is_near).cumsum()).max(initial=0) >= unit * (1 + far)
    return unit * ((unit < COARSEST * dt) & ~builds_up & (share > chance) & (log_chance < math.log(CHANCE)))


def _last_digit(times: Numbers) -> Numbers:
    """Just under its unit, since a whole one is no rounding error. Times that float32 holds may have its error too."""
    xp = jnp if is_traced(times) else np
    top, precision = xp.abs(times).max(), np.finfo(times.dtype)
    slack = (2 if precision.bits == 32 else 4) * xp.spacing(top)
    is_rounded = xp.stack([(xp.abs(times.round(d) - times) <= slack).all() for d in range(precision.precision + 2)])
    is_single = (times.astype(np.float32) == times).all()
    unit, error = 0.999 * 10.0 ** -(~is_rounded).cumprod().sum(), xp.spacing(top.astype(np.float32)) * is_single
    return xp.maximum(unit + error * (precision.bits == 32), 2 * error)


def count_steps(times: Times, dt: float, rounding: Numbers | None = None) -> NDArray[np.int64]:
    """For each gap, the fewest equal steps no longer than `dt`. The times' `rounding` may be known from others."""
    if not dt > 0:
        raise ValueError(f"dt is {dt}; it must be positive.")
    # A gap that is three steps but for rounding must not become four.
    slack = max(
        4 * math.ulp(np.abs(times).max()), rounding_of(times, dt), 0 if rounding is None else unpacked(rounding)
    )
    counts = np.maximum(np.diff(times) > 0, np.ceil((np.diff(times) - slack) / dt))
    if counts.sum() > MAX_MESH_POINTS:
        raise ValueError(
            f"dt = {dt} gives {counts.sum():.3g} steps; the limit is {MAX_MESH_POINTS:,}. Use a larger dt."
        )
    return counts.astype(np.int64)


def fill_gaps(times: Times, dt: float, rounding: Numbers | None = None) -> tuple[Times, NDArray[np.int64]]:
    """The times of all the steps, and the step of each given time. A tie is one step."""
    observed = np.r_[0, np.maximum(1, count_steps(times, dt, rounding)).cumsum()].astype(np.int64)
    return np.interp(np.arange(observed[-1] + 1), observed, times), observed


def tiled(starts: Numbers, ends: Numbers, dt: Numbers) -> Numbers:
    """Each step's length as the difference of its rounded ends, so that t + dt is exactly the next t."""
    xp = array_module((starts, ends, dt))
    # Times that are too coarse for this have been warned of.
    return xp.where(xp.abs(ends - starts - dt) < dt / 4, ends - starts, dt)


def times_after(now: float, times: ArrayLike, name: str, epoch: Numbers | None = None) -> Times:
    """`now`, and then `times`, which must go on from it."""
    times = np.r_[now, np.atleast_1d(as_times(times, name, epoch))] if np.ndim(times) < 2 else np.empty(0)
    if times.size < 2 or not np.isfinite(times).all():
        raise ValueError(f"{name} must be a time, or a flat array of finite times.")
    if (np.diff(times) < 0).any():
        k = int(np.argmax(np.diff(times) < 0))
        raise ValueError(f"{name} goes back from {times[k]} to {times[k + 1]}. Times must go on in order from {now}.")
    return times


def unpadded(times: Numbers) -> Times:
    """Without the NaN at the end."""
    return times[: np.flatnonzero(~np.isnan(times)).max(initial=-1) + 1]


def _on_host(values: Table) -> np.ndarray:
    return np.asarray([] if isinstance(values, jax.Array) or is_traced(values) else values)


def _as_dates(times: Table) -> NDArray[np.datetime64] | None:
    """Those that have a time zone are taken in UTC, so that a gap is the time that passed."""
    values = _on_host(times)
    if values.dtype == object and values.size and all(isinstance(x, datetime.date) for x in values.flat):
        in_utc = lambda x: x.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(x, "tzinfo", None) else x
        as_date = lambda x: np.datetime64(in_utc(x) if x == x else "NaT", "us")
        return np.array(list(map(as_date, values.flat))).reshape(values.shape)
    return values.astype("datetime64[us]") if values.dtype.kind == "M" and values.size else None


def _is_duration(times: Table) -> bool:
    values = _on_host(times)
    is_object = values.dtype == object and any(isinstance(x, datetime.timedelta) for x in values.flat)
    return values.dtype.kind == "m" or is_object
