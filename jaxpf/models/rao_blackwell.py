"""Rao–Blackwellised models (Doucet, de Freitas, Murphy and Russell, 2000)."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpf.model import CollapsedPart, FeynmanKac, Replayed, check_model, data_of, sampled_path, split
from jaxpf.models.kalman_states import JointState, KalmanLaw, KalmanState, LinearPart
from jaxpf.models.observations import Names, as_covariates, as_observations, as_real
from jaxpf.models.state_spaces import check_functions, check_optional, observing
from jaxpf.protocols import Coefficient, Initial, LogDensity, LogTransition, Numbers, Path, Row, Table, Transition
from jaxpf.runtime.arguments import check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.modes import own_modes


@own_modes()
def rao_blackwellised(
    y: Table,
    *,
    initial: Initial,
    transition: Transition,
    transition_matrix: Numbers | Coefficient,
    transition_covariance: Numbers | Coefficient,
    observation_matrix: Numbers | Coefficient,
    observation_covariance: Numbers | Coefficient,
    initial_mean: Numbers | Coefficient,
    initial_covariance: Numbers | Coefficient,
    transition_offset: Numbers | Coefficient = 0.0,
    observation_offset: Numbers | Coefficient = 0.0,
    covariates: Table = None,
    noise_shape: tuple[int, ...] | None = None,
    log_initial: LogDensity | None = None,
    log_transition: LogTransition | None = None,
) -> FeynmanKac:
    """A model that is linear and Gaussian given a Markov chain s, such as a regime or a log volatility.

    Given s, x[t] = F·x[t−1] + b + N(0, Q) and y[t] = H·x[t] + c + N(0, R). The filter samples only s, and each
    particle, a `KalmanState`, carries the Kalman filter of x. Z is the likelihood.

    Each coefficient is a fixed value, shaped as in `linear_gaussian`, or a function `(s, u)` of the step's own s and
    covariates. Any covariance may be singular, as long as each y has a density given the earlier ones.

    Args:
        y: As in `state_space`, with shape (T,) or (T, m). Any of its values may be missing.
        initial: `(key, u) -> s`, any pytree.
        transition: `(noise, s, u) -> s`.
        transition_matrix: F.
        transition_covariance: Q.
        observation_matrix: H.
        observation_covariance: R.
        initial_mean: That of x[0], which `y[0]` sees. It gives x its shape: a number or a vector.
        initial_covariance: That of x[0].
        transition_offset: b.
        observation_offset: c.
        covariates: As in `state_space`.
        noise_shape: As in `FeynmanKac`, for `transition`.
        log_initial: `(s, u) -> log density`, for score gradients and a guided first step.
        log_transition: `(s_prev, s, u) -> log density`, for score gradients and `guided`. Fitting the transition
            probabilities of a regime by gradient needs both densities, and `gradient="score"`.
    """
    check_functions(initial=initial, transition=transition)
    check_optional(log_initial=log_initial, log_transition=log_transition)
    y, columns = as_observations(y)
    if y.ndim > 2:
        raise ValueError(f"y has shape {y.shape}; it must be (T,) or (T, m).")
    covariates, covariate_columns = as_covariates(covariates, len(y))
    y, names = jnp.asarray(as_real(y)), Names(columns, covariate_columns)
    linear = LinearPart.checked(
        names,
        initial_mean=initial_mean,
        initial_covariance=initial_covariance,
        transition_matrix=transition_matrix,
        transition_offset=transition_offset,
        transition_covariance=transition_covariance,
        observation_matrix=observation_matrix,
        observation_offset=observation_offset,
        observation_covariance=observation_covariance,
    )
    draw = Partial(_observation, linear, jnp.ones(y.shape[1:], bool))
    law = KalmanLaw(linear, names.give_to(initial), names.give_to(transition))
    return FeynmanKac(
        initial=Partial(_initial, law),
        transition=Partial(_transition, law),
        inputs=y if covariates is None else (y, covariates),
        noise_shape=noise_shape,
        log_initial=None if log_initial is None else Partial(_log_initial, law, names.give_to(log_initial)),
        log_transition=None if log_transition is None else Partial(_log_transition, law, names.give_to(log_transition)),
        **observing(Partial(_log_predictive), draw, names, collapsed=law),
    )


def draw_linear(key: Array, model: FeynmanKac, path: Path) -> Array:
    """A path of a `rao_blackwellised` model's linear part, drawn given all the data and a path of its sampled part.

    The means along a particle's path have seen only the earlier rows, so use this for whatever needs the linear part's
    posterior: with the paths of `pmmh`, or in the `update` of `particle_gibbs`.

    Args:
        key: A PRNG key.
        model: The model.
        path: One path with time in front, of `KalmanState` or of the sampled part alone. Use `vmap` for several.
    """
    check_model(model)
    if model.collapsed is None:
        raise TypeError("draw_linear needs a model from jaxpf.models.rao_blackwellised. Use jaxpf.smooth for others.")
    return _draw_linear(check_key(key), model.collapsed, data_of(model.inputs), sampled_path(model, path, "path"))


@compiled_afresh
def _draw_linear(key: Array, part: CollapsedPart, data: Row, path: Path) -> Array:
    return part.complete(key, path, data).linear


def _initial(law: KalmanLaw, key: Array, data: Row) -> KalmanState:
    return law.first(law.initial(key, split(data)[1]), data)


def _transition(law: KalmanLaw, noise: Array, x: KalmanState, data: Row) -> KalmanState:
    return law.later(x, law.transition(noise, x.sampled, split(data)[1]), data)


def _log_initial(law: KalmanLaw, log_density: LogDensity, x: KalmanState, data: Row) -> Replayed:
    return Replayed(log_density(x.sampled, split(data)[1]), law.first(x.sampled, data))


def _log_transition(law: KalmanLaw, density: LogTransition, x_prev: KalmanState, x: KalmanState, data: Row) -> Replayed:
    return Replayed(density(x_prev.sampled, x.sampled, split(data)[1]), law.later(x_prev, x.sampled, data))


def _log_predictive(x: KalmanState, y: Array, u: Row) -> Array:
    return x.log_predictive


def _observation(linear: LinearPart, seen: Array, key: Array, x: JointState, u: Row) -> Array:
    sight = linear.sight(x.sampled, u, x.linear.size, seen.ravel())
    with own_modes():
        return sight.draw(key, x.linear.ravel()).reshape(seen.shape)
