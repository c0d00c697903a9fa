"""The Kalman filter and the Rauch–Tung–Striebel smoother: the true Z and moments of a linear Gaussian model."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.exact.parameters import Floats, as_floats
from jaxpf.runtime.conversion import as_numbers
from jaxpf.runtime.trees import is_traced

# A mean, or the matrix that gives it from the state, and a covariance.
Gaussian = tuple[ArrayLike, ArrayLike]


class KalmanResult(NamedTuple):
    """The log-likelihood and the states' moments: shapes (T, d) and (T, d, d), or (T,) for a scalar `initial_mean`."""

    log_z: float
    means: Floats
    covariances: Floats


def kalman_filter(
    y: ArrayLike,
    *,
    transition_matrix: ArrayLike,
    transition_covariance: ArrayLike,
    observation_matrix: ArrayLike,
    observation_covariance: ArrayLike,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
) -> KalmanResult:
    """The law of each state given the observations so far, for x[t] = F·x[t−1] + N(0, Q) and y[t] = H·x[t] + N(0, R).

    `y` has shape (T,) or (T, m), and NaN marks a missing value. The initial law is that of the state seen by `y[0]`.
    """
    transition, observation = (transition_matrix, transition_covariance), (observation_matrix, observation_covariance)
    return _kalman(y, transition, observation, (initial_mean, initial_covariance), smooth=False)


def kalman_smoother(
    y: ArrayLike,
    *,
    transition_matrix: ArrayLike,
    transition_covariance: ArrayLike,
    observation_matrix: ArrayLike,
    observation_covariance: ArrayLike,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
) -> KalmanResult:
    """The law of each state given all the observations. The arguments are those of `kalman_filter`."""
    transition, observation = (transition_matrix, transition_covariance), (observation_matrix, observation_covariance)
    return _kalman(y, transition, observation, (initial_mean, initial_covariance), smooth=True)


def _kalman(y: ArrayLike, transition: Gaussian, observation: Gaussian, initial: Gaussian, smooth: bool) -> KalmanResult:
    y, start = _observations(y), as_floats(initial[0], "initial_mean")
    if start.ndim > 1 or not start.size or not np.isfinite(start).all():
        raise ValueError(f"initial_mean is {start}; it must be a finite number or vector.")
    d, m = start.size, y.shape[1]
    f = _matrix(transition[0], "transition_matrix", (d, d))
    q = _covariance(transition[1], "transition_covariance", d)
    h = _matrix(observation[0], "observation_matrix", (m, d))
    r = _covariance(observation[1], "observation_covariance", m)
    mean, covariance = start.reshape(d), _covariance(initial[1], "initial_covariance", d)

    log_z, means, covariances = 0.0, np.empty((len(y), d)), np.empty((len(y), d, d))
    for t, seen in enumerate(~np.isnan(y)):
        try:
            log_density, means[t], covariances[t] = _update(mean, covariance, y[t, seen], h[seen], r[seen][:, seen])
        except np.linalg.LinAlgError:
            raise ValueError(
                f"y[{t}] has a singular predictive covariance, so it has no density. "
                "Make observation_covariance positive definite."
            ) from None
        log_z += log_density
        mean, covariance = f @ means[t], f @ covariances[t] @ f.T + q
    if smooth:
        for t in reversed(range(len(y) - 1)):
            gain = covariances[t] @ f.T @ _generalised_inverse(f @ covariances[t] @ f.T + q)
            means[t] += gain @ (means[t + 1] - f @ means[t])
            covariances[t] = _joseph_form(covariances[t], gain, f, q + covariances[t + 1])
    return KalmanResult(log_z, means.reshape(-1, *start.shape), covariances.reshape(-1, *start.shape, *start.shape))


def _update(mean: Floats, covariance: Floats, y: Floats, h: Floats, r: Floats) -> tuple[float, Floats, Floats]:
    """The log density of y, which may be empty, and the state's moments given it."""
    root = np.linalg.cholesky(h @ covariance @ h.T + r)
    residual = y - h @ mean
    whitened = np.linalg.solve(root, residual)
    log_density = -(whitened @ whitened + y.size * math.log(2 * math.pi)) / 2 - np.log(root.diagonal()).sum()
    gain = np.linalg.solve(root.T, np.linalg.solve(root, h @ covariance)).T
    return float(log_density), mean + gain @ residual, _joseph_form(covariance, gain, h, r)


def _joseph_form(covariance: Floats, gain: Floats, matrix: Floats, noise: Floats) -> Floats:
    """The conditioned covariance as a sum of positive terms; the usual difference cancels under a vague prior."""
    kept = np.eye(len(covariance)) - gain @ matrix
    result = kept @ covariance @ kept.T + gain @ noise @ gain.T
    return (result + result.T) / 2


def _generalised_inverse(covariance: Floats) -> Floats:
    """Allows components that are known exactly. It inverts correlations, so small units are not mistaken for those."""
    scales = _scales(covariance)
    return np.linalg.pinv(covariance / scales, hermitian=True) / scales


def _scales(covariance: Floats) -> Floats:
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    deviations[deviations == 0] = 1
    return np.outer(deviations, deviations)


def _observations(y: ArrayLike) -> Floats:
    y = as_floats(y if is_traced(y) else as_numbers(y, "y"), "y")
    if y.ndim not in (1, 2) or not y.size:
        raise ValueError(f"y has shape {y.shape}; it must be (T,) or (T, m) with at least one observation.")
    if np.isinf(y).any():
        raise ValueError(f"y[{np.argwhere(np.isinf(y))[0, 0]}] is infinite. Use NaN for a missing value.")
    return y.reshape(len(y), -1)


def _matrix(value: ArrayLike, name: str, shape: tuple[int, int]) -> Floats:
    given = as_floats(value, name)
    if np.atleast_2d(given).shape != shape:
        raise ValueError(f"{name} has shape {given.shape}; to match y and initial_mean it must be {shape}.")
    if not np.isfinite(given).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return np.atleast_2d(given)


def _covariance(value: ArrayLike, name: str, size: int) -> Floats:
    matrix = _matrix(value, name, (size, size))
    correlations = matrix / _scales(matrix)
    # The slack lets a covariance that was computed in float32 through.
    if np.abs(correlations - correlations.T).max() > 1e-5 or np.linalg.eigvalsh(correlations)[0] < -1e-5:
        raise ValueError(f"{name} must be symmetric and positive semidefinite: a covariance, not its Cholesky factor.")
    return matrix
