"""Every parameter particle's filter, over some of the rows. The bounds are data, so there is one program for each N.

The filters are jobs for `map_on_devices`. On a CPU they run one after another, and each skips its own resamplings.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine import Settings, State, TracedModel, first_step, next_step, over_rows, trace_model
from jaxpf.engine.quasi import first_quasi_step, next_quasi_step, quasi_resampler
from jaxpf.engine.settings import as_threshold
from jaxpf.engine.state import NoiseBuffer
from jaxpf.engine.tracing import cast_like
from jaxpf.inference import eager
from jaxpf.inference.eager import call, quick_jit
from jaxpf.inference.smc2.target import FlatTarget, Rows, padded_data
from jaxpf.model import FeynmanKac, row, untwisted, without_inputs
from jaxpf.models.arrivals import ending_at, latest_row, look_ahead
from jaxpf.protocols import Row
from jaxpf.randomness.noise import Stream
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.internal import limited_jit, result_of
from jaxpf.runtime.trees import type_of
from jaxpf.twisting.fitting import fit_twist, follow_or_drop, plain_twist
from jaxpf.twisting.twisted import Twist, with_twist

# A run reports log Ẑ after each of its last rows, up to this many.
TRAIL = 64
Index = Any
"""An integer on the device or on the host, or its type."""


class Span(NamedTuple):
    """Rows `start` to `stop`, with the random numbers of the run's `draw`-th use of its key. Row 0 starts afresh."""

    draw: Index
    start: Index
    stop: Index
    twist: Twist | None = None
    """One for the rows up to `stop`, which each filter adapts to its own parameters."""


class Run(NamedTuple):
    values: Array
    log_prior: Array
    trail: Array
    """log Ẑ after the rows `stop - TRAIL` to `stop - 1`. It is −inf after any failure, and outside the prior."""
    filter: State
    """Without its random numbers: the copies that resampling makes must each get their own."""
    failures: Array
    """Whether this run died, and whether it or the prior became NaN."""


@dataclasses.dataclass(eq=False)
class Filters:
    """The filters of one call of `smc2`, at one N."""

    key: Array
    target: FlatTarget
    rows: Rows
    is_twisted: bool
    size: int

    def __post_init__(self) -> None:
        """Traces the programs. One that was traced inside a compiled loop could not be used after it."""
        as_threshold(self.target.target.ess_threshold, self.rows.count)
        position, index = type_of(self.rows.position), jax.ShapeDtypeStruct((), np.int32)
        self.held_type, self.twist_type = result_of(eager.traced(self._examples, position))
        span, job = Span(index, index, index), (type_of(self.key), position, self.held_type)
        self.programs = {"plain": eager.prepared(self._job, span, job)}
        if self.is_twisted:
            self.programs["twisted"] = eager.prepared(self._job, span._replace(twist=self.twist_type), job)
            self.programs["fit"] = eager.prepared(self._fit, span, position)

    @property
    def quasi(self) -> bool:
        return self.target.target.quasi

    def run(self, span: Span, positions: Array | np.ndarray, held: State, count: int | None = None) -> Run:
        """For each position, or for the first `count`."""
        jobs = _keys(self.key, span.draw, len(positions)), positions, held
        program = self.programs["plain" if span.twist is None else "twisted"]
        return map_on_devices(Partial(call, program, span), jobs, num_jobs=count)

    def fit_twist(self, span: Span, position: Array) -> Twist:
        return _call_compiled(self.programs["fit"], span, position)

    def _examples(self, position: Array) -> tuple[State, Twist | None]:
        model, data = self._model(position)
        u = latest_row(model, row(data, 0), is_first=True)
        state = _first(*self._traced(model, u), self.key, u, self.size, self.quasi)
        return _held(state), plain_twist(self._so_far(position, jnp.int32(1))) if self.is_twisted else None

    def _fit(self, span: Span, position: Array) -> Twist:
        return fit_twist(jax.random.fold_in(self.key, span.draw), self._so_far(position, span.stop), span.stop)

    def _model(self, position: Array) -> tuple[FeynmanKac, Row]:
        model = untwisted(self.target.model(position))
        return without_inputs(model), padded_data(
            model, self.rows.room
        ) if self.rows.shared is None else self.rows.shared

    def _so_far(self, position: Array, stop: Array) -> FeynmanKac:
        return ending_at(*self._model(position), stop)

    def _traced(self, model: FeynmanKac, u: Row) -> tuple[Settings, TracedModel]:
        target = self.target.target
        resampler = quasi_resampler(model, target.resampler) if self.quasi else target.resampler
        traced = trace_model(model, jax.tree.map(type_of, u), takes_blocks=True)
        settings = Settings.checked(without_inputs(model), resampler, target.ess_threshold)
        return settings.traced(self.size, traced.weight_dtype), traced

    def _job(self, span: Span, job: tuple[Array, Array, State]) -> Run:
        key, position, held = job
        log_prior = self.target.log_prior(position)
        if span.twist is None:
            model, data = self._model(position)
        else:
            model = self._so_far(position, span.stop)
            model = with_twist(model, follow_or_drop(span.twist, model, span.stop))
            data = model.inputs
        first_row = latest_row(model, row(data, 0), is_first=True)
        settings, traced = self._traced(model, first_row)

        def going_on() -> State:
            stream = Stream.start(key)._replace(step=span.start - 1)
            buffer = NoiseBuffer.empty(model.noise_shape, stream, held.particles, held.weights.log.dtype)
            return held._replace(stream=stream, buffer=buffer)

        def step(state: State, index: Array) -> State:
            u = row(data, index)
            return _next(settings, traced, look_ahead(model, state, u), latest_row(model, u), self.quasi)

        afresh = lambda: _first(settings, traced, key, first_row, self.size, self.quasi)
        is_due = jnp.isfinite(log_prior) & ((span.start == 0) | (held.failed_at < 0))
        through = lambda: _through(span, lax.cond(span.start == 0, afresh, going_on), step, self.rows.room)
        state, trail = if_needed(is_due, through, (held, jnp.full(TRAIL, -jnp.inf, float)))
        is_nan = (is_due & jnp.isnan(state.log_z)) | jnp.isnan(log_prior)
        failures = jnp.stack([is_due & (state.log_z == -jnp.inf), is_nan])
        return Run(self.target.values(position), log_prior, trail, cast_like(state, held), failures)


def _through(span: Span, state: State, step: Callable[[State, Array], State], room: int) -> tuple[State, Array]:
    """The filter at `stop`, or where it failed, and its trail."""
    advance = lambda state, index: (after := step(state, index), after.log_z.astype(float))
    span_left, rows = (state.stream.step + 1, span.stop), span.stop - TRAIL + jnp.arange(TRAIL)
    last, log_z = over_rows(advance, state, jnp.arange(room, dtype=jnp.int32), span=span_left, stops_at_failure=True)
    trail = jnp.where(rows < 0, 0, jnp.where(rows <= state.stream.step, state.log_z, log_z[rows])).astype(float)
    return _held(last), jnp.where((rows <= last.stream.step) & (trail < jnp.inf), trail, -jnp.inf)


@jax.jit(static_argnums=(4, 5))
def _first(settings: Settings, model: TracedModel, key: Array, u: Row, size: int, quasi: bool) -> State:
    return (first_quasi_step if quasi else first_step)(settings, model, key, size, u)


@jax.jit(static_argnums=4)
def _next(settings: Settings, model: TracedModel, state: State, u: Row, quasi: bool) -> State:
    return (next_quasi_step if quasi else next_step)(settings, model, state, u)[0]


def _held(state: State) -> State:
    left_out: Any = dict.fromkeys(["stream", "buffer"])
    return state._replace(**left_out)


@functools.partial(quick_jit, static_argnums=2)
def _keys(key: Array, draw: Array, count: int) -> Array:
    return jax.random.split(jax.random.fold_in(key, draw), count)


_call_compiled = limited_jit(call)
