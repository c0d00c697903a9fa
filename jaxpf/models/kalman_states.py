"""The part of a model that is linear and Gaussian given the rest, and particles that carry a Kalman filter of it.

Here are its coefficients, checked and in full shape, and the way back from such particles to draws of that part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine import prepend
from jaxpf.model import CollapsedPart, FeynmanKac, row, split, without_inputs
from jaxpf.models.gaussian import semidefinite_root, times
from jaxpf.models.linear import checked_root, finite
from jaxpf.models.observations import Names
from jaxpf.models.square_root import Link, Normal, Update, earlier_error, predict, update
from jaxpf.protocols import Coefficient, Initial, Numbers, Particle, PyTree, Row, Transition
from jaxpf.randomness.noise import noise_dtype
from jaxpf.runtime.conversion import as_real_array
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import frozen_pytree


@frozen_pytree
class LinearPart:
    """Each coefficient by name: an array, or a function `(s, u)`. A fixed covariance is held as a root."""

    given: dict[str, Numbers | Coefficient]

    @classmethod
    def checked(cls, names: Names, **given: PyTree) -> "LinearPart":
        def held(name: str, value: Numbers | Coefficient) -> PyTree:
            if callable(value):
                return names.give_to(value)
            value = finite(value, name)
            if not name.endswith("covariance"):
                return value
            if value.size > 1 and value.shape != (len(value),) * 2:
                raise ValueError(
                    f"{name} has shape {value.shape}; it must be a number or a square matrix. {_BY_REGIME}"
                )
            return checked_root(value, name, len(jnp.atleast_1d(value)))

        return cls({name: held(name, value) for name, value in given.items()})

    def start(self, s: Particle, u: Row) -> Normal:
        """Its mean has the shape that the user gave it."""
        mean = self._value("initial_mean", s, u)
        if mean.ndim > 1 or not mean.size:
            raise ValueError(f"initial_mean has shape {mean.shape}; it must be a number or a vector.")
        return Normal(mean, self._root("initial_covariance", s, u, jnp.ones(mean.size, bool)))

    def move(self, s: Particle, u: Row, size: int) -> Link:
        return self._link("transition", s, u, jnp.ones(size, bool), size)

    def sight(self, s: Particle, u: Row, size: int, seen: Array) -> Link:
        """The coefficients of a component that was not `seen` may be NaN, and are left out."""
        return self._link("observation", s, u, seen, size)

    def _link(self, kind: str, s: Particle, u: Row, used: Array, size: int) -> Link:
        matrix = self._shaped(f"{kind}_matrix", s, u, (used.size, size))
        offset = self._shaped(f"{kind}_offset", s, u, used.shape)
        root = self._root(f"{kind}_covariance", s, u, used)
        with own_modes():
            return Link(jnp.where(used[:, None], matrix, 0), jnp.where(used, offset, 0), root)

    def _root(self, name: str, s: Particle, u: Row, used: Array) -> Array:
        """NaN if a function returns what is no covariance."""
        value = self._shaped(name, s, u, 2 * used.shape)
        if not callable(self.given[name]):
            return value
        with own_modes():
            value = jnp.where(used & used[:, None], value, 0)
            if value.size == 1:
                return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
            is_lopsided = (value - value.T) ** 2 > 1e-10 * jnp.outer(value.diagonal(), value.diagonal())
            return jnp.where(is_lopsided.any(), jnp.nan, semidefinite_root(value))

    def _shaped(self, name: str, s: Particle, u: Row, shape: tuple[int, ...]) -> Array:
        value = self._value(name, s, u)
        if len(shape) == 1 and not value.ndim:
            return jnp.broadcast_to(value, shape)
        is_column = shape[1:] == (1,) and value.shape == shape[:1]
        if (1,) * (len(shape) - value.ndim) + value.shape != shape and not is_column:
            verb, advice = ("returned", "") if callable(self.given[name]) else ("has", f" {_BY_REGIME}")
            raise ValueError(
                f"{name} {verb} shape {value.shape}; to match y and initial_mean it must be {shape}.{advice}"
            )
        return value.reshape(shape)

    def _value(self, name: str, s: Particle, u: Row) -> Array:
        value = self.given[name]
        value = value(s, u) if callable(value) else value
        with own_modes():
            return as_real_array(value)


_BY_REGIME = "For a value that depends on the regime, pass a function such as lambda s, u: values[s]."


class KalmanState(NamedTuple):
    """A particle of a `rao_blackwellised` model.

    Attributes:
        sampled: The sampled part.
        mean: The mean of the linear part, given this particle's path of the sampled part and the rows so far.
        root: A square root of its `covariance`: a matrix, or a number if the mean is one.
        log_predictive: The log density of the latest row, given that path and the earlier rows.
    """

    sampled: Particle
    mean: Array
    root: Array
    log_predictive: Array

    @property
    def covariance(self) -> Array:
        """The covariance that goes with `mean`, for one particle or many."""
        is_number = jnp.ndim(self.root) == jnp.ndim(self.mean)
        return self.root**2 if is_number else times(self.root, jnp.swapaxes(self.root, -1, -2))


class JointState(NamedTuple):
    """A draw of both parts of a `rao_blackwellised` model's state: the `sampled` and the `linear`."""

    sampled: Particle
    linear: Array


@frozen_pytree
class KalmanLaw(CollapsedPart):
    """The collapsed part of a Rao–Blackwellised model, whose `observation` is drawn from a `JointState`."""

    linear: LinearPart
    initial: Initial
    transition: Transition
    """These two are the sampled part's."""

    def first(self, sampled: Particle, data: Row) -> KalmanState:
        y, u = split(data)
        start = self.linear.start(sampled, u)
        return _as_state(sampled, self._update(Normal(start.mean.ravel(), start.root), sampled, y, u), start.mean.shape)

    def later(self, x_prev: KalmanState, sampled: Particle, data: Row) -> KalmanState:
        return _as_state(sampled, self._step(x_prev, sampled, data), x_prev.mean.shape)

    def replay(self, sampled: Particle, data: Row) -> KalmanState:
        first = self.first(*row((sampled, data), 0))
        step = lambda x, given: 2 * (self.later(x, *given),)
        if len(split(data)[0]) > 1:  # A move may widen the types.
            like = jax.eval_shape(self.later, first, *row((sampled, data), 1))
            first = jax.tree.map(lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype), first, like)
        return prepend(first, lax.scan(step, first, row((sampled, data), slice(1, None)))[1])

    def complete(self, key: Array, sampled: Particle, data: Row) -> JointState:
        path, keys = self.replay(sampled, data), jax.random.split(key, len(split(data)[0]))

        def back(error: Array, given: tuple[PyTree, ...]) -> tuple[Array, Array]:
            error = earlier_error(given[0], self._step(*given[1:]), error)
            return error, error

        last = jax.random.normal(keys[0], (path.mean[0].size,), path.mean.dtype)
        rows = keys[1:], row(path, slice(-1)), *row((path.sampled, data), slice(1, None))
        errors = jnp.vstack([lax.scan(back, last, rows, reverse=True)[1], last])
        return jax.vmap(_at_error)(path, errors)

    def _step(self, x_prev: KalmanState, sampled: Particle, data: Row) -> Update:
        (y, u), size = split(data), x_prev.mean.size
        move = self.linear.move(sampled, u, size)
        with own_modes():
            predicted = predict(Normal(x_prev.mean.ravel(), x_prev.root.reshape(size, size)), move)
        return self._update(predicted, sampled, y, u)

    def _update(self, predicted: Normal, sampled: Particle, y: Array, u: Row) -> Update:
        sight = self.linear.sight(sampled, u, predicted.mean.size, ~jnp.isnan(y.ravel()))
        with own_modes():
            return update(predicted, sight, y.ravel())


def joint(model: FeynmanKac) -> FeynmanKac:
    """A collapsed model with its linear part drawn too, to run forwards with no weights."""
    plain = without_inputs(model)
    functions = Partial(_joint_initial, plain), Partial(_joint_move, plain), model.log_potential
    return FeynmanKac(*functions, model.inputs, observation=model.observation)


@own_modes()
def draw_joint(key: Array, particles: KalmanState) -> JointState:
    """One draw of the linear part from each particle's law."""
    errors = jax.random.normal(key, particles.mean.shape, particles.mean.dtype)
    return jax.vmap(_at_error)(particles, errors.reshape(len(errors), -1))


def _as_state(sampled: Particle, step: Update, shape: tuple[int, ...]) -> KalmanState:
    mean, root = step.filtered
    return KalmanState(sampled, mean.reshape(shape), root.reshape(2 * shape), step.log_density)


def _at_error(x: KalmanState, error: Array) -> JointState:
    return JointState(x.sampled, x.mean + times(x.root.reshape(2 * error.shape), error).reshape(x.mean.shape))


def _joint_initial(model: Any, key: Array, data: Row) -> JointState:
    own_key, linear_key = jax.random.split(key)
    sampled = model.initial(own_key, data).sampled
    mean, root = model.collapsed.linear.start(sampled, split(data)[1])
    with own_modes():
        return JointState(sampled, mean + times(root, jax.random.normal(linear_key, (mean.size,))).reshape(mean.shape))


def _joint_move(model: Any, key: Array, x: JointState, data: Row) -> JointState:
    """The model's own transition moves the sampled part. The Kalman step that comes with it is never computed."""
    noise, linear_key = jax.random.split(key)
    if model.noise_shape is not None:
        noise = jax.random.normal(noise, model.noise_shape, noise_dtype(x))
    known = KalmanState(*x, jnp.zeros(2 * x.linear.shape, x.linear.dtype), jnp.zeros((), x.linear.dtype))
    sampled = model.transition(noise, known, data).sampled
    move = model.collapsed.linear.move(sampled, split(data)[1], x.linear.size)
    with own_modes():
        return JointState(sampled, move.draw(linear_key, x.linear.ravel()).reshape(x.linear.shape))
