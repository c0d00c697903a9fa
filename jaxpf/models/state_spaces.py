"""State-space models: a hidden Markov chain, seen through one observation a step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpf.model import FeynmanKac
from jaxpf.models.clock import Clock
from jaxpf.models.columns import Names
from jaxpf.models.missing import skipping_missing
from jaxpf.models.observations import as_covariates, as_observations
from jaxpf.models.sub_steps import ProcessClock
from jaxpf.runtime.modes import own_modes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ObservationLaw:
    """The log potential of a bootstrap model, and what it takes to draw observations and to read new ones."""

    log_density: Callable[..., Array]
    draw: Callable[..., Array] | None
    names: Names = dataclasses.field(default=Names(), metadata={"static": True})
    clock: Clock | ProcessClock | None = None
    """That of a model whose new observations come with times."""

    def __call__(self, x_prev: Any, x: Any, data: Any) -> Array:
        return self.log_density(x, *split(data))


@own_modes()
def state_space(
    y: Any,
    *,
    initial: Callable[..., Any],
    transition: Callable[..., Any],
    log_observation: Callable[..., Any],
    covariates: Any = None,
    noise_shape: tuple[int, ...] | None = None,
    log_initial: Callable[..., Any] | None = None,
    log_transition: Callable[..., Any] | None = None,
    observation: Callable[..., Any] | None = None,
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
    """
    check_functions(initial=initial, transition=transition, log_observation=log_observation)
    optional = {"log_initial": log_initial, "log_transition": log_transition, "observation": observation}
    check_functions(**{name: fn for name, fn in optional.items() if fn is not None})
    y, columns = as_observations(y)
    covariates, covariate_columns = as_covariates(covariates, len(y))
    names = Names(columns, covariate_columns)
    law = ObservationLaw(
        skipping_missing(log_observation, y, names, "log_observation"), names.give_to(observation), names
    )
    return bootstrap(y, covariates, initial, transition, law, noise_shape, log_initial, log_transition)


def bootstrap(
    y: Array,
    covariates: Any,
    initial: Any,
    transition: Any,
    law: ObservationLaw,
    noise_shape: tuple[int, ...] | None,
    log_initial: Any,
    log_transition: Any,
) -> FeynmanKac:
    """`state_space` for checked data, and a law that deals with missing values itself."""
    on_data = lambda fn: None if fn is None else Partial(_with_covariates, law.names.give_to(fn))
    return FeynmanKac(
        initial=Partial(_with_covariates, law.names.give_to(initial)),
        transition=Partial(_with_covariates, law.names.give_to(transition)),
        log_potential=law,
        inputs=jnp.asarray(y) if covariates is None else (jnp.asarray(y), covariates),
        noise_shape=noise_shape,
        log_initial=on_data(log_initial),
        log_transition=on_data(log_transition),
    )


def split(data: Any) -> tuple[Array, Any]:
    """The observations and the covariates in a bootstrap model's inputs, or in a row of them."""
    return data if isinstance(data, tuple) else (data, None)


def check_functions(**functions: Any) -> None:
    for name, fn in functions.items():
        if not callable(fn):
            raise TypeError(f"{name} is a {type(fn).__name__}; it must be a function.")


def _with_covariates(fn: Callable[..., Any], *arguments: Any) -> Any:
    return fn(*arguments[:-1], split(arguments[-1])[1])
