"""State-space models: a hidden Markov chain, seen through one observation a step."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpf import protocols
from jaxpf.model import FeynmanKac, ObservationModel, check_model, split, takes_no_time
from jaxpf.models.feedback import last_seen, warn_of_gaps
from jaxpf.models.missing import skipping_missing
from jaxpf.models.observations import Feedback, Names, as_covariates, as_observations
from jaxpf.protocols import Function, Numbers, Particle, PyTree, Row, Table
from jaxpf.runtime.modes import own_modes


@own_modes()
def state_space(
    y: Table,
    *,
    initial: protocols.Initial,
    transition: protocols.Transition,
    log_observation: protocols.LogObservation,
    covariates: Table = None,
    noise_shape: tuple[int, ...] | None = None,
    log_initial: protocols.LogDensity | None = None,
    log_transition: protocols.LogTransition | None = None,
    observation: protocols.Observation | None = None,
    y_before: Table = None,
) -> FeynmanKac:
    """The bootstrap form of a state-space model. Z is the likelihood, and `y[0]` is of the initial state.

    Each function is written for one particle. Its last argument `u` is a row of `covariates`, or None.

    Args:
        y: One row for each step: an array, a DataFrame, or a dict or tuple of series. NaN or NA means missing, and a
            row that is all missing is skipped. Functions may read named columns by name, as `y["cases"]`.
        initial: `(key, u) -> x`.
        transition: `(noise, x, u) -> x`.
        log_observation: `(x, y, u) -> log density`. If the components of y are independent given x, return one
            term for each, as an array in their order or as a dict by name, and the missing ones are left out for you.
            A function that returns a scalar gets a partial row with its NaNs, and must give the density of the rest,
            as `log_gaussian` does.
        covariates: An array, DataFrame or pytree with as many rows as `y`. `inputs` are then `(y, covariates)`.
        noise_shape: As in `FeynmanKac`.
        log_initial: `(x, u) -> log density`, for score gradients and a guided first step.
        log_transition: `(x_prev, x, u) -> log density`, for score gradients, smoothing and `guided`.
        observation: `(key, x, u) -> y`, for `simulate` and forecasts of y.
        y_before: What stands for the observation before `y[0]`. With it, `u` is a `Feedback`: `u.y_prev` is the last
            observation, and `u.covariates` the row. Simulations and forecasts feed back their own draws.
    """
    check_functions(initial=initial, transition=transition, log_observation=log_observation)
    densities = {"log_initial": log_initial, "log_transition": log_transition}
    check_optional(**densities, observation=observation)
    y, columns = as_observations(y)
    covariates, covariate_columns = as_covariates(covariates, len(y))
    names = Names(columns, covariate_columns)
    if y_before is not None:
        covariates = Feedback(last_seen(y, y_before, columns), covariates)
        warn_of_gaps(y)
    log_density = skipping_missing(log_observation, y, names, "log_observation")
    law = observing(log_density, names.give_to(observation), names)
    return bootstrap(y, covariates, law, noise_shape, initial=initial, transition=transition, **densities)


def observing(log_density: Function, draw: Function | None, names: Names | None = None, **parts: PyTree) -> dict:
    """The fields of a `FeynmanKac` that concern y. `log_density` must deal with missing values itself."""
    potential = Partial(_log_likelihood, log_density)
    vars(potential)["default_parts"] = parts = parts | {"observation": ObservationModel(draw, names or Names())}
    return {"log_potential": potential} | parts


def bootstrap(
    y: Numbers, covariates: Row, law: dict[str, PyTree], noise_shape: tuple[int, ...] | None, **chain: Function | None
) -> FeynmanKac:
    """`state_space` for checked data and a `law` from `observing`. `chain` holds the state's draws and densities."""
    names, inputs = law["observation"].names, jnp.asarray(y) if covariates is None else (jnp.asarray(y), covariates)
    functions: dict[str, PyTree] = {
        name: Partial(_with_covariates, names.give_to(fn)) for name, fn in chain.items() if fn is not None
    }
    return FeynmanKac(inputs=inputs, noise_shape=noise_shape, **functions | law)


def observation_of(model: FeynmanKac, purpose: str) -> ObservationModel:
    check_model(model)
    if model.observation is None:
        raise TypeError(f"{purpose} needs a state-space model. Build one with jaxpf.models.state_space.")
    return model.observation


def skips_proposal(data: Row) -> Array:
    """A proposal serves unless the row is missing, or is a diffusion's second reading at one time."""
    y, covariates = split(data)
    return jnp.isnan(y).all() | takes_no_time(covariates)


def check_functions(**functions: object) -> None:
    for name, fn in functions.items():
        if not callable(fn):
            raise TypeError(f"{name} is a {type(fn).__name__}; it must be a function.")


def check_optional(**functions: object) -> None:
    check_functions(**{name: fn for name, fn in functions.items() if fn is not None})


def with_y(fn: Function, *arguments: PyTree) -> PyTree:
    """Calls a function that ends in `(y, u)`, given a row of data in their place."""
    return fn(*arguments[:-1], *split(arguments[-1]))


def _with_covariates(fn: Function, *arguments: PyTree) -> PyTree:
    return fn(*arguments[:-1], split(arguments[-1])[1])


def _log_likelihood(log_density: protocols.LogObservation, x_prev: Particle, x: Particle, data: Row) -> Array:
    return log_density(x, *split(data))
