"""A Markov process that is given by one small step, and is observed now and then."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine.origin import MovedOn
from jaxpf.engine.tracing import cast_like, settle_types, trace_move, warn_if_rounded
from jaxpf.model import FeynmanKac, row
from jaxpf.models.clock import Interval, marking_untimed, schedule
from jaxpf.models.covariates import Covariates, Interpolation
from jaxpf.models.feedback import last_seen
from jaxpf.models.missing import skipping_missing
from jaxpf.models.observations import Feedback, Names, as_observations, as_real
from jaxpf.models.path_integrals import warn_if_time_is_rounded
from jaxpf.models.state_spaces import check_functions, check_optional, observing
from jaxpf.models.streams import Accumulators, streams_of
from jaxpf.models.times import as_step, as_times, epoch_of, tiled
from jaxpf.protocols import (
    Function,
    Initial,
    LogObservation,
    Observation,
    Particle,
    PyTree,
    Row,
    SubStep,
    Table,
)
from jaxpf.randomness.noise import KEY_KIND, key_type, noise_dtype, noise_type
from jaxpf.runtime.arguments import check_count, check_positive, check_shape
from jaxpf.runtime.internal import Dependence, as_data, as_unvarying, branch, result_of
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree, frozen_pytree, is_traced, select, static, type_of


@own_modes()
def markov_process(
    times: ArrayLike,
    y: Table,
    *,
    start: ArrayLike,
    dt: float,
    initial: Initial,
    step: SubStep,
    log_observation: LogObservation,
    noise_shape: tuple[int, ...] | None = None,
    covariates: Table = None,
    accumulators: Accumulators = (),
    observation: Observation | None = None,
    max_sub_steps: int | None = None,
    interpolation: Interpolation = "linear",
    y_before: Table = None,
) -> FeynmanKac:
    """A process that starts at `start`, moves in sub-steps, and gives `y[k]` at `times[k]`. It needs no density.

    The model has one step for each observation. Each function is written for one particle, and its `u` holds the
    covariates at that moment, or is None.

    Args:
        times: The times of the observations, in order. They may be irregular, and may repeat. If they and `start` are
            dates, t and dt are in days from `start`.
        y: One row for each time, in any form that `state_space` takes.
        start: The time of the initial state, no later than `times[0]`.
        dt: Each gap is cut into the fewest equal sub-steps that are no longer than this.
        initial: `(key, u) -> x`, the state at `start`: a dict of named parts, or any other pytree.
        step: `(noise, x, u, t, dt) -> x`, one sub-step from time t to t + dt.
        log_observation: `(x, y, u) -> log density`, as in `state_space`.
        noise_shape: The shape of the standard normal `noise` of one sub-step. Without it, `noise` is a key.
        covariates: `(times, values)`. `values` is an array, a DataFrame or a dict, with a row for each of its times.
            They must span the model's own, and those of any forecast. One that only the observations read may be NaN
            where nothing is observed, and a table of only such need not reach back to `start`.
        accumulators: Keys of a dict state that are zeroed after each row, whatever it observes. In a dict
            `{key: column}`, each counts on until that column of y, a name or a number, is observed. None for the column
            means every row.
        observation: `(key, x, u) -> y`, for `simulate` and forecasts of y.
        max_sub_steps: The most sub-steps in any gap. It is needed only if the times are traced, as they are when each
            series of a panel has its own. Without it, a gap that is far longer than the rest is kept apart from them.
        interpolation: "linear", or "constant" for covariates that hold until their next time, and that stay integers
            if they are. A dict chooses by name, and leaves the rest linear.
        y_before: As in `state_space`: `u.y_prev` is then the latest report in each column of y, and this before any.
    """
    check_functions(initial=initial, step=step, log_observation=log_observation)
    check_optional(observation=observation)
    epoch, (y, columns) = epoch_of(start), as_observations(y)
    check_positive(dt=(dt := as_step(dt, epoch)))
    as_given = lambda x, name: jnp.asarray(x, float) if is_traced(x) else as_times(x, name, epoch)
    times, start = as_given(times, "times"), as_given(start, "start")
    max_sub_steps = None if max_sub_steps is None else check_count(max_sub_steps, "max_sub_steps")
    noise_shape = None if noise_shape is None else check_shape(noise_shape, "noise_shape")
    totals = (accumulators,) if isinstance(accumulators, str) else tuple(accumulators)
    process = Process(as_pytree(initial), as_pytree(step), noise_shape, totals, is_even=False)

    y_prev = None if y_before is None else last_seen(y, y_before, columns)
    if covariates is not None:
        read = functools.partial(process.covariates_read, row(y_prev, 0))
        covariates = Covariates.checked(covariates, interpolation, epoch, read, start)
    noise_size = math.prod(noise_shape or ())
    clock, intervals, long_gaps = schedule(times, start, dt, covariates, max_sub_steps, epoch, noise_size)
    if len(y) != len(intervals.time):
        raise ValueError(f"y has {len(y)} rows for {len(intervals.time)} times; it must have one for each.")
    y, names = as_real(y), Names(columns)
    intervals, may_be_void = marking_untimed(intervals, y), is_traced(intervals.time) or np.isnan(intervals.time).any()
    if (streams := streams_of(accumulators, y, columns)) is not None:
        clock, intervals = clock.with_streams(streams, y, intervals)

    is_even = not is_traced(intervals.num_steps) and bool(
        intervals.num_steps.clip(max=clock.size).mean() > 0.8 * clock.size
    )
    process = dataclasses.replace(process, is_even=is_even, long_gaps=jax.tree.map(jnp.asarray, long_gaps))
    law = observing(
        Partial(_log_density_at_end, skipping_missing(log_observation, y, names, "log_observation")),
        None if observation is None else Partial(_draw_or_nan if may_be_void else _draw_at_end, as_pytree(observation)),
        names,
        clock=clock,
    )
    transition = Partial(_on_interval, Partial(Process.advance, process))
    initial = MovedOn(Partial(_on_interval, Partial(Process.origin, process)), Partial(_without_reset), transition)
    rows = jax.tree.map(jnp.asarray, (y, intervals._replace(y_prev=y_prev)))
    all_noise = None if noise_shape is None else (clock.size, *noise_shape)
    model = FeynmanKac(initial, transition, inputs=rows, noise_shape=all_noise, **law)
    if not is_traced(intervals.step_times):
        warn_if_time_is_rounded(np.unique(intervals.step_times), model, Interval, ("step_times",), share=0.1)
    return model


@frozen_pytree
class Process:
    """The user's dynamics, as moves over whole intervals."""

    initial: Initial
    step: SubStep
    noise_shape: tuple[int, ...] | None = static()
    accumulators: tuple[str, ...] = static()
    is_even: bool = static()
    """Whether so few sub-steps are left out that it is quicker to compute them, and drop them, than to branch."""
    long_gaps: Interval | None = None
    """All the sub-steps of those gaps that a row cannot hold."""

    def first_state(self, key: Array, interval: Interval) -> Particle:
        """The `initial` of a model that release a05e8b3 pickled."""
        return self.advance(*self.origin(key, interval), interval._replace(resets=False))

    @own_modes()
    def origin(self, key: Array, interval: Interval) -> tuple[Array, Particle]:
        """The noise for the way to the first observation, and the state at `start`."""
        (start_key, noise), u = jax.random.split(key), interval.given(row(interval.during, 0))
        initial = as_data(self.initial, start_key, u)
        self._check_accumulators(result_of(initial))
        settled, _ = settle_types(result_of(initial), lambda x: self._traced_step(x, interval), "step")
        warn_if_rounded(initial, settled, *jax.tree.map(type_of, (start_key, u)))
        x = cast_like(initial(start_key, u), settled)
        if self.noise_shape is not None:
            noise = jax.random.normal(noise, (len(interval.step_times), *self.noise_shape), noise_dtype(x))
        return noise, x

    @own_modes()
    def advance(self, noise: Array, x: Particle, interval: Interval) -> Particle:
        arguments = as_unvarying((noise, x, interval, self.long_gaps))
        return self._without_functions()._cross(self._traced_step(x, interval), *arguments)

    @own_modes()
    def covariates_read(self, y_prev: Row, u: Row) -> set[int]:
        """The numbers of the leaves of a row like `u` that `initial` or `step` reads."""
        given = lambda u: u if y_prev is None else Feedback(y_prev, u)
        initial, time = as_data(self.initial, key_type(), given(u)), jax.ShapeDtypeStruct((), noise_dtype(()))
        traced = lambda x: trace_move(self.step, self.noise_shape, x, given(u), time, time, name="step")
        x, step = settle_types(result_of(initial), traced, "step")
        both = lambda u, key, noise, x, time: (initial(key, given(u)), step(noise, x, given(u), time, time))
        read = Dependence(both, u, key_type(), noise_type(self.noise_shape, x), x, time).inputs_of()
        return read & set(range(len(jax.tree.leaves(u))))

    def _without_functions(self) -> "Process":
        return jax.tree.map(lambda _: None, self, is_leaf=lambda node: node is not self)

    # Under jit, this loop is traced once for each program, and not in every call of a filter.
    @jax.jit(inline=True)
    def _cross(
        self, step: Partial, noise: Array, x: Particle, interval: Interval, long_gaps: Interval | None
    ) -> Particle:
        if self.accumulators:
            resets = zip(self.accumulators, jnp.broadcast_to(interval.resets, len(self.accumulators)), strict=True)
            x = x | {name: select(flag, jax.tree.map(jnp.zeros_like, x[name]), x[name]) for name, flag in resets}
        if long_gaps is None:
            return self._sub_steps(step, noise, x, interval, self.is_even)

        # Reverse mode would otherwise store room for a long gap in every row.
        @jax.checkpoint
        def in_full(x: Particle) -> Particle:
            gap = row(long_gaps, jnp.abs(long_gaps.time - interval.time).argmin())._replace(y_prev=interval.y_prev)
            return self._sub_steps(step, noise if self.noise_shape is None else _key_from(noise), x, gap, False)

        in_row = lambda: self._sub_steps(step, noise, x, interval, self.is_even)
        return branch(interval.num_steps > len(interval.step_times), lambda: in_full(x), in_row)

    def _sub_steps(self, step: Partial, noise: Array, x: Particle, interval: Interval, is_even: bool) -> Particle:
        """`noise` has a row for each sub-step, or is a key."""
        like = noise_type(self.noise_shape, x)

        def drawn(k: Array) -> Array:
            key = jax.random.fold_in(noise, k)
            return key if self.noise_shape is None else jax.random.normal(key, like.shape, like.dtype)

        def sub_step(x: Particle, at: tuple[Array, Array, Array | None, Row, Array | None]) -> tuple[Particle, None]:
            k, t, length, u, normals = at
            dt = interval.dt if length is None else length
            move = lambda: cast_like(step(drawn(k) if normals is None else normals, x, interval.given(u), t, dt), x)
            is_due = k < interval.num_steps
            return select(is_due, move(), x) if is_even else branch(is_due, move, lambda: x), None

        normals = noise if jnp.issubdtype(noise.dtype, jnp.floating) else None
        others = x, interval.given(row(interval.during, 0))
        of_time = lambda t, noise: step(noise, *others, t, interval.dt)
        reads_time = 0 in Dependence(of_time, interval.step_times[0], like).inputs_of()
        lengths = _tiling(interval) if reads_time else None
        rows = jnp.arange(len(interval.step_times)), interval.step_times, lengths, interval.during, normals
        x = lax.scan(sub_step, x, rows)[0]
        # `step` need not read the NaN that marks a void row.
        spoilt = lambda x: jnp.where(jnp.isnan(interval.dt), jnp.nan, x) if jnp.issubdtype(x.dtype, jnp.inexact) else x
        return x if is_even else jax.tree.map(spoilt, x)

    def _traced_step(self, x: Particle, interval: Interval) -> Partial:
        u = interval.given(row(interval.during, 0))
        arguments = jax.tree.map(type_of, (x, u, interval.step_times[0], interval.dt))
        return trace_move(self.step, self.noise_shape, *arguments, name="step")

    def _check_accumulators(self, x: Particle) -> None:
        known = list(x) if isinstance(x, Mapping) else []
        if unknown := [name for name in self.accumulators if name not in known]:
            raise ValueError(
                f"The accumulator {unknown[0]!r} is not among the state's keys, {known}. initial must return a dict "
                "that holds each accumulator, usually as 0."
            )


def _key_from(normals: Array) -> Array:
    """A row has too few normals for a long gap, so the bits of two of them seed the generator."""
    two = jnp.resize(lax.stop_gradient(normals), (2,)).astype(jnp.float32)
    return jax.random.wrap_key_data(lax.bitcast_convert_type(two, jnp.uint32), impl=KEY_KIND)


def _tiling(interval: Interval) -> Array:
    times, is_last = interval.step_times, jnp.arange(1, len(interval.step_times) + 1) >= interval.num_steps
    return tiled(times, jnp.where(is_last, interval.time, jnp.roll(times, -1)), interval.dt)


def _on_interval(fn: Function, *arguments: PyTree) -> PyTree:
    return fn(*arguments[:-1], arguments[-1][1])


def _without_reset(data: tuple[Row, Interval]) -> tuple[Row, Interval]:
    """The accumulators begin as `initial` gives them."""
    return data[0], data[1]._replace(resets=jnp.zeros_like(data[1].resets))


def _log_density_at_end(log_density: LogObservation, x: Particle, y: Row, interval: Interval) -> Array:
    return jnp.where(jnp.isnan(interval.dt), jnp.nan, log_density(x, y, interval.as_observed()))


def _draw_at_end(draw: Observation, key: Array, x: Particle, interval: Interval) -> Row:
    return draw(key, x, interval.as_observed())


def _draw_or_nan(draw: Observation, key: Array, x: Particle, interval: Interval) -> Row:
    """Nothing is seen in a row that is padding, or void."""
    unless_void = lambda y: jnp.where(jnp.isnan(interval.time + interval.dt), jnp.nan, y)
    return jax.tree.map(unless_void, _draw_at_end(draw, key, x, interval))
