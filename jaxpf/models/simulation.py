"""Running a model forwards with no weights: simulated data, and forecasts."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.population import draw_initial, move
from jaxpf.engine.tracing import trace_dynamics
from jaxpf.filter import prepend
from jaxpf.model import FeynmanKac, check_model, row
from jaxpf.models.adapted import observation_law, unadapted
from jaxpf.models.arrivals import like_rows
from jaxpf.models.state_spaces import ObservationLaw, split
from jaxpf.randomness.noise import Stream, draw_noise
from jaxpf.runtime.arguments import check_count, check_key


class Simulation(NamedTuple):
    """The hidden `states` and the `observations` of them, each with time in front."""

    states: Any
    observations: Array


class Forecast(NamedTuple):
    """Weighted draws of the future.

    Attributes:
        particles: The states, with axes (step, particle) in front. Step 0 is one step ahead.
        log_weights: The particles' normalised log weights, which hold for every step.
        observations: A draw of y for each state, or None if the model has no `observation`.
    """

    particles: Any
    log_weights: Array
    observations: Array | None


def simulate(key: Array, model: FeynmanKac) -> Simulation:
    """New states and data from a state-space model, one row for each of its steps.

    The model's covariates are used and the values of its y are not, so build it on `np.zeros(T)` if you have none.
    """
    if observation_law(model, "simulate").draw is None:
        raise ValueError("simulate needs the model's observation, a function that draws y. Pass it when you build it.")
    return _simulate(check_key(key), unadapted(model))


def forecast(key: Array, state: Any, model: FeynmanKac, future: Any) -> Forecast:
    """Moves a filter's last particles on by the model's own transition, never a proposal, with no new weights.

    Args:
        key: A PRNG key.
        state: An `OnlineState` or a `FilterResult`.
        model: The model.
        future: The coming rows of a state-space model's covariates, or the number of steps if it has none. For any
            other model, the coming rows of its inputs.
    """
    check_model(model)
    if jnp.ndim(getattr(state, "log_weights", 0)) != 1:
        raise TypeError("state must be the OnlineState or FilterResult of one run. Use vmap for several.")
    model = unadapted(model)
    model = dataclasses.replace(model, inputs=_future_inputs(model, future))
    check_model(model)
    particles, observations = _forecast(check_key(key), model, state.particles)
    return Forecast(particles, state.log_weights, observations)


def _future_inputs(model: FeynmanKac, future: Any) -> Any:
    if not isinstance(model.log_potential, ObservationLaw):
        return like_rows(model.inputs, future, "future", 1)
    y, covariates = split(model.inputs)
    unseen = lambda num_steps: jnp.zeros((num_steps, *y.shape[1:]), y.dtype)
    if covariates is None:
        return unseen(check_count(future, "future"))
    covariates = like_rows(covariates, future, "future, which holds the coming covariates,", 1)
    return unseen(len(jax.tree.leaves(covariates)[0])), covariates


@jax.jit
def _forecast(key: Array, model: FeynmanKac, particles: Any) -> tuple[Any, Array | None]:
    move_key, observation_key = jax.random.split(key)
    states = _propagate(move_key, model, particles)
    return states, _observe(observation_key, model, states)


@jax.jit
def _simulate(key: Array, model: FeynmanKac) -> Simulation:
    start_key, move_key, observation_key = jax.random.split(key, 3)
    first_row = row(model.inputs, 0)
    initial, transition = trace_dynamics(model, first_row)
    first = draw_initial(initial, Stream.start(start_key), 1, first_row)
    later = dataclasses.replace(model, transition=transition, inputs=row(model.inputs, slice(1, None)))
    states = prepend(first, _propagate(move_key, later, first))
    return Simulation(*row((states, _observe(observation_key, model, states)), (slice(None), 0)))


def _propagate(key: Array, model: FeynmanKac, particles: Any) -> Any:
    """The particles after a move by each row of the model's inputs, with axes (step, particle) in front."""

    def step(carry: tuple[Stream, Any], u: Any) -> tuple[tuple[Stream, Any], Any]:
        stream, particles = carry
        particles = move(model, draw_noise(model.noise_shape, stream, particles), particles, u)
        return (stream.advance(), particles), particles

    return lax.scan(step, (Stream.start(key), particles), model.inputs)[1]


def _observe(key: Array, model: FeynmanKac, states: Any) -> Array | None:
    """An observation of each state, for axes (step, particle); None if the model cannot draw them."""
    law = model.log_potential
    if not isinstance(law, ObservationLaw) or law.draw is None:
        return None
    y, covariates = split(model.inputs)
    keys = jax.random.split(key, jax.tree.leaves(states)[0].shape[:2])
    drawn = jax.vmap(jax.vmap(law.draw, (0, 0, None)))(keys, states, covariates)
    if drawn.shape[2:] != y.shape[1:]:
        raise ValueError(f"observation returned shape {drawn.shape[2:]}; like a row of y, it must be {y.shape[1:]}.")
    return drawn
