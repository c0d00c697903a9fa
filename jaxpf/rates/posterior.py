"""The posterior, in coordinates in which a random walk does well.

The events pin down β·exp(−α·X), so the spread of log β grows with α: a funnel. The third coordinate is therefore
log β standardised by a normal approximation to its law given α; the first two are log σ and log α. A chain's position
maps linearly onto these coordinates. Checkpoints store positions, so this map is part of their format.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.model import FeynmanKac
from jaxpf.models.cox_process import cox_on_points
from jaxpf.models.path_integrals import MeshPoint, mesh_points
from jaxpf.rates.data import Floats
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.settings import Settings


class Frame(NamedTuple):
    """Position u stands for the coordinates `centre + u @ root`."""

    centre: Any
    root: Any

    def coordinates(self, position: Any) -> Any:
        # A matrix product could round differently for different numbers of positions.
        return self.centre + sum(position[..., k, None] * self.root[k] for k in range(3))


class Posterior(NamedTuple):
    """In the mesh's unit of time. It is a pytree, so other events on as many points need no new compilation."""

    points: MeshPoint
    bounds: Any
    prior_mean: Any
    prior_sd: Any
    rate_error: Any
    log_units: Any
    frame: Frame

    @classmethod
    def build(cls, mesh: Mesh, settings: Settings, frame: Frame | None = None) -> "Posterior":
        points = mesh_points(mesh.times / mesh.unit)
        points = points._replace(step_after=np.diff(mesh.edges) / mesh.unit, num_events=mesh.counts.astype(float))
        medians, sds = np.array(settings.priors).T
        log_units = -math.log(mesh.unit) * np.array([0.5, 0, 1])
        error = 2 / math.sqrt(mesh.counts.sum())
        frame = frame or Frame(np.zeros(3), np.eye(3))
        return cls(points, np.array(settings.bounds), np.log(medians) - log_units, sds, error, log_units, frame)

    def on_device(self) -> "Posterior":
        return jax.device_put(jax.tree.map(np.asarray, self))

    def model(self, position: Array) -> FeynmanKac:
        sigma, alpha, beta = jnp.exp(self._logs(position)[0])
        return cox_on_points(self.points, sigma=sigma, alpha=alpha, beta=beta, bounds=tuple(self.bounds))

    def log_prior(self, position: Array) -> Array:
        logs, log_jacobian = self._logs(position)
        return log_jacobian - 0.5 * (((logs - self.prior_mean) / self.prior_sd) ** 2).sum()

    def parameters(self, positions: Floats) -> Floats:
        """σ, α and β in the file's units, on the last axis."""
        return np.exp(self._logs(positions)[0] + self.log_units)

    def _logs(self, position: Any) -> tuple[Any, Any]:
        """The logs of the parameters, and the log Jacobian up to a constant, in NumPy or JAX as `position` is."""
        xp = position.__array_namespace__()
        log_sigma, log_alpha, z = xp.moveaxis(self.frame.coordinates(position), -1, 0)
        lower, third = self.bounds[0], (self.bounds[1] - self.bounds[0]) / 3
        # The mean rate is 1, so the events put log β near α times a typical state.
        guess, error = xp.exp(log_alpha) * (lower + third), xp.exp(log_alpha) * third + self.rate_error
        variance = 1 / (error**-2 + self.prior_sd[2] ** -2)
        mean = variance * (guess / error**2 + self.prior_mean[2] / self.prior_sd[2] ** 2)
        return xp.stack([log_sigma, log_alpha, mean + xp.sqrt(variance) * z], axis=-1), xp.log(variance) / 2
