"""Running a model forwards with no weights: simulated data, and forecasts."""

import dataclasses
import math
import numbers
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine import prepend
from jaxpf.engine.population import draw_initial, move
from jaxpf.engine.tracing import cast_like, trace_dynamics, trace_move
from jaxpf.filter import FilterResult, particle_filter
from jaxpf.model import (
    FeynmanKac,
    Model,
    ObservationModel,
    Panel,
    check_model,
    observed_rows,
    row,
    split,
    unadapted,
    unfinished_rows,
    untwisted,
)
from jaxpf.models.arrivals import in_order, is_timed, like_rows
from jaxpf.models.clock import Clock, Interval, ProcessClock
from jaxpf.models.feedback import with_feedback, without_feedback, y_prev_after, y_prev_of
from jaxpf.models.headings import with_headings_of
from jaxpf.models.kalman_states import draw_joint, joint
from jaxpf.models.state_spaces import observation_of
from jaxpf.models.times import unpacked
from jaxpf.panels import each_series, keys_for
from jaxpf.protocols import Noise, Numbers, Particle, Particles, Path, PyTree, Row, Table
from jaxpf.randomness.noise import Purpose, Stream, draw_noise
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_forecast
from jaxpf.runtime.internal import as_data
from jaxpf.runtime.trees import is_traced, one_row, repeated, select


class Simulation(NamedTuple):
    """The hidden `states` and the `observations` of them, each with time in front."""

    states: Path
    observations: Row


class Forecast(NamedTuple):
    """Weighted draws of the future.

    Attributes:
        particles: The states, with axes (step, particle) in front. Step 0 is one step ahead. For a model with times,
            there is one for each of the times asked for. A Rao–Blackwellised model's are of `JointState`.
        log_weights: The particles' normalised log weights, which hold for every step.
        observations: A draw of y for each state, or None if the model has no `observation`.
    """

    particles: Particles
    log_weights: Array
    observations: Row

    def check(self) -> None:
        """Raises if the filter had failed, and warns if a state that has weight has become NaN."""
        check_forecast(self.particles, self.log_weights)


def simulate(key: Array, model: Model) -> Simulation:
    """New states and data from a state-space model, one row for each of its steps.

    The model's covariates are used and the values of its y are not, so build it on `np.zeros(T)` if you have none.
    One that reads its last observation is not fed the entries that its y lacks. A panel gives a row for each series
    in front, all as long as the longest.
    """
    if isinstance(model, Panel):
        return each_series(lambda series, key: simulate(key, series), model, keys_for(model, check_key(key)))
    if observation_of(model, "simulate").draw is None:
        raise ValueError("simulate needs the model's observation, a function that draws y. Pass it when you build it.")
    return _simulate(check_key(key), unadapted(model))


def forecast(key: Array, state: Any, model: FeynmanKac, future: Table) -> Forecast:
    """Moves a filter's last particles on by the model's own transition, never a proposal, with no new weights.

    Args:
        key: A PRNG key.
        state: An `OnlineState` or a `FilterResult`.
        model: The model. A panel's series is forecast from its last observation, if `state` is a `FilterResult`.
        future: The coming rows of a state-space model's covariates, or the number of steps if it has none. For an
            `sde` or a `markov_process`, the times to forecast. For any other model, the coming rows of its inputs.
    """
    check_model(model)
    if jnp.ndim(getattr(state, "log_weights", 0)) != 1:
        raise TypeError("state must be the OnlineState or FilterResult of one run. Use vmap for several.")
    particles, log_weights = state.particles, state.log_weights
    if isinstance(state, FilterResult):
        particles, log_weights = before_padding(check_key(key), model, particles, log_weights)
    model, steps = unadapted(model), None
    if model.clock is not None and not is_timed(future):
        if isinstance(future, numbers.Integral):
            raise TypeError(
                f"This model is forecast to times, not for a number of steps. For the time {future}, pass [{future}]."
            )
        future, steps = clock_at(state, model).steps_to(time_of(state, model), future, "future")
        future = with_headings_of(model, future)
    y_prev = _y_prev_at(state, model)
    model = dataclasses.replace(model, inputs=_future_inputs(model, future))
    inputs = with_feedback(model.inputs, repeated(y_prev, check_model(model)))
    particles, observations = _forecast(check_key(key), dataclasses.replace(model, inputs=inputs), particles, steps)
    return Forecast(particles, log_weights, observations)


def last_before_padding(model: FeynmanKac) -> Array | None:
    """The last row of a panel's series that has an observation. None if it is known that no padding follows.

    A model with a clock is forecast to given times, so its padding does not matter.
    """
    if model.observation is None or not model.observation.is_padded or model.clock is not None:
        return None
    last = jnp.where(observed_rows(model), jnp.arange(model.num_steps), 0).max()
    return last if is_traced(last) or last < model.num_steps - 1 else None


def before_padding(key: Array, model: FeynmanKac, particles: Particles, log_weights: Array) -> tuple[Particles, Array]:
    """A filter's last particles and log weights. One that has gone on through padding is run again, up to that."""
    if (last := last_before_padding(model)) is None:
        return particles, log_weights
    history = particle_filter(
        jax.random.fold_in(key, 2**31 - 1), untwisted(model), log_weights.size, keep_history=True
    ).history
    assert history is not None
    return row((history.particles, history.log_weights), last)


def clock_at(state: Any, model: FeynmanKac) -> Clock | ProcessClock:
    """The model's clock, knowing what an online state has seen reported."""
    reported = getattr(state, "_reported", None)
    return model.clock if reported is None else dataclasses.replace(model.clock, reported=reported)


def time_of(state: Any, model: FeynmanKac) -> float:
    """The time that a filter has reached: an online state's own, or else the model's last."""
    clock, time = model.clock, getattr(state, "_time", None)
    if clock is not None and time is None and hasattr(state, "_time"):
        raise ValueError("This state does not know its time. Start it again with jaxpf.online.init or run.")
    return math.nan if clock is None else unpacked(clock.end if time is None else time)


def _y_prev_at(state: Any, model: FeynmanKac) -> Row:
    """What a model with feedback has last seen: by an online state's own rows, or else by the model's."""
    if model.observation is None or y_prev_of(model.inputs) is None:
        return None
    if model.observation.draw is None:
        raise ValueError("This model reads its last observation, so a forecast needs observation, which draws y.")
    if getattr(model.clock, "streams", None) is not None:
        warnings.warn(
            "A forecast reports every column of y at each of its times, and this model feeds those reports back. A "
            "weekly count is thus read as daily in a daily forecast. To keep the pattern of reports, use simulate.",
            RuntimeWarning,
            stacklevel=3,
        )
    own = getattr(state, "_y_prev", None)
    return y_prev_after(row(model.inputs, -1), model.observation.names.y) if own is None else own


def _future_inputs(model: FeynmanKac, future: Table) -> Row:
    if model.observation is None:
        return like_rows(model.inputs, future, "future", 1)
    y, covariates = split(without_feedback(model.inputs))
    unseen = lambda num_steps: jnp.zeros((num_steps, *y.shape[1:]), y.dtype)
    if covariates is None:
        return unseen(check_count(future, "future"))
    future = in_order(model.observation.names.covariates, future, "future", 1)
    covariates = like_rows(covariates, future, "future, which holds the coming covariates,", 1)
    return unseen(len(jax.tree.leaves(covariates)[0])), covariates


@compiled_afresh
def _forecast(key: Array, model: FeynmanKac, particles: Particles, steps: Numbers) -> tuple[Particles, Row]:
    if model.collapsed is not None:
        key, linear_key = jax.random.split(key)
        model, particles = joint(model), draw_joint(linear_key, particles)
    move_key, observation_key = jax.random.split(key)
    transition = trace_move(model.transition, model.noise_shape, one_row(particles), one_row(model.inputs))
    model, kept = dataclasses.replace(model, transition=transition), slice(None) if steps is None else steps
    if y_prev_of(model.inputs) is not None:
        is_seen = jnp.zeros(split(model.inputs)[0].shape, bool).at[kept].set(True)
        if isinstance(rows := split(model.inputs)[1], Interval):
            # The filter's own time has had its report.
            is_seen = is_seen.at[0].set(is_seen[0] & (rows.num_steps[0] > 0))
        return row(_feed_back(key, model, particles, is_seen, moves_first=True), kept)
    states = _propagate(move_key, model, particles)
    states, data = row((states, model.inputs), kept)
    return states, _observe(observation_key, model.observation, data, states)


@compiled_afresh
def _simulate(key: Array, model: FeynmanKac) -> Simulation:
    if model.collapsed is not None:
        model = joint(model)
    start_key, move_key, observation_key = jax.random.split(key, 3)
    first_row = row(model.inputs, 0)
    initial, transition, _ = trace_dynamics(model, first_row)
    first = draw_initial(initial, Stream.start(start_key), 1, first_row)
    if y_prev_of(model.inputs) is not None:
        # What the data lack is not fed back, as in the likelihood. After their end, as in padding, everything is.
        y, is_past_end = split(model.inputs)[0], ~unfinished_rows(model)
        is_seen = ~jnp.isnan(y) | is_past_end.reshape(-1, *[1] * (y.ndim - 1))
        drawn = _feed_back(move_key, dataclasses.replace(model, transition=transition), first, is_seen, False)
        return Simulation(*row(drawn, (slice(None), 0)))
    later = dataclasses.replace(model, transition=transition, inputs=row(model.inputs, slice(1, None)))
    states = prepend(first, _propagate(move_key, later, first))
    observations = _observe(observation_key, model.observation, model.inputs, states)
    return Simulation(*row((states, observations), (slice(None), 0)))


def _propagate(key: Array, model: FeynmanKac, particles: Particles) -> Particles:
    """The particles after a move by each row of the model's inputs, with axes (step, particle) in front."""

    def step(carry: tuple[Stream, Particles], u: Row) -> tuple[tuple[Stream, Particles], Particles]:
        stream, particles = carry
        particles = move(model, draw_noise(model.noise_shape, stream, particles), particles, u)
        return (stream.advance(), particles), particles

    return lax.scan(step, (Stream.start(key), particles), model.inputs)[1]


def _feed_back(
    key: Array, model: FeynmanKac, particles: Particles, is_seen: Array, moves_first: bool
) -> tuple[Particles, Row]:
    """`_propagate` and `_observe` together. A particle's later rows read its own draws of the y that `is_seen`."""
    size, columns = len(jax.tree.leaves(particles)[0]), (law := observation_of(model, "Feedback")).names.y

    def one(noise: Noise, key: Array, x: Particle, y_prev: Row, at: tuple[Row, Array, Array]) -> tuple[PyTree, ...]:
        u, is_seen, moves = with_feedback(at[0], y_prev), *at[1:]
        x = select(moves, cast_like(model.transition(noise, x, u), x), x)
        drawn = row(_observe(key, law, repeated(u, 1), repeated(repeated(x, 1), 1)), (0, 0))
        seen = jnp.where(is_seen, in_order(columns, drawn, "The result of observation"), jnp.nan)
        return x, y_prev_after((seen, u[1]), columns), drawn

    def step(carry: tuple[Stream, Particles, Row], at: tuple[Row, Array, Array]) -> tuple[PyTree, PyTree]:
        stream, particles, y_prev = carry
        randomness = draw_noise(model.noise_shape, stream, particles), stream.keys(Purpose.EVENTS, size)
        particles, y_prev, drawn = jax.vmap(one, (0, 0, 0, 0, None))(*randomness, particles, y_prev, at)
        return (stream.advance(), particles, y_prev), (particles, drawn)

    start = Stream.start(key), particles, repeated(row(y_prev_of(model.inputs), 0), size)
    return lax.scan(step, start, (model.inputs, is_seen, (jnp.arange(len(is_seen)) > 0) | moves_first))[1]


def _observe(key: Array, law: ObservationModel | None, data: Row, states: Particles) -> Row:
    """An observation of each state, for axes (step, particle); None if the model cannot draw them."""
    if law is None or law.draw is None:
        return None
    y, covariates = split(data)
    keys = jax.random.split(key, jax.tree.leaves(states)[0].shape[:2])
    draw = as_data(law.draw, one_row(one_row(keys)), one_row(one_row(states)), one_row(covariates))
    drawn = jax.vmap(jax.vmap(draw, (0, 0, None)))(keys, states, covariates)
    flat = in_order(law.names.y, drawn, "The result of observation", 2)
    if jnp.shape(flat)[2:] != y.shape[1:]:
        raise ValueError(
            f"observation returned shape {jnp.shape(flat)[2:]}; like a row of y, it must be {y.shape[1:]}."
        )
    return drawn
