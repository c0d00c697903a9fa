"""The filter for data that arrive one row at a time. For the same key it makes the draws of `particle_filter`."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine import Settings, State, first_step, next_step, over_rows, prepend, trace_model
from jaxpf.engine.gradients.refusals import watch_proposal
from jaxpf.means import KeepMeans, as_statistic, statistic_at, weighted_mean
from jaxpf.model import (
    FeynmanKac,
    check_model,
    data_of,
    require_whole_particles,
    row,
    split,
    unadapted,
    untwisted,
    without_inputs,
)
from jaxpf.models.arrivals import as_row, clock_of, is_timed, latest_row, look_ahead
from jaxpf.models.feedback import with_feedback, y_prev_after, y_prev_of
from jaxpf.models.headings import with_headings_of
from jaxpf.models.simulation import Forecast, clock_at, forecast, last_before_padding, time_of
from jaxpf.models.times import as_times, packed, unpacked
from jaxpf.protocols import Numbers, Particles, PyTree, Row, Statistic, Table
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_blocks, check_collapse, check_counts, check_run, check_states
from jaxpf.runtime.internal import is_plain_call
from jaxpf.runtime.tangents import map_living
from jaxpf.runtime.trees import frozen_pytree, is_traced
from jaxpf.smoothing.online import Smoother

__all__ = ["Forecast", "OnlineState", "Trace", "forecast", "init", "run", "step"]


class _Options(NamedTuple):
    settings: Settings
    keep_means: Statistic | None
    smoother: Smoother | None
    smoother_secret: PyTree


@frozen_pytree
class OnlineState:
    """The filter after the rows so far: a pytree of fixed size. Its weights never include a look-ahead.

    Attributes:
        log_z: The log of an unbiased estimate of Z for the rows so far.
        particles: The latest step's particles.
        log_weights: Their normalised log weights; NaN after a failure.
        failed_at: The first step that failed, else −1.
        ess: The latest step's effective sample size.
        means: The weighted mean of the function `keep_means`, if given.
        smoothed: The estimate of the `smoother`, if given.
    """

    log_z: Array
    particles: Particles
    log_weights: Array
    failed_at: Array
    ess: Array
    means: PyTree
    smoothed: PyTree
    _filter: State = dataclasses.field(repr=False)
    _carried: PyTree = dataclasses.field(repr=False)
    _options: Any = dataclasses.field(repr=False)
    _time: Numbers = dataclasses.field(default=None, repr=False)
    _reported: Numbers = dataclasses.field(default=None, repr=False)
    _y_prev: Row = dataclasses.field(default=None, repr=False)

    @property
    def block_log_z(self) -> Array | None:
        """For a blocked model, each block's term of `log_z`."""
        return None if self._filter.blocks is None else self._filter.blocks.log_z

    @property
    def block_ess(self) -> Array | None:
        """For a blocked model, each block's effective sample size at the latest step."""
        return None if self._filter.blocks is None else self._filter.blocks.ess

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed."""
        if (blocks := self._filter.blocks) is not None:
            check_blocks(blocks.log_z, blocks.collapses, self.failed_at)
        check_run(self.log_z, self.failed_at, particles=self.particles)
        check_states(self.particles, self.log_weights, self.means)
        check_counts(self.particles, self.log_weights)
        check_collapse(self.log_weights)
        if self._options.smoother is not None:
            self._options.smoother.check(self.smoothed)


class Trace(NamedTuple):
    """These attributes of the `OnlineState` after each row, with time in front."""

    log_z: Array
    ess: Array
    means: PyTree
    smoothed: PyTree


def init(
    key: Array,
    model: FeynmanKac,
    num_particles: int,
    u: Row,
    *,
    time: float | None = None,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    keep_means: KeepMeans = None,
    smoother: Smoother | None = None,
) -> OnlineState:
    """Step 0, on the row `u`. The model's own inputs only show what a row looks like.

    The options that are not listed here are those of `particle_filter`, and the state remembers them.

    Args:
        key: A PRNG key.
        model: The model.
        num_particles: N, the number of particles.
        u: For a state-space model in any form, a row of `y`, or `(y, covariates)`. For a model with times, a
            row of `y`.
        time: The time of the observation, by default the model's first. An `sde` starts there, and a `markov_process`
            at its own `start`.
        smoother: `jaxpf.smoothing.paris(…)` or `jaxpf.smoothing.fixed_lag(…)`.
    """
    check_model(model)
    if (own := untwisted(model)) is not model:
        message = "An online filter cannot see later rows, so it runs this model without its twist."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    model = own
    settings = Settings.checked(model, resampler, ess_threshold, gradient, discount)
    if settings.uses_densities and not is_plain_call():
        watch_proposal(model, gradient)
    keep_means = as_statistic(keep_means, model)
    if smoother is not None:
        if not isinstance(smoother, Smoother):
            raise TypeError(f"smoother is {smoother!r}; make one with jaxpf.smoothing.paris or fixed_lag.")
        require_whole_particles(model, "A smoother")
        settings.resampler.require_parents("A smoother")
    size, clock = check_count(num_particles, "num_particles"), model.clock
    if time is None and clock is not None and not any(map(is_timed, jax.tree.leaves(u, is_leaf=is_timed))):
        time = unpacked(clock.start)
    if time is not None:
        time = float(as_times(time, "time", clock_of(model, "time").epoch))
    rows = [u] if time is None else _timed_rows(model, u, clock.first_steps(time))
    options = _Options(settings, keep_means, smoother, None)
    first_row = with_feedback(as_row(model, rows[0]), row(y_prev_of(data_of(model.inputs)), 0))
    state, secret = _init(check_key(key), without_inputs(model), first_row, options, size=size)
    state = dataclasses.replace(state, _options=options._replace(smoother_secret=secret))
    return state if time is None else _at(_through(state, model, rows[1:]), model, rows[-1], time)


def step(state: OnlineState, model: FeynmanKac, u: Row, *, time: float | None = None) -> OnlineState:
    """The state after one more row. The old state stays valid, and the model's parameters may change between rows.

    For an `sde` or a `markov_process`, `u` is a row of y and `time` is its time. The filter takes all the sub-steps
    up to it.
    """
    if not isinstance(state, OnlineState):
        raise TypeError(f"state is a {type(state).__name__}; it must come from jaxpf.online.init, step or run.")
    check_model(model)
    model = untwisted(model)
    if time is None:
        u = with_feedback(as_row(model, u), state._y_prev)
        return dataclasses.replace(_step(state, without_inputs(model), u), _options=state._options)
    if np.ndim(time):
        raise ValueError(f"time has shape {np.shape(time)}; it must be one number. Call step for each observation.")
    now, time = time_of(state, model), float(as_times(time, "time", clock_of(model, "time").epoch))
    rows = _timed_rows(model, u, clock_at(state, model).steps_to(now, time, "time")[0])
    return _at(_through(state, model, rows), model, rows[-1], time, state._reported if time == now else None)


def run(key: Array, model: FeynmanKac, num_particles: int, **options: Any) -> tuple[OnlineState, Trace]:
    """`init` and then `step` over the model's own inputs, in one compiled loop. `options` are those of `init`.

    It returns the last state, from which `step` can go on, and what was estimated after each row.
    """
    check_model(model)
    if (end := last_before_padding(model)) is not None and not is_traced(end):
        message = f"This series of a panel ends at row {end}, and the state will have gone on through its padding."
        warnings.warn(f"{message} Build the series' model on its own rows.", RuntimeWarning, stacklevel=2)
    data = unadapted(model).inputs
    first = init(key, model, num_particles, row(data, 0), **options)
    model = untwisted(model)
    last, trace = _run(first, without_inputs(model), data)
    at_end = {"_time": model.clock and model.clock.end, "_reported": getattr(model.clock, "reported", None)}
    return dataclasses.replace(last, _options=first._options, **at_end), trace


def _timed_rows(model: FeynmanKac, y: Table, points: Row) -> list[Row]:
    """A row for each of a clock's points, with `y` in the last and nothing seen before."""
    (y, _), last = as_row(model, (y, row(with_headings_of(model, points), -1))), len(points.time) - 1
    points = with_headings_of(model, points, y)
    return [(y if k == last else np.full(y.shape, np.nan), row(points, k)) for k in range(last + 1)]


def _through(state: OnlineState, model: FeynmanKac, rows: list[Row]) -> OnlineState:
    for u in rows:
        state = step(state, model, u)
    return state


def _at(state: OnlineState, model: FeynmanKac, last: Row, time: float, earlier: Numbers = None) -> OnlineState:
    """The state, knowing its time and what was reported then: by the `last` row, or `earlier` at the same time."""
    if getattr(model.clock, "streams", None) is None:
        return dataclasses.replace(state, _time=packed(time))
    reported = model.clock.reports(last[0][None])[0] | (False if earlier is None else earlier)
    return dataclasses.replace(state, _time=packed(time), _reported=reported)


# The states that these return lack their options, which hold a user's functions and must stay out of JAX's caches.


@compiled_afresh
def _init(key: Array, model: FeynmanKac, u: Row, options: _Options, *, size: int) -> tuple[OnlineState, Array]:
    first_row, settings = latest_row(model, u, is_first=True), options.settings
    traced = trace_model(model, first_row, settings.uses_densities, takes_blocks=True)
    state = first_step(settings.traced(size, traced.weight_dtype), traced, key, size, first_row)
    carried = None if options.smoother is None else options.smoother.start(unadapted(model), state, u)
    return _report(state, carried, options, model, u), Stream.start(jax.random.fold_in(key, 1)).secret


def _advance(options: _Options, model: FeynmanKac, before: State, carried: PyTree, u: Row) -> tuple[State, PyTree]:
    """The filter, and what the smoother carries, after the row `u`."""
    counts = [None if x is None else len(x) for x in (model.blocks, before.blocks and before.blocks.ess)]
    if counts[0] != counts[1]:
        now, then = (f"{count} blocks" if count else "no blocks" for count in counts)
        raise ValueError(f"The model has {now}, but the state was started with {then}. Give it the same ones.")
    latest = latest_row(model, u)
    traced = trace_model(model, latest, options.settings.uses_densities, before.particles, takes_blocks=True)
    settings = options.settings.traced(before.weights.size, before.weights.log.dtype)
    state, ancestors = _next_step(settings, traced, look_ahead(model, before, u), latest)
    if options.smoother is not None:
        stream = Stream(options.smoother_secret, state.stream.step)
        carried = options.smoother.update(stream, unadapted(model), carried, before, state, ancestors, u)
    return state, carried


@compiled_afresh
def _step(old: OnlineState, model: FeynmanKac, u: Row) -> OnlineState:
    return _report(*_advance(old._options, model, old._filter, old._carried, u), old._options, model, u)


# If the user's functions give programs seen before, the step around them is not traced again.
_next_step = jax.jit(next_step)


@compiled_afresh
def _run(first: OnlineState, model: FeynmanKac, data: Row) -> tuple[OnlineState, Trace]:
    def advance(carry: tuple[State, PyTree], u: Row) -> tuple[tuple[State, PyTree], Trace]:
        carry = _advance(first._options, model, *carry, u)
        return carry, trace(_report(*carry, first._options, model, u))

    trace = lambda state: Trace(state.log_z, state.ess, state.means, state.smoothed)
    last, later = over_rows(advance, (first._filter, first._carried), row(data, slice(1, None)), in_segments=True)
    return _report(*last, first._options, model, row(data, -1)), prepend(trace(first), later)


def _report(state: State, carried: PyTree, options: _Options, model: FeynmanKac, u: Row) -> OnlineState:
    (log_z, log_weights, ess), keep_means, smoother = _estimates(state), options.keep_means, options.smoother
    of_state = lambda x: statistic_at(keep_means, x, u)
    means = (
        None if keep_means is None else weighted_mean(log_weights, map_living(of_state, log_weights, state.particles))
    )
    smoothed = None if smoother is None else smoother.estimate(carried, state)
    means, smoothed = state.unless_failed((means, smoothed))
    time = model.clock and packed(split(u)[1].time)
    public = log_z, state.particles, log_weights, state.failed_at, ess, means, smoothed
    y_prev = model.observation and y_prev_after(u, model.observation.names.y)
    return OnlineState(*public, state, carried, None, time, None, y_prev)


@jax.jit
def _estimates(state: State) -> tuple[Array, Array, Array]:
    return state.log_z, state.log_weights, state.ess
