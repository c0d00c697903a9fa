"""A model in continuous time with each of its steps cut into equal parts, at two levels that share their noise.

A coarse step's normals are the sum of those of its two fine steps, over √2. They are standard normal whatever the model
does with them, so each level alone has its own law. The number of parts is data, so one program serves all the levels.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine.tracing import TracedModel, cast_like, trace_model
from jaxpf.model import FeynmanKac, check_model, data_of, warn_of_unused_proposal
from jaxpf.models.clock import Interval, ProcessClock
from jaxpf.models.observations import Feedback
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.models.processes import Process
from jaxpf.protocols import Noise, Numbers, Particle, Particles, PyTree, Row, SubStep
from jaxpf.randomness.noise import OpenDraws, Purpose, Stream, draw_noise, noise_dtype
from jaxpf.runtime.trees import frozen_pytree, select, static


@frozen_pytree
class MeshLevels:
    """For a model with a row for each point of a mesh. Each part of a step is a step of the filter."""

    model: FeynmanKac
    parts: Numbers = 1
    """How many the coarse level cuts each step into."""
    fine_steps: ClassVar[int] = 2
    """The fine filter's steps for each of the coarse one's."""

    @property
    def coarse_steps(self) -> Numbers:
        """The coarse filter's steps for each row of the model."""
        return self.parts

    @property
    def longest_step(self) -> Array:
        return _point_of(data_of(self.model.inputs)).step_before[1:].max()

    def traced(self, level: int, u: Row) -> TracedModel:
        """The functions of the coarse level, 0, or of the fine one, 1."""
        traced = trace_model(self.model, u)
        if self.model.noise_shape is not None:
            return traced
        warn_of_unused_proposal(self.model, "Without noise_shape, multilevel")
        return dataclasses.replace(traced, transition=Partial(_on_keys, traced.transition), weighed=None)

    def noise(self, stream: Stream, particles: Particles) -> tuple[Noise, Noise]:
        """That of a coarse step, and a row of it for each of the fine ones."""
        fine = draw_noise(self.model.noise_shape, stream, particles, Purpose.MOVE_AHEAD, (2,))
        if self.model.noise_shape is None:
            return fine.T, fine[..., None]
        return (fine[0] + fine[1]) / math.sqrt(2), fine

    def part(self, data: Row, level: int, number: Numbers) -> Row:
        """The row for this part of a step, counted from 0. What happens at the step's end does so in its last part."""
        point, count = _point_of(data), self.parts << level
        step, is_last = point.step_before / count, number == count - 1
        time = lambda number: point.previous_time + number * step
        own = MeshPoint(
            time=jnp.where(is_last, point.time, time(number + 1)),
            previous_time=time(number),
            step_before=step,
            step_after=jnp.where(is_last, point.step_after / count, step),
            num_events=None if point.num_events is None else point.num_events * is_last,
        )
        if point.reading is not None:
            left, follows = point.time_left - number * step, point.follows_reading & (number == 0)
            own = own._replace(reading=point.reading, time_left=left, follows_reading=follows)
        return own if point is data else (jnp.where(is_last, data[0], jnp.nan), own)

    def first_row(self, data: Row, level: int) -> Row:
        """No step leads to it."""
        own = _point_of(data)._replace(step_after=_point_of(data).step_after / (self.parts << level))
        return own if isinstance(data, MeshPoint) else (data[0], own)


@frozen_pytree
class ProcessLevels:
    """For a `markov_process`, with the methods of `MeshLevels`. Its rows stay as they are, and its sub-step is cut."""

    model: FeynmanKac
    parts: Numbers = 1
    fine_steps: ClassVar[int] = 1
    coarse_steps: ClassVar[int] = 1

    @property
    def longest_step(self) -> Array:
        intervals = data_of(self.model.inputs)[1]
        return jnp.where(intervals.num_steps > 0, intervals.dt, 0).max()

    def traced(self, level: int, u: Row) -> TracedModel:
        def cut(node: PyTree) -> PyTree:
            if not _is_process(node):
                return node
            step = InParts(node.step, self.parts << level, self.model.clock, node.noise_shape, 2 - level)
            return dataclasses.replace(node, step=step, noise_shape=None)

        initial, transition = jax.tree.map(cut, (self.model.initial, self.model.transition), is_leaf=_is_process)
        return trace_model(dataclasses.replace(self.model, initial=initial, transition=transition, noise_shape=None), u)

    def noise(self, stream: Stream, particles: Particles) -> tuple[Noise, Noise]:
        keys = draw_noise(None, stream, particles, Purpose.MOVE_AHEAD)
        return keys, keys[None]

    def part(self, data: Row, level: int, number: Numbers) -> Row:
        return data

    def first_row(self, data: Row, level: int) -> Row:
        return data


Levels = MeshLevels | ProcessLevels


def levels_of(model: FeynmanKac) -> Levels:
    """The model's own steps, and their halves. A twist or a look-ahead is left out."""
    check_model(model)
    model = dataclasses.replace(model, look_ahead=None, steering=None)
    rows = _point_of(data_of(model.inputs))
    if isinstance(rows, MeshPoint):
        return MeshLevels(model)
    holds_process = lambda fn: any(map(_is_process, jax.tree.leaves(fn, is_leaf=_is_process)))
    if isinstance(rows, Interval) and holds_process(model.initial) and holds_process(model.transition):
        return ProcessLevels(model)
    raise TypeError(
        "This model has no time step that can be cut. Build it with sde, bridge, path_integral, ou_box, cox or "
        "markov_process, and leave a process's initial and transition as they are."
    )


@frozen_pytree
class InParts:
    """A process's sub-step, taken in `count` parts, each on the noise of `span` of the fine level's."""

    step: SubStep
    count: Array
    clock: ProcessClock
    noise_shape: tuple[int, ...] | None = static()
    span: int = static()

    def __call__(self, key: Array, x: Particle, u: Row, t: Array, dt: Array) -> Particle:
        length = dt / self.count

        def part(number: Array, x: Particle) -> Particle:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(key, self.span * number + jnp.arange(self.span))
            time = t + number * length
            given = select(number == 0, u, self._read_at(time, length, u))
            return cast_like(
                _moved(lambda noise: self.step(noise, x, given, time, length), self.noise_shape, x, keys), x
            )

        return lax.fori_loop(0, self.count, part, x)

    def _read_at(self, time: Array, length: Array, u: Row) -> Row:
        if (table := self.clock.covariates) is None:
            return u
        values, _ = table.at(time, length, 0 if self.clock.rounding is None else self.clock.rounding.sum())
        return cast_like(u._replace(covariates=values) if isinstance(u, Feedback) else values, u)


def _on_keys(transition: Callable[..., Particle], keys: Array, x: Particle, u: Row) -> Particle:
    return _moved(lambda key: transition(key, x, u), None, x, keys)


def _moved(move: Callable[[Noise], Particle], shape: tuple[int, ...] | None, x: Particle, keys: Array) -> Particle:
    """`move` on the pooled normals of these keys. If it takes a key, they stand in for the draws that can be found."""

    def pooled(shape: tuple[int, ...]) -> Noise:
        return sum(jax.random.normal(key, shape, noise_dtype(x)) for key in keys) / math.sqrt(len(keys))

    if shape is not None:
        return move(pooled(shape))
    keys, others = jax.vmap(jax.random.split, out_axes=1)(keys)
    draws = OpenDraws(move)
    return draws(others[0], pooled((draws.size,)))


def _point_of(data: Row) -> PyTree:
    return data[-1] if type(data) is tuple else data


def _is_process(node: object) -> bool:
    return isinstance(node, Process)
