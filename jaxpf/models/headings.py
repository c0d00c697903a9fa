"""The rows of a diffusion whose proposal steers every step towards the next reading.

Each row is told that reading and the time left. On the way, the weights only undo the steering, and favour just the
particles that will miss. So resampling waits until the reading has been taken in.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.model import FeynmanKac, Guide, data_of
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.protocols import Function, Numbers, PyTree, Row
from jaxpf.runtime.trees import array_module

Data = tuple[Numbers, MeshPoint]
"""A row of an `sde` model's inputs, or all of them."""


def heading_for_readings(model: FeynmanKac, guide: Guide) -> FeynmanKac:
    """An `sde` model with such rows, and with `guide` for its proposal."""
    y, points = data_of(model.inputs)
    guide = guide._replace(is_under_way=jax.tree_util.Partial(_is_under_way))
    return dataclasses.replace(model, inputs=(y, _headed(y, points)), proposal=guide, may_resample=_follows_reading)


def with_headings_of(model: FeynmanKac, points: Row, y: Numbers = None) -> Row:
    """A clock's new `points` in the form of the model's own. They end in the reading `y`, if there is one."""
    seen, own = data_of(model.inputs)
    if getattr(own, "reading", None) is None:
        return points
    count, y = len(points.time), np.full(seen.shape[1:], np.nan) if y is None else y
    reading, time_left = array_module(y).broadcast_to(y, (count, *y.shape)), points.step_before[::-1].cumsum()[::-1]
    return points._replace(reading=reading, time_left=time_left, follows_reading=np.arange(count) == 0)


def next_reading(data: Data) -> tuple[Array, Array]:
    """The reading that a step heads for, and the time that is left at the step's end."""
    y, point = data
    is_due = ~jnp.isnan(y).all()
    return jnp.where(is_due, y, point.reading), jnp.where(
        is_due, 0, jnp.maximum(point.time_left - point.step_before, 0)
    )


def on_next_reading(fn: Function, *arguments: PyTree) -> PyTree:
    """Calls a function whose last argument is a row, with the next reading in the place of the row's own y."""
    return fn(*arguments[:-1], (next_reading(arguments[-1])[0], arguments[-1][1]))


@jax.jit
def _headed(y: Array, points: MeshPoint) -> MeshPoint:
    def back(later: tuple[Array, Array], at: tuple[Array, Array, Array]) -> tuple[PyTree, PyTree]:
        own, is_seen, step = at
        return ((jnp.where(is_seen, own, later[0]), step + jnp.where(is_seen, 0, later[1])),) * 2

    is_seen, steps = ~jnp.isnan(y).reshape(len(y), -1).all(axis=1), points.step_before
    none = jnp.full_like(y[0], jnp.nan), jnp.zeros_like(steps[0])
    # No step leads to the first row, so it heads for nothing but its own y.
    reading, time_left = lax.scan(back, none, (y, is_seen.at[0].set(True), steps), reverse=True)[1]
    return points._replace(reading=reading, time_left=time_left, follows_reading=jnp.roll(is_seen, 1))


def _follows_reading(data: Data) -> Array:
    return data[1].follows_reading


def _is_under_way(data: Data) -> Array:
    return jnp.isnan(data[0]).all() & ~jnp.isnan(data[1].reading).all()
