"""The posterior, in coordinates in which chains do well.

Three coordinates stand for the latent law's parameters, and any others are the cycles' coefficients. A chain's position
maps linearly onto the coordinates. Checkpoints store positions, so this map is part of their format.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.model import FeynmanKac
from jaxpf.rates import cycles
from jaxpf.rates.data import Floats
from jaxpf.rates.latents import Cells, Gaussian, Latent, Reflected
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.settings import Settings


class Frame(NamedTuple):
    """Position u stands for the coordinates `centre + u @ root`."""

    centre: Any
    root: Any

    def coordinates(self, position: Any) -> Any:
        # A matrix product could round differently for different numbers of positions.
        return self.centre + sum(position[..., k, None] * self.root[k] for k in range(len(self.root)))


class Posterior(NamedTuple):
    """In the mesh's units. It is a pytree, so other events on as many points need no new compilation."""

    latent: Latent
    cells: Cells
    """With the exposure of each of their pieces."""
    waves: Any
    """With axes (coefficient, cell, piece)."""
    wave_totals: Any
    """Each wave's sum over the events."""
    prior_mean: Any
    prior_sd: Any
    log_units: Any
    frame: Frame

    @classmethod
    def build(cls, mesh: Mesh, settings: Settings, frame: Frame | None = None) -> "Posterior":
        latent, pieces = latent_of(mesh, settings), mesh.pieces
        steps = np.diff(mesh.times, prepend=mesh.times[0]) / mesh.unit
        cells = Cells(steps, mesh.counts.astype(float), pieces.exposure * mesh.mean_rate)
        waves = np.moveaxis(cycles.waves(pieces.starts, pieces.ends, settings.cycles), -1, 0)
        medians, sds = np.array(settings.priors).T
        log_units, size = latent.log_units(mesh.unit, mesh.mean_rate), len(settings.parameters)
        data = cells, waves, (waves * pieces.counts).sum(axis=(1, 2))
        frame = frame or Frame(np.zeros(size), np.eye(size))
        return cls(latent, *data, np.log(medians) - log_units, sds, log_units, frame)

    def on_device(self) -> "Posterior":
        return jax.device_put(jax.tree.map(np.asarray, self))

    def model(self, position: Array) -> FeynmanKac:
        logs, coefficients, _ = self._parts(position)
        factors = jnp.exp((coefficients[:, None, None] * self.waves).sum(axis=0))
        return self.latent.model(logs, self.cells._replace(exposure=(self.cells.exposure * factors).sum(axis=1)))

    def log_prior(self, position: Array) -> Array:
        """With the cycles' factor at each event, which is a part of the likelihood that needs no filter."""
        logs, coefficients, log_jacobian = self._parts(position)
        squares = (((logs - self.prior_mean) / self.prior_sd) ** 2).sum() + (
            (coefficients / cycles.PRIOR_SD) ** 2
        ).sum()
        return log_jacobian - squares / 2 + (coefficients * self.wave_totals).sum()

    def parameters(self, positions: Floats) -> Floats:
        """In the file's units, on the last axis."""
        logs, coefficients, _ = self._parts(positions)
        return np.concatenate([np.exp(logs + self.log_units), coefficients], axis=-1)

    def _parts(self, position: Any) -> tuple[Any, Any, Any]:
        coordinates = self.frame.coordinates(position)
        logs, log_jacobian = self.latent.logs(coordinates[..., :3], self.prior_mean, self.prior_sd)
        return logs, coordinates[..., 3:], log_jacobian


def latent_of(mesh: Mesh, settings: Settings) -> Latent:
    if settings.latent == "gaussian":
        return Gaussian()
    return Reflected(np.array(settings.bounds), 2 / math.sqrt(mesh.counts.sum()))
