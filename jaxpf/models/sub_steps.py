"""The sub-steps between a Markov process's observations, and the covariates at each."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.models.clock import as_times, count_steps, packed, times_after, unpacked
from jaxpf.runtime.conversion import as_numbers, is_frame, narrowed
from jaxpf.runtime.staging import is_traced

# A time may lie outside the covariates' own by this share of their nearest gap, which allows for rounding.
OVERHANG = 1e-3


class Interval(NamedTuple):
    """One row of a process's inputs: the way from the last observation to the one at `time`."""

    time: Any
    """NaN in the rows that pad a series."""
    dt: Any
    """NaN if the row is void: traced times have a gap that it cannot hold, or none for its observation."""
    num_steps: Any
    resets: Any
    """Whether the accumulators begin it at zero."""
    step_times: Any
    """When each sub-step starts. Those from `num_steps` on are not taken."""
    during: Any
    """The covariates at those times."""
    at_end: Any


class Covariates(NamedTuple):
    """A table, read by linear interpolation. Its `knots` are `packed` times, unless they were traced."""

    knots: Any
    values: Any

    @classmethod
    def checked(cls, covariates: Any) -> "Covariates":
        if not (isinstance(covariates, tuple | list) and len(covariates) == 2):
            raise TypeError("covariates must be a pair (times, values), in which values has a row for each time.")
        times, values = covariates
        times = jnp.asarray(times, float) if is_traced(times) else as_times(times, "The covariates' times")
        if times.ndim != 1 or times.size < 2 or not (is_traced(times) or (np.diff(_unpadded(times)) > 0).all()):
            raise ValueError("The covariates' times must be a flat array of at least two numbers that increase.")

        def column(path: Any, leaf: Any) -> Any:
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

    def at(self, times: Any) -> Any:
        xp: Any = jnp if is_traced((times, self.knots)) else np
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

        def between(values: Any) -> Any:
            values = jnp.asarray(values) if xp is jnp else values
            weight = share.reshape(share.shape + (1,) * (values.ndim - 1)).astype(values.dtype)
            change, where = values[left + 1] - values[left], jnp.where if is_traced(values) else xp.where
            # A panel's NaN padding may follow the last value that is needed.
            return values[left] + weight * where((change != change) & (weight < OVERHANG), 0, change)

        return jax.tree.map(between, self.values)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ProcessClock:
    """What it takes to lay out a process's sub-steps, as `Clock` does a diffusion's. Times are `packed`."""

    dt: Any
    origin: Any
    """The time of the initial state."""
    start: Any
    end: Any
    covariates: Covariates | None
    size: int = dataclasses.field(metadata={"static": True})
    """The most sub-steps that a row holds."""

    def intervals(self, starts: Any, ends: Any, counts: Any, resets: Any) -> Interval:
        xp: Any = jnp if is_traced((starts, ends, counts)) else np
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
    times: Any, start: Any, dt: float, covariates: Any, max_sub_steps: int | None
) -> tuple[ProcessClock, Interval]:
    """A process's clock and its rows. NaN times at the end are padding, and take no sub-steps."""
    table = None if covariates is None else Covariates.checked(covariates)
    if is_traced((times, start)):
        edges, counts, size = _traced_gaps(jnp.r_[start, jnp.asarray(times, float)], dt, max_sub_steps)
    else:
        edges, counts, size = _gaps(as_times(times, "times"), as_times(start, "start"), dt, max_sub_steps)
    clock = ProcessClock(packed(dt), packed(edges[0]), packed(edges[1]), packed(edges[-1]), table, size)
    xp: Any = jnp if is_traced(counts) else np
    rows = clock.intervals(edges[:-1], edges[1:], counts, counts > 0)
    rows = rows._replace(time=xp.asarray(times if is_traced(times) else as_times(times, "times"), float))
    return clock, rows._replace(dt=jnp.where(counts <= size, rows.dt, jnp.nan)) if is_traced(counts) else rows


def _gaps(times: NDArray[np.float64], start: Any, dt: float, max_sub_steps: int | None) -> tuple[Any, Any, int]:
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


def _traced_gaps(edges: Any, dt: float, max_sub_steps: int | None) -> tuple[Any, Any, int]:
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


def _unpadded(times: Any) -> NDArray[np.float64]:
    return times[: np.flatnonzero(~np.isnan(times)).max(initial=-1) + 1]
