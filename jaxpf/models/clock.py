"""How a model in continuous time cuts the gaps between its observations into steps.

An `sde` has a row for each Euler step, and a `markov_process` a row for each observation, which holds all its sub-steps
and the covariates at each. A model's clock lays out the same rows for times that come later, in a forecast or online.
"""

import dataclasses
import itertools
import warnings
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.mesh import MAX_MESH_POINTS
from jaxpf.model import row
from jaxpf.models.covariates import Covariates
from jaxpf.models.observations import Feedback
from jaxpf.models.path_integrals import MeshPoint, points_of
from jaxpf.models.times import Times, count_steps, fill_gaps, packed, rounding_of, times_after, unpacked, unpadded
from jaxpf.protocols import Numbers, Row
from jaxpf.runtime.trees import array_module, frozen_pytree, is_traced, static

# A gap is long if it has this many times the sub-steps of the median one, and takes more than this many normals, which
# is all that a twist can steer.
LONG, MANY_NORMALS = 8, 256
# Room for fewer sub-steps than this is never warned of.
MANY_SUB_STEPS = 500_000


class Clock(NamedTuple):
    """A diffusion's longest step, and its first and last times. Each is `packed`, to stay exact in compiled code."""

    dt: Numbers
    start: Numbers
    end: Numbers
    rounding: Numbers = None
    """That of the model's own times, which later ones are taken to share."""
    epoch: Numbers = None

    def first_steps(self, time: float) -> MeshPoint:
        """The rows up to a first observation at `time`. No move leads there, so its step is only a placeholder."""
        return self.steps_to(time, time, "time")[0]._replace(step_before=np.ones(1))

    def steps_to(self, now: float, times: ArrayLike, name: str) -> tuple[MeshPoint, NDArray[np.int64]]:
        """The rows from `now` through `times`, and the row that ends at each."""
        mesh, observed = fill_gaps(times_after(now, times, name, self.epoch), unpacked(self.dt), self.rounding)
        return row(points_of(mesh, convert=np.asarray), slice(1, None)), observed[1:] - 1


class Interval(NamedTuple):
    """One row of a process's inputs: the way from the last observation to the one at `time`."""

    time: Numbers
    """NaN in the rows that pad a series."""
    dt: Numbers
    """NaN if the row is void: traced times have a gap that it cannot hold, or none for its observation."""
    num_steps: Numbers
    resets: Numbers
    """Whether the accumulators begin it at zero: all of them, or each if they belong to columns of y."""
    step_times: Numbers
    """When each sub-step starts. Those from `num_steps` on are not taken. A long gap shows only its first."""
    during: Row
    """The covariates at those times."""
    at_end: Row
    y_prev: Row = None
    """The last observation, if the model's functions read it."""

    def as_observed(self) -> Row:
        """The `u` of `log_observation`."""
        return self.given(self.at_end)

    def given(self, covariates: Row) -> Row:
        """The `u` of the user's functions."""
        return covariates if self.y_prev is None else Feedback(self.y_prev, covariates)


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
    rounding: Numbers = None
    epoch: Numbers = None
    streams: tuple[int | None, ...] | None = static(default=None)
    """For each accumulator, the column of y that reports it, or None for every row. None if that is so of them all."""
    reported: Numbers = None
    """With `streams`, which accumulators have been reported at the time `end`."""
    long_gaps: Numbers = None
    """The two ends of each gap whose sub-steps the model holds apart from its rows, since there are too many."""

    def intervals(self, starts: Numbers, ends: Numbers, counts: Numbers, resets: Numbers) -> Interval:
        xp: ModuleType = jnp if is_traced((starts, ends, counts)) else np
        longest = xp.asarray(self.dt, float).sum()
        # A step that is not taken still gets a length, which keeps a user's 1 / dt finite.
        dt = xp.where(counts > 0, (ends - starts) / xp.maximum(counts, 1), longest)
        times = starts[:, None] + dt[:, None] * xp.minimum(xp.arange(self.size), xp.maximum(counts - 1, 0)[:, None])
        if self.covariates is None:
            return Interval(ends, dt, counts.astype(np.int32), resets, times, None, None)
        rounding, table = 0 if self.rounding is None else self.rounding.sum(), self.covariates
        during, lacks_some = table.at(times, dt[:, None], rounding, not table.reading.is_for_observations)
        at_end, lacks_end = table.at(ends, dt, rounding)
        if is_traced(lacks_end) and any(x.dtype.kind != "f" for x in jax.tree.leaves(at_end)):
            # A whole number cannot be NaN.
            dt = jnp.where(lacks_some.any(axis=1) | lacks_end, jnp.nan, dt)
        return Interval(ends, dt, counts.astype(np.int32), resets, times, during, at_end)

    def first_steps(self, time: float) -> Interval:
        return self.steps_to(unpacked(self.origin), time, "time")[0]

    def steps_to(self, now: float, times: ArrayLike, name: str) -> tuple[Interval, NDArray[np.int64]]:
        """The rows from `now` through `times`, and the row that ends at each. A new long gap takes several."""
        times = times_after(now, times, name, self.epoch)
        counts = count_steps(times, unpacked(self.dt), self.rounding)
        own = [] if self.long_gaps is None else np.asarray(self.long_gaps, float).sum(axis=0).tolist()
        is_own = np.array([list(ends) in own for ends in itertools.pairwise(times)])
        num_rows = np.where(is_own, 1, np.maximum(1, -(-counts // self.size)))
        gap, observed = np.repeat(np.arange(counts.size), num_rows), num_rows.cumsum() - 1
        done = self.size * (np.arange(gap.size) - (observed - num_rows + 1)[gap])
        edges = np.r_[times[gap] + np.diff(times)[gap] * done / np.maximum(counts[gap], 1), times[-1]]
        taken = np.where(is_own[gap], counts[gap], np.minimum(counts[gap] - done, self.size))
        resets = (done == 0) & (taken > 0)
        if self.streams is not None:
            resets = resets[:, None] & ((gap > 0)[:, None] | self.reported)
        return self.intervals(edges[:-1], edges[1:], taken, resets), observed

    def reports(self, y: Numbers) -> Numbers:
        """With axes (row, accumulator): whether that row of y reports it."""
        assert self.streams is not None
        is_seen = ~(xp := array_module(y)).isnan(y).reshape(len(y), -1)
        return xp.stack([xp.ones(len(y), bool) if k is None else is_seen[:, k] for k in self.streams], axis=1)

    def with_streams(
        self, streams: tuple[int | None, ...], y: Numbers, rows: Interval
    ) -> tuple["ProcessClock", Interval]:
        """The clock and its rows, in which each accumulator counts until its own column of `y` reports it."""
        clock, xp = dataclasses.replace(self, streams=streams), array_module((y, rows.num_steps))
        # A further row stands for the time to come.
        moves = xp.append(rows.num_steps > 0, True)[:, None]
        before = xp.pad(xp.cumsum(clock.reports(y), axis=0), [(1, 0), (0, 0)])
        at_last_move = xp.pad(xp.maximum.accumulate(before * moves, axis=0)[:-1], [(1, 0), (0, 0)])
        resets = moves & (before > at_last_move)
        return dataclasses.replace(clock, reported=resets[-1]), rows._replace(resets=resets[:-1])


def schedule(
    times: Numbers,
    start: Numbers,
    dt: float,
    table: Covariates | None,
    max_sub_steps: int | None,
    epoch: Numbers,
    noise_size: int,
) -> tuple[ProcessClock, Interval, Interval | None]:
    """A process's clock, its rows, and any long gaps in full. NaN times at the end are padding, and take no time."""
    if is_traced((times, start)):
        edges, counts, size = _traced_gaps(jnp.r_[start, times], dt, max_sub_steps)
        rounding = None
    else:
        edges, counts = _gaps(times, start, dt)
        _check_room(edges, counts, size := _room(counts, max_sub_steps, noise_size), max_sub_steps is not None)
        rounding = packed(rounding_of(edges, dt))
    # A start that is a parameter need not hide the other times from a forecast.
    first, last = (edges[1], edges[-1]) if is_traced(times) else unpadded(times)[[0, -1]]
    clock = ProcessClock(packed(dt), packed(edges[0]), packed(first), packed(last), table, size, rounding, epoch)
    rows = clock.intervals(edges[:-1], edges[1:], counts, counts > 0)._replace(time=times)
    if is_traced(counts):
        return clock, rows._replace(dt=jnp.where(counts <= size, rows.dt, jnp.nan)), None
    if not (long := np.flatnonzero(counts > size)).size:
        return clock, rows, None
    in_full = dataclasses.replace(clock, size=int(counts.max())).intervals(
        edges[long], edges[long + 1], counts[long], None
    )
    return dataclasses.replace(clock, long_gaps=packed(np.c_[edges[long], edges[long + 1]])), rows, in_full


def marking_untimed(intervals: Interval, y: Numbers) -> Interval:
    """An observation that has no time is refused or, if that cannot be seen yet, makes its row void."""
    xp: ModuleType = jnp if is_traced((intervals.time, y)) else np
    if not is_traced(intervals.time) and not np.isnan(intervals.time).any():
        return intervals
    is_untimed = xp.isnan(intervals.time) & ~xp.isnan(y).reshape(len(y), -1).all(axis=1)
    if xp is np and is_untimed.any():
        raise ValueError("Some observations have a time of NaN. Give them times, or drop them.")
    return intervals._replace(dt=xp.where(is_untimed, np.nan, intervals.dt))


def _gaps(times: Times, start: Numbers, dt: float) -> tuple[Times, NDArray[np.int64]]:
    if times.ndim != 1 or np.ndim(start) or not np.isfinite(start):
        raise ValueError(
            f"times must be a flat array and start one number; they are of shape {times.shape} and {start}."
        )
    if not (given := unpadded(times)).size or not np.isfinite(given).all():
        raise ValueError("times must hold finite numbers. Only its end may be padded with NaN.")
    if given[0] < start:
        raise ValueError(f"start is {start}, after the first time, {given[0]}. It is the time of the initial state.")
    edges = np.r_[times_after(start, given, "times"), np.full(times.size - given.size, given[-1])]
    return edges, count_steps(edges, dt)


def _room(counts: NDArray[np.int64], max_sub_steps: int | None, noise_size: int) -> int:
    """How many sub-steps each row holds. They cost memory and time whether or not they are taken."""
    if max_sub_steps is not None and counts.max() > max_sub_steps:
        raise ValueError(f"max_sub_steps is {max_sub_steps}, but one gap takes {counts.max()}. Raise it, or dt.")
    usual = np.quantile(counts[counts > 0], 0.5, method="lower") if counts.any() else 1
    is_long = (counts > LONG * usual) & (counts * noise_size > MANY_NORMALS)
    # A long gap's key is made from the first two normals of its row.
    return max_sub_steps or int(counts[~is_long].max(initial=2 if is_long.any() else 1))


def _check_room(edges: Times, counts: NDArray[np.int64], size: int, is_given: bool) -> None:
    """Each long gap has the room of the longest. One that dwarfs all the rest may come from a wrong `start`."""
    room, k = size * counts.size + (counts > size).sum() * counts.max(), counts.argmax()
    cause = f"The gap in times from {edges[k]:g} to {edges[k + 1]:g} takes {counts[k]:,} sub-steps"
    remedy = "Check start and dt, or cut that gap with rows of NaN."
    if is_given:
        cause, remedy = f"max_sub_steps is {size:,}", "Lower it."
    problem = f"{cause}, so {counts.size:,} rows need room for {room:,}, of which {counts.sum():,} are taken. {remedy}"
    if room > MAX_MESH_POINTS:
        raise ValueError(problem)
    if room > max(2 * LONG * (counts.sum() - counts[k]), MANY_SUB_STEPS) and not is_given:
        warnings.warn(problem, RuntimeWarning, stacklevel=1)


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
    # However coarse the times, no sub-step is much longer than dt. The start may be a parameter, with any digits.
    rounding = jnp.maximum(jnp.minimum(rounding, dt / 100), rounding_of(jax.lax.stop_gradient(edges[1:]), dt))
    counts = jnp.maximum(gaps > 0, jnp.ceil(jax.lax.stop_gradient((gaps - rounding) / dt)))
    return edges, jnp.where(gaps >= 0, counts, np.inf).clip(max=max_sub_steps + 1), max_sub_steps
