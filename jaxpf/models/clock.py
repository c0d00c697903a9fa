"""How a model in continuous time cuts the gaps between its observations into steps.

An `sde` has a row for each Euler step, and a `markov_process` a row for each observation, which holds all its sub-steps
and the covariates at each. A model's clock lays out the same rows for times that come later, in a forecast or online.
Times are handled in float64 on the host, and are stored as three float32 so that compiled code cannot round them.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from numpy.typing import ArrayLike, NDArray

from jaxpf.mesh import MAX_MESH_POINTS, concrete
from jaxpf.model import row
from jaxpf.models.path_integrals import MeshPoint, points_of
from jaxpf.protocols import Numbers, PyTree, Row, Table
from jaxpf.runtime.conversion import as_numbers, is_frame, narrowed
from jaxpf.runtime.trees import frozen_pytree, is_traced, static

# A time may lie outside the covariates' own by this share of their nearest gap, which allows for rounding.
OVERHANG = 1e-3


class Clock(NamedTuple):
    """A diffusion's longest step, and its first and last times. Each is `packed`, to stay exact in compiled code."""

    dt: Numbers
    start: Numbers
    end: Numbers

    def first_steps(self, time: float) -> MeshPoint:
        """The rows up to a first observation at `time`. No move leads there, so its step is only a placeholder."""
        return self.steps_to(time, time, "time")[0]._replace(step_before=np.ones(1))

    def steps_to(self, now: float, times: ArrayLike, name: str) -> tuple[MeshPoint, NDArray[np.int64]]:
        """The rows from `now` through `times`, and the row that ends at each."""
        mesh, observed = fill_gaps(times_after(now, times, name), unpacked(self.dt))
        return row(points_of(mesh, convert=np.asarray), slice(1, None)), observed[1:] - 1


class Interval(NamedTuple):
    """One row of a process's inputs: the way from the last observation to the one at `time`."""

    time: Numbers
    """NaN in the rows that pad a series."""
    dt: Numbers
    """NaN if the row is void: traced times have a gap that it cannot hold, or none for its observation."""
    num_steps: Numbers
    resets: Numbers
    """Whether the accumulators begin it at zero."""
    step_times: Numbers
    """When each sub-step starts. Those from `num_steps` on are not taken."""
    during: Row
    """The covariates at those times."""
    at_end: Row


class Covariates(NamedTuple):
    """A table, read by linear interpolation. Its `knots` are `packed` times, unless they were traced."""

    knots: Numbers
    values: PyTree

    @classmethod
    def checked(cls, covariates: Table) -> "Covariates":
        if not (isinstance(covariates, tuple | list) and len(covariates) == 2):
            raise TypeError("covariates must be a pair (times, values), in which values has a row for each time.")
        times, values = covariates
        times = jnp.asarray(times, float) if is_traced(times) else as_times(times, "The covariates' times")
        if times.ndim != 1 or times.size < 2 or not (is_traced(times) or (np.diff(_unpadded(times)) > 0).all()):
            raise ValueError("The covariates' times must be a flat array of at least two numbers that increase.")

        def column(path: KeyPath, leaf: Table) -> Numbers:
            name = f"covariates{jax.tree_util.keystr(path)}"
            leaf = jnp.asarray(leaf, float) if is_traced(leaf) else narrowed(as_numbers(leaf, name).astype(float), name)
            if leaf.shape[:1] != times.shape:
                raise ValueError(f"{name} has shape {leaf.shape}; it must have a row for each of {times.size} times.")
            if not is_traced((leaf, times)) and len(gaps := np.argwhere(~np.isfinite(leaf[: _unpadded(times).size]))):
                raise ValueError(f"{name} is not finite at time {times[gaps[0, 0]]}. Fill it in, or drop that row.")
            return leaf

        values = {label: values[label] for label in values.columns} if is_frame(values) else values
        values = jax.tree.map_with_path(column, values, is_leaf=lambda node: isinstance(node, list))
        return cls(times if is_traced(times) else packed(times), values)

    def at(self, times: Numbers) -> Row:
        xp: ModuleType = jnp if is_traced((times, self.knots)) else np
        knots = self.knots if self.knots.ndim == 1 else xp.asarray(self.knots, float).sum(axis=0)
        is_given = ~xp.isnan(knots)
        left = xp.clip(xp.searchsorted(xp.where(is_given, knots, np.inf), times, "right") - 1, 0, is_given.sum() - 2)
        share = (times - knots[left]) / (knots[left + 1] - knots[left])
        is_outside = xp.abs(share - 0.5) > 0.5 + OVERHANG
        if xp is np and is_outside.any():
            raise ValueError(
                f"The covariates run from time {knots[0]:.10g} to {np.nanmax(knots):.10g}, but are needed at "
                f"{times[is_outside].flat[0]:.10g}. Extend them, for the times of any forecast too."
            )
        share = xp.where(is_outside, np.nan, share)

        def between(values: Numbers) -> Numbers:
            values = jnp.asarray(values) if xp is jnp else values
            weight = share.reshape(share.shape + (1,) * (values.ndim - 1)).astype(values.dtype)
            change, where = values[left + 1] - values[left], jnp.where if is_traced(values) else xp.where
            # A panel's NaN padding may follow the last value that is needed.
            return values[left] + weight * where((change != change) & (weight < OVERHANG), 0, change)

        return jax.tree.map(between, self.values)


@frozen_pytree
class ProcessClock:
    """What it takes to lay out a process's sub-steps, as `Clock` does a diffusion's. Times are `packed`."""

    dt: Numbers
    origin: Numbers
    """The time of the initial state."""
    start: Numbers
    end: Numbers
    covariates: Covariates | None
    size: int = static()
    """The most sub-steps that a row holds."""

    def intervals(self, starts: Numbers, ends: Numbers, counts: Numbers, resets: Numbers) -> Interval:
        xp: ModuleType = jnp if is_traced((starts, ends, counts)) else np
        # A step that is not taken still gets a length, which keeps a user's 1 / dt finite.
        dt = xp.where(counts > 0, (ends - starts) / xp.maximum(counts, 1), xp.asarray(self.dt, float).sum())
        times = starts[:, None] + dt[:, None] * xp.minimum(xp.arange(self.size), xp.maximum(counts - 1, 0)[:, None])
        at = lambda times: None if self.covariates is None else self.covariates.at(times)
        return Interval(ends, dt, counts.astype(np.int32), resets, times, at(times), at(ends))

    def first_steps(self, time: float) -> Interval:
        return self.steps_to(unpacked(self.origin), time, "time")[0]

    def steps_to(self, now: float, times: ArrayLike, name: str) -> tuple[Interval, NDArray[np.int64]]:
        """The rows from `now` through `times`, and the row that ends at each. A long gap takes several."""
        times = times_after(now, times, name)
        counts = count_steps(times, unpacked(self.dt))
        num_rows = np.maximum(1, -(-counts // self.size))
        gap, observed = np.repeat(np.arange(counts.size), num_rows), num_rows.cumsum() - 1
        done = self.size * (np.arange(gap.size) - (observed - num_rows + 1)[gap])
        edges = np.r_[times[gap] + np.diff(times)[gap] * done / np.maximum(counts[gap], 1), times[-1]]
        taken = np.minimum(counts[gap] - done, self.size)
        return self.intervals(edges[:-1], edges[1:], taken, (done == 0) & (taken > 0)), observed


def schedule(
    times: Numbers, start: Numbers, dt: float, covariates: Table, max_sub_steps: int | None
) -> tuple[ProcessClock, Interval]:
    """A process's clock and its rows. NaN times at the end are padding, and take no sub-steps."""
    table = None if covariates is None else Covariates.checked(covariates)
    if is_traced((times, start)):
        edges, counts, size = _traced_gaps(jnp.r_[start, jnp.asarray(times, float)], dt, max_sub_steps)
    else:
        edges, counts, size = _gaps(as_times(times, "times"), as_times(start, "start"), dt, max_sub_steps)
    clock = ProcessClock(packed(dt), packed(edges[0]), packed(edges[1]), packed(edges[-1]), table, size)
    xp: ModuleType = jnp if is_traced(counts) else np
    rows = clock.intervals(edges[:-1], edges[1:], counts, counts > 0)
    rows = rows._replace(time=xp.asarray(times if is_traced(times) else as_times(times, "times"), float))
    return clock, rows._replace(dt=jnp.where(counts <= size, rows.dt, jnp.nan)) if is_traced(counts) else rows


def _gaps(times: NDArray[np.float64], start: Numbers, dt: float, max_sub_steps: int | None) -> tuple[Numbers, ...]:
    if times.ndim != 1 or np.ndim(start) or not np.isfinite(start):
        raise ValueError(
            f"times must be a flat array and start one number; they are of shape {times.shape} and {start}."
        )
    if not (given := _unpadded(times)).size or not np.isfinite(given).all():
        raise ValueError("times must hold finite numbers. Only its end may be padded with NaN.")
    if given[0] < start:
        raise ValueError(f"start is {start}, after the first time, {given[0]}. It is the time of the initial state.")
    edges = np.r_[times_after(start, given, "times"), np.full(times.size - given.size, given[-1])]
    counts = count_steps(edges, dt)
    if max_sub_steps is not None and counts.max() > max_sub_steps:
        raise ValueError(f"max_sub_steps is {max_sub_steps}, but one gap takes {counts.max()}. Raise it, or dt.")
    return edges, counts, max_sub_steps or max(1, int(counts.max()))


def _traced_gaps(edges: Numbers, dt: float, max_sub_steps: int | None) -> tuple[Numbers, Numbers, int]:
    """A gap that runs backwards, or is too long, gets more sub-steps than a row holds."""
    if max_sub_steps is None:
        raise TypeError(
            "times or start is traced, as a row that a panel hands on is, so the number of sub-steps is unknown. Pass "
            "max_sub_steps, at least the longest gap over dt; a longer gap makes log Z NaN. If all series share their "
            "times, use those directly."
        )
    edges = edges[jax.lax.cummax(jnp.where(jnp.isnan(edges), 0, jnp.arange(edges.size)))]
    gaps, rounding = jnp.diff(edges), 2 * jnp.finfo(edges.dtype).eps * jnp.abs(edges).max()
    # However coarse the times, no sub-step is much longer than dt.
    rounding = jnp.minimum(rounding, dt / 100)
    counts = jnp.maximum(gaps > 0, jnp.ceil(jax.lax.stop_gradient((gaps - rounding) / dt)))
    return edges, jnp.where(gaps >= 0, counts, np.inf).clip(max=max_sub_steps + 1), max_sub_steps


def _unpadded(times: Numbers) -> NDArray[np.float64]:
    return times[: np.flatnonzero(~np.isnan(times)).max(initial=-1) + 1]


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
