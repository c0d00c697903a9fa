"""Linear SDEs, whose Euler chains are jointly normal, and the double well."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from jaxpf import models

TIMES = np.array([0, 0.3, 1.1, 1.25, 2.0, 2.6])


@dataclasses.dataclass
class Linear:
    """dX = (t − θ₀·pull·X) dt + θ₁·root·dW from N(0.5, start·startᵀ), read as matrix·X with errors of sd θ₂·sd."""

    pull: np.ndarray
    root: np.ndarray
    start: np.ndarray
    matrix: np.ndarray | None
    sd: np.ndarray
    y: np.ndarray
    dt: float = 0.25
    times: np.ndarray = dataclasses.field(default_factory=lambda: TIMES)

    def build(self, theta, **options):
        sd = theta[2] * self.sd if self.sd.any() else 0
        return models.bridge(
            self.times,
            self.y,
            dt=self.dt,
            initial=lambda key: 0.5 + jnp.asarray(self.start) @ jax.random.normal(key, self.start.shape[1:]),
            drift=lambda x, t: t - theta[0] * jnp.asarray(self.pull) @ x,
            diffusion=lambda x, t: theta[1] * self.root,
            observation_sd=sd,
            observation_matrix=self.matrix,
            **options,
        )

    def joint(self, theta, parts=1):
        """The means and loadings of the states, and of the readings that are seen; and those readings."""
        mesh = models.sde_mesh(self.times, self.dt)
        times = np.interp(np.arange(parts * mesh.observed[-1] + 1) / parts, np.arange(mesh.times.size), mesh.times)
        noise = block_diag(self.start, *(theta[1] * np.sqrt(step) * self.root for step in np.diff(times)))
        size, matrix = len(self.pull), np.eye(len(self.pull)) if self.matrix is None else self.matrix
        means, loadings = [np.full(size, 0.5)], [noise[:size]]
        for k, step in enumerate(np.diff(times)):
            keep = np.eye(size) - step * theta[0] * self.pull
            means.append(keep @ means[-1] + step * times[k])
            loadings.append(keep @ loadings[-1] + noise[size * (k + 1) :][:size])
        means, loadings, seen = np.array(means), np.array(loadings), ~np.isnan(self.y)
        at = parts * mesh.observed
        read = (matrix @ loadings[at])[seen]
        covariance = read @ read.T + np.diag(np.broadcast_to(theta[2] * self.sd, self.y.shape)[seen] ** 2)
        return means, loadings, (means[at] @ matrix.T)[seen], read, covariance, self.y[seen]

    def log_z(self, theta, parts=1):
        """Given what the first row reads exactly."""
        *_, mean, _, covariance, y = self.joint(theta, parts)
        given = np.flatnonzero(np.broadcast_to(self.sd, self.y[0].shape)[~np.isnan(self.y[0])] == 0)
        of = lambda k: multivariate_normal(mean[k], covariance[np.ix_(k, k)]).logpdf(y[k]) if k.size else 0
        return of(np.arange(y.size)) - of(given)

    def smoothed(self, theta, parts=1):
        """The means and variances of the states, given all the readings."""
        means, loadings, mean, read, covariance, y = self.joint(theta, parts)
        gain = (cross := loadings @ read.T) @ np.linalg.inv(covariance)
        return means + gain @ (y - mean), (loadings**2).sum(-1) - (gain * cross).sum(-1)

    def up_to(self, count):
        return dataclasses.replace(self, times=self.times[:count], y=self.y[:count])


_ONE, _PULL, _NAN = np.eye(1), np.array([[1, -0.6], [0.4, 0.5]]), np.nan
_Y = np.array([[0.2, 1], [0.6, _NAN], [_NAN, _NAN], [0.9, 0.7], [_NAN, 1.4], [2.1, 1.9]])
_ROOT, _START = np.array([[1, 0], [0.5, 0.8]]), np.array([[1, 0.0], [-0.6, 0.7]])
THETA = np.array([1.2, 0.8, 1.0])
SCALAR = Linear(_ONE, _ONE, _ONE, None, np.array(0.05), _Y[:, :1])
LINEAR = {
    "scalar": SCALAR,
    "exact": Linear(_PULL, _ROOT, _START, None, np.array(0.0), _Y),
    "mixed": Linear(_PULL, _ROOT, _START, np.array([[1, 0.5], [-0.3, 1.2]]), np.array([0.1, 0]), _Y),
    "unseen, with one source of noise": Linear(_PULL, _ROOT[:, :1], _START, np.eye(2)[:1], np.array(0.01), _Y[:, :1]),
}


def double_well(count, sd, shape=()):
    """Irregular times, and readings of dX = (X − X³) dt + dW at them."""
    generator = np.random.default_rng(0)
    times, states = np.r_[0, generator.uniform(0.1, 0.9, count - 1).cumsum()], [np.ones(shape)]
    for step in np.repeat(np.diff(times) / 100, 100):
        x = states[-1]
        states.append(x + step * (x - x**3) + np.sqrt(step) * generator.normal(size=shape))
    return times, np.array(states[::100]) + sd * generator.normal(size=(count, *shape))


WELL = {"drift": lambda x, t: x - x**3, "diffusion": lambda x, t: 1.0}
