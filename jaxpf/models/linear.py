"""The multivariate linear-Gaussian model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.model import FeynmanKac
from jaxpf.models.gaussian import Whitening, semidefinite_root, times
from jaxpf.models.observations import Names, as_observations, as_real
from jaxpf.models.state_spaces import bootstrap, observing
from jaxpf.protocols import Numbers, Table
from jaxpf.runtime.conversion import as_real_array
from jaxpf.runtime.internal import branch, worth_a_branch
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import is_traced

_root, _whitening = jax.jit(semidefinite_root), jax.jit(Whitening.of_root)


class Affine(NamedTuple):
    """The law N(matrix·x, root·rootᵀ) of what follows from a state x."""

    matrix: Array
    root: Array
    whitening: Whitening | None = None
    """Computed once, for all that no missing value changes. Models that earlier releases pickled have none."""

    @classmethod
    def of(cls, matrix: Array, root: Array) -> "Affine":
        return cls(matrix, root, _whitening(root))


@own_modes()
def linear_gaussian(
    y: Table,
    *,
    transition_matrix: Numbers,
    transition_covariance: Numbers,
    observation_matrix: Numbers,
    observation_covariance: Numbers,
    initial_mean: Numbers,
    initial_covariance: Numbers,
) -> FeynmanKac:
    """x[t] = F·x[t−1] + N(0, Q) and y[t] = H·x[t] + N(0, R), with the arguments of `jaxpf.exact.kalman_filter`.

    `y` has shape (T,) or (T, m), and any of its values may be NaN. The state has the shape of `initial_mean`.
    R must be positive definite. Q and the initial covariance may be singular, but then have no density.
    """
    (y, columns), mean = as_observations(y), finite(initial_mean, "initial_mean")
    if y.ndim > 2:
        raise ValueError(f"y has shape {y.shape}; it must be (T,) or (T, m).")
    if mean.ndim > 1 or not mean.size:
        raise ValueError(f"initial_mean has shape {mean.shape}; it must be a number or a vector.")
    d, m = mean.size, y.size // len(y)
    f = _matrix(transition_matrix, "transition_matrix", (d, d))
    h = _matrix(observation_matrix, "observation_matrix", (m, d))
    start = checked_root(initial_covariance, "initial_covariance", d)
    move = Affine.of(f, checked_root(transition_covariance, "transition_covariance", d))
    sight = Affine.of(h, checked_root(observation_covariance, "observation_covariance", m))
    if _is_singular(sight.root):
        raise ValueError("observation_covariance is singular, so no particle could explain y. Add some noise to it.")
    draw = Partial(_vector if y.ndim == 2 else _number, sight)
    return bootstrap(
        as_real(y),
        covariates=None,
        initial=Partial(_initial, mean, start),
        transition=Partial(_transition, move),
        law=observing(Partial(_log_observation, sight), draw, Names(columns)),
        noise_shape=mean.shape,
        log_initial=None if _is_singular(start) else Partial(_log_initial, mean, start),
        log_transition=None if _is_singular(move.root) else Partial(_log_transition, move),
    )


def finite(value: Numbers, name: str) -> Array:
    value = as_real_array(value)
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return value


def _matrix(value: Numbers, name: str, shape: tuple[int, int]) -> Array:
    value = finite(value, name)
    if (1,) * (2 - value.ndim) + value.shape != shape:
        raise ValueError(f"{name} has shape {value.shape}; to match y and initial_mean it must be {shape}.")
    return value.reshape(shape)


def checked_root(value: Numbers, name: str, size: int) -> Array:
    root = _root(covariance := _matrix(value, name, (size, size)))
    if not is_traced(root):
        matrix = np.asarray(covariance)
        scales = np.sqrt(np.abs(matrix.diagonal()))
        if np.isnan(root).any() or (np.abs(matrix - matrix.T) > 1e-5 * np.outer(scales, scales)).any():
            raise ValueError(f"{name} must be symmetric and positive semidefinite: a covariance, not a factor of one.")
    return root


def _is_singular(root: Array) -> bool:
    """False if it cannot be known while tracing. The density is then NaN."""
    return not is_traced(root) and not np.asarray(root).any(axis=0).all()


def _initial(mean: Array, root: Array, key: Array, u: None) -> Array:
    return mean + times(root, jax.random.normal(key, (mean.size,))).reshape(mean.shape)


def _log_initial(mean: Array, root: Array, x: Array, u: None) -> Array:
    return Whitening.of_root(root).log_centred_density((x - mean).ravel())


def _draw(law: Affine, noise: Array, x: Array) -> Array:
    return times(law.matrix, x.ravel()) + times(law.root, noise.ravel())


def _transition(move: Affine, noise: Array, x: Array, u: None) -> Array:
    return _draw(move, noise, x).reshape(x.shape)


def _log_transition(move: Affine, x_prev: Array, x: Array, u: None) -> Array:
    whitening = move.whitening or Whitening.of_root(move.root)
    return whitening.log_centred_density(x.ravel() - times(move.matrix, x_prev.ravel()))


@own_modes()
def _log_observation(sight: Affine, x: Array, y: Array, u: None) -> Array:
    y, of_seen = jnp.atleast_1d(y), lambda: Whitening.of_seen(y, times(sight.root, sight.root.T))
    whitening = branch(worth_a_branch(jnp.isnan(y).any()), of_seen, lambda: sight.whitening or of_seen())
    return whitening.log_density(y, times(sight.matrix, x.ravel()))


def _vector(sight: Affine, key: Array, x: Array, u: None) -> Array:
    return _draw(sight, jax.random.normal(key, (len(sight.root),)), x)


def _number(sight: Affine, key: Array, x: Array, u: None) -> Array:
    return _vector(sight, key, x, u)[0]
