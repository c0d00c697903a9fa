"""Guided bridges, for a diffusion that is read closely (Durham and Gallant, 2002; Golightly and Wilkinson, 2008).

Were the drift b and the diffusion σ to stay as they are now, the next reading y would be normal given the state:

    g(y | x, r) = N(y; F·(x + b·r), r·F·σσᵀ·Fᵀ + R),  with r the time left and R the covariance of the errors.

Each Euler step, from x₋ to x in a time h, is drawn from its law given y. By Bayes' rule the step's own density over
that one is g(y | x₋, r) / g(y | x, r − h), with b and σ those of x₋. It is the step's noise that is conditioned, one
component of y at a time, so σσᵀ is never inverted and R may be zero.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxpf.model import Conditioned, FeynmanKac, Guide, row
from jaxpf.models.diffusions import sde
from jaxpf.models.first_reading import can_be_pinned, first_log_ratio, first_state
from jaxpf.models.gaussian import Whitening, times
from jaxpf.models.headings import Data, heading_for_readings, next_reading
from jaxpf.models.observations import Names, as_observations
from jaxpf.models.readings import NoiseLaw, Readings, log_error
from jaxpf.models.state_spaces import check_functions, observation_of
from jaxpf.protocols import Field, Function, StartInTime, Statistic, Table
from jaxpf.runtime.internal import refuse_derivative
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree, frozen_pytree, is_traced


@own_modes()
def bridge(
    times: ArrayLike,
    y: Table,
    *,
    dt: float,
    initial: StartInTime,
    drift: Field,
    diffusion: Field,
    observation_sd: ArrayLike,
    observation_matrix: ArrayLike | None = None,
    log_initial: Statistic | None = None,
    max_sub_steps: int | None = None,
) -> FeynmanKac:
    """`sde` with normal errors of reading, and a filter that steers every step towards the next reading.

    It has the same steps and the same Z, and stays precise however small the errors are. It resamples only after a
    reading. What the first row reads exactly is taken as given: with `observation_sd=0` and the whole state seen, Z is
    the density of the later rows given the first.

    Args:
        times: As in `sde`.
        y: One row for each time. NaN marks a missing component.
        dt: As in `sde`.
        initial: `key -> x`, the state at `times[0]`: a scalar or a vector. If it is linear in normal draws, the first
            reading steers it too. Any other is drawn blindly, and so should be about as narrow as the errors.
        drift: As in `sde`.
        diffusion: As in `sde`. It may depend on the state. What is read exactly must have noise of its own.
        observation_sd: The standard deviation of the errors, or one for each column of y. 0 is an exact reading.
        observation_matrix: F, with a row for each column of y, which reads F·x. By default y reads the whole state.
        log_initial: `x -> log density`, for score gradients, given whatever the first row reads exactly.
        max_sub_steps: As in `sde`.
    """
    check_functions(initial=initial)
    y, columns = as_observations(y)
    if columns is not None and len(columns.names) > 1 and not columns.is_ordered:
        raise ValueError(
            "JAX sorts the entries of a dict that it traces. Stack y's columns in the order that is meant."
        )
    state = jax.eval_shape(lambda: initial(jax.random.key(0)))
    readings = Readings.checked(observation_sd, observation_matrix, state, y.shape[1:])
    law = {"log_observation": Partial(Readings.log_density, readings), "observation": Partial(Readings.draw, readings)}
    chain = {"initial": initial, "drift": drift, "diffusion": diffusion, "log_initial": log_initial}
    model = sde(times, y, dt=dt, max_sub_steps=max_sub_steps, **chain | law)  # type: ignore[arg-type]
    if readings.are_some_exact:
        _check_exact(model, readings, diffusion)
        pinned = model.log_transition and Partial(_unless_pins_move, readings, model.log_transition)
        model = dataclasses.replace(model, log_transition=pinned)

    steps = Bridge(as_pytree(drift), as_pytree(diffusion), readings)
    first = Conditioned(model.initial, Partial(first_state, readings), Partial(first_log_ratio, readings))
    later = Conditioned(model.transition, Partial(Bridge.draw, steps), Partial(Bridge.log_ratio, steps))
    named = dataclasses.replace(observation_of(model, "bridge"), names=Names(columns))
    return heading_for_readings(dataclasses.replace(model, observation=named), Guide(first, later, None))


@frozen_pytree
class Bridge:
    """The Euler steps, given the next reading."""

    drift: Field
    diffusion: Field
    readings: Readings

    def draw(self, euler: Function, noise: Array, x: Array, data: Data) -> Array:
        steered = self._look_ahead(x, data)[0].draw(noise).reshape(noise.shape)
        return self.readings.pinned(euler(steered, x, data), data[0])

    def log_ratio(self, euler: Function, x_prev: Array, x: Array, data: Data) -> Array:
        noise, log_ahead = self._look_ahead(x_prev, data)
        return noise.log_density - log_ahead(x)

    def _look_ahead(self, x: Array, data: Data) -> tuple[NoiseLaw, Callable[[Array], Array]]:
        """The law of the noise of a step from x, with log g(y | x, r); and log g(y | ·, r − h), up to the same term."""
        (y, rest), point, readings = next_reading(data), data[1], self.readings
        rate = readings.of(jnp.broadcast_to(self.drift(x, point.previous_time), x.shape))
        loadings, is_seen = readings.loadings(self.diffusion(x, point.previous_time), x), ~jnp.isnan(y.ravel())
        # The later steps' noise counts as error, and is correlated. At the reading there is none, and sd may be zero.
        covariance = rest * times(loadings, loadings.T) + jnp.diag(readings.sd**2)
        whiten = Whitening.of_seen(jnp.where(rest > 0, y.ravel(), jnp.nan), covariance).matrix
        sd = jnp.where(rest > 0, 1, readings.sd)
        miss = lambda x, time: times(whiten, jnp.where(is_seen, readings.miss(x, y) - rate * time, 0))

        noise, step = NoiseLaw.standard(loadings), point.step_before
        for reading in zip(jnp.sqrt(step) * times(whiten, loadings), miss(x, rest + step), sd, is_seen, strict=True):
            noise = noise.given(*reading)
        on_the_way = lambda x: jnp.where(is_seen, log_error(miss(x, rest), 1), 0).sum()
        return noise, lambda x: jnp.where(rest > 0, on_the_way(x), readings.log_errors(x, y))


def _check_exact(model: FeynmanKac, readings: Readings, diffusion: Field) -> None:
    """Raises if it can be seen already that exact readings have no density. Otherwise that makes log Z NaN."""
    (y, points), first_row = model.inputs, row(model.inputs, 0)
    start = readings.pinned(model.initial(jax.random.key(0), first_row), y[0])
    loadings = readings.loadings(diffusion(start, points.time[0]), start)
    if is_traced((model.inputs, loadings)):
        return
    is_exact = ~np.isnan(np.asarray(y).reshape(len(y), -1)) & (np.asarray(readings.sd) == 0)
    if (ties := np.flatnonzero(is_exact.any(axis=1) & (np.asarray(points.step_before) == 0))).size:
        raise ValueError(f"An exact reading repeats the time {points.time[ties[0]]:g}. Merge the rows of that time.")
    for columns in np.unique(is_exact[1:][is_exact[1:].any(axis=1)], axis=0):
        if (rank := np.linalg.matrix_rank(np.nan_to_num(np.asarray(loadings)[columns], nan=1))) < columns.sum():
            raise ValueError(
                "What is read exactly must have noise of its own, or an Euler step cannot reach the reading. At the "
                f"start, {columns.sum()} exact columns of y have {rank} sources. Give them a small observation_sd."
            )
    if not can_be_pinned(readings, model.initial, first_row):
        raise ValueError(
            "The first row reads a part of the state exactly, and initial draws the rest with it in a way that is not "
            "linear. Let initial draw the rest given that reading, and return the reading itself for that part."
        )


def _unless_pins_move(readings: Readings, log_transition: Function, x_prev: Array, x: Array, data: Data) -> Array:
    reason = (
        'An exact reading pins the state, so only gradient="pathwise" can differentiate y or the observation_matrix.'
    )
    y, _ = refuse_derivative((data[0], readings.matrix), reason)
    return log_transition(x_prev, x, (y, data[1]))
