"""The Cox process's posterior: two laws for the rate, periodic terms, and coordinates in which chains mix well.

Each law has three positive parameters, of which the last scales the rate. In both, a particle's state is the log of the
rate over the events' mean rate. The events pin that down whatever the parameters are, so a twist that was fitted at one
point serves at another. Methods that take JAX arrays work in the mesh's units, and those that take `draws` in the
file's. Each period P adds a·cos(2πt/P) + b·sin(2πt/P) to the log rate, with t counted from the window's start.

Three coordinates stand for the law's parameters, and any others are the cycles' coefficients. A chain's position maps
linearly onto the coordinates. Checkpoints store positions, so this map is part of their format.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.inference.target import Target
from jaxpf.model import FeynmanKac
from jaxpf.models.cox_process import reflect
from jaxpf.protocols import Numbers
from jaxpf.rates.data import Floats
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.settings import Settings

# Each coefficient's prior is normal about zero, with this standard deviation.
CYCLE_PRIOR_SD = 1.0


class Cells(NamedTuple):
    """A row for each mesh point: the step that leads to it, its number of events, and its exposure."""

    step: Numbers
    events: Numbers
    exposure: Numbers


class Reflected(NamedTuple):
    """The rate is β·exp(−α·X), and X a Brownian motion of volatility σ that is reflected into `bounds`.

    The events pin down β·exp(−α·X), so the spread of log β grows with α: a funnel. The third coordinate is therefore
    log β standardised by a normal approximation to its law given α; the first two are log σ and log α.
    """

    bounds: Numbers
    rate_error: Numbers

    @staticmethod
    def log_units(time: float, rate: float) -> Floats:
        return np.log([time**-0.5, 1, rate])

    def logs(self, coordinates: Numbers, prior_mean: Numbers, prior_sd: Numbers) -> tuple[Numbers, Numbers]:
        """The logs of the parameters, and the log Jacobian up to a constant, in NumPy or JAX as `coordinates` is."""
        xp = coordinates.__array_namespace__()
        log_sigma, log_alpha, z = xp.moveaxis(coordinates, -1, 0)
        lower, third = self.bounds[0], (self.bounds[1] - self.bounds[0]) / 3
        # The mean rate is 1, so the events put log β near α times a typical state.
        guess, error = xp.exp(log_alpha) * (lower + third), xp.exp(log_alpha) * third + self.rate_error
        variance = 1 / (error**-2 + prior_sd[2] ** -2)
        mean = variance * (guess / error**2 + prior_mean[2] / prior_sd[2] ** 2)
        return xp.stack([log_sigma, log_alpha, mean + xp.sqrt(variance) * z], axis=-1), xp.log(variance) / 2

    def model(self, logs: Array, cells: Cells) -> FeynmanKac:
        sigma, alpha, log_beta = jnp.exp(logs[0]), jnp.exp(logs[1]), logs[2]
        walls = log_beta - alpha * self.bounds[1], log_beta - alpha * self.bounds[0]
        rows = _Row(None, alpha * sigma * jnp.sqrt(cells.step), cells)
        initial, transition = Partial(_reflected_start, log_beta, alpha, walls), Partial(_reflected_move, walls)
        return FeynmanKac(initial, transition, _log_potential, rows, ())

    def advanced(self, draws: Floats, states: Floats, step: float, noise: Floats, mean_rate: float) -> Floats:
        walls = np.log(draws[:, 2] / mean_rate) - draws[:, 1] * self.bounds[::-1, None]
        with jax.enable_x64(True):
            return np.asarray(reflect(jnp.asarray(states + self.change(draws, step) * noise), *walls))

    def change(self, draws: Floats, step: float) -> Floats:
        """The standard deviation of the log rate's change in one step."""
        return draws[:, 0] * draws[:, 1] * np.sqrt(step)


class Gaussian(NamedTuple):
    """The log rate is a stationary OU process with mean log β, standard deviation σ and correlation exp(−lag/τ)."""

    @staticmethod
    def log_units(time: float, rate: float) -> Floats:
        return np.log([1, time, rate])

    def logs(self, coordinates: Numbers, prior_mean: Numbers, prior_sd: Numbers) -> tuple[Numbers, Numbers]:
        return coordinates, 0

    def model(self, logs: Array, cells: Cells) -> FeynmanKac:
        sigma, lags, level = jnp.exp(logs[0]), cells.step / jnp.exp(logs[1]), logs[2]
        rows = _Row(jnp.exp(-lags), sigma * jnp.sqrt(-jnp.expm1(-2 * lags)), cells)
        initial, transition = Partial(_gaussian_start, level, sigma), Partial(_gaussian_move, level)
        return FeynmanKac(initial, transition, _log_potential, rows, ())

    def advanced(self, draws: Floats, states: Floats, step: float, noise: Floats, mean_rate: float) -> Floats:
        level, kept = np.log(draws[:, 2] / mean_rate), np.exp(-step / draws[:, 1])
        return level + kept * (states - level) + self.change(draws, step) * noise

    def change(self, draws: Floats, step: float) -> Floats:
        return draws[:, 0] * np.sqrt(-np.expm1(-2 * step / draws[:, 1]))


Latent = Reflected | Gaussian


class _Row(NamedTuple):
    kept: Numbers
    spread: Array
    cell: Cells


def _reflected_start(log_beta: Array, alpha: Array, walls: tuple[Array, Array], key: Array, row: _Row) -> Array:
    return reflect(log_beta - alpha * jax.random.normal(key, dtype=alpha.dtype), *walls)


def _reflected_move(walls: tuple[Array, Array], noise: Array, x: Array, row: _Row) -> Array:
    return reflect(x + row.spread * noise, *walls)


def _gaussian_start(level: Array, sigma: Array, key: Array, row: _Row) -> Array:
    return level + sigma * jax.random.normal(key, dtype=level.dtype)


def _gaussian_move(level: Array, noise: Array, x: Array, row: _Row) -> Array:
    return level + row.kept * (x - level) + row.spread * noise


def _log_potential(x_prev: Array, x: Array, row: _Row) -> Array:
    # Where nothing was observed, a rate that overflows counts for nothing.
    return row.cell.events * x - row.cell.exposure * jnp.exp(jnp.where(row.cell.exposure > 0, x, 0))


class Frame(NamedTuple):
    """Position u stands for the coordinates `centre + u @ root`."""

    centre: Numbers
    root: Numbers

    def coordinates(self, position: Numbers) -> Numbers:
        # A matrix product could round differently for different numbers of positions.
        return self.centre + sum(position[..., k, None] * self.root[k] for k in range(len(self.root)))


class Posterior(NamedTuple):
    """In the mesh's units. It is a pytree, so other events on as many points need no new compilation."""

    latent: Latent
    cells: Cells
    """With the exposure of each of their pieces."""
    waves: Numbers
    """With axes (coefficient, cell, piece)."""
    wave_totals: Numbers
    """Each wave's sum over the events."""
    prior_mean: Numbers
    prior_sd: Numbers
    log_units: Numbers
    frame: Frame

    @classmethod
    def build(cls, mesh: Mesh, settings: Settings, frame: Frame | None = None) -> "Posterior":
        latent, pieces = latent_of(mesh, settings), mesh.pieces
        steps = np.diff(mesh.times, prepend=mesh.times[0]) / mesh.unit
        cells = Cells(steps, mesh.counts.astype(float), pieces.exposure * mesh.mean_rate)
        waves = np.moveaxis(mean_waves(pieces.starts, pieces.ends, settings.cycles), -1, 0)
        medians, sds = np.array(settings.priors).T
        log_units, size = latent.log_units(mesh.unit, mesh.mean_rate), len(settings.parameters)
        data = cells, waves, (waves * pieces.counts).sum(axis=(1, 2))
        frame = frame or Frame(np.zeros(size), np.eye(size))
        return cls(latent, *data, np.log(medians) - log_units, sds, log_units, frame)

    def target(self, settings: Settings, num_particles: int) -> Target:
        """This posterior over a chain's positions, with the filter that estimates its likelihood."""
        on_device = jax.device_put(jax.tree.map(np.asarray, self))
        functions = Partial(Posterior.model, on_device), Partial(Posterior.log_prior, on_device)
        origin = np.zeros(len(settings.parameters), settings.precision)
        return Target.of(*functions, origin, num_particles=num_particles, resampler=settings.resampler)[0]

    def model(self, position: Array) -> FeynmanKac:
        logs, coefficients, _ = self._parts(position)
        factors = jnp.exp((coefficients[:, None, None] * self.waves).sum(axis=0))
        return self.latent.model(logs, self.cells._replace(exposure=(self.cells.exposure * factors).sum(axis=1)))

    def log_prior(self, position: Array) -> Array:
        """With the cycles' factor at each event, which is a part of the likelihood that needs no filter."""
        logs, coefficients, log_jacobian = self._parts(position)
        of_law, of_cycles = (logs - self.prior_mean) / self.prior_sd, coefficients / CYCLE_PRIOR_SD
        squares = (of_law**2).sum() + (of_cycles**2).sum()
        return log_jacobian - squares / 2 + (coefficients * self.wave_totals).sum()

    def parameters(self, positions: Floats) -> Floats:
        """In the file's units, on the last axis."""
        logs, coefficients, _ = self._parts(positions)
        return np.concatenate([np.exp(logs + self.log_units), coefficients], axis=-1)

    def _parts(self, position: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        coordinates = self.frame.coordinates(position)
        logs, log_jacobian = self.latent.logs(coordinates[..., :3], self.prior_mean, self.prior_sd)
        return logs, coordinates[..., 3:], log_jacobian


def latent_of(mesh: Mesh, settings: Settings) -> Latent:
    if settings.latent == "gaussian":
        return Gaussian()
    return Reflected(np.array(settings.bounds), 2 / math.sqrt(mesh.counts.sum()))


def mean_waves(starts: Floats, ends: Floats, periods: tuple[float, ...]) -> Floats:
    """The mean of each cosine and sine over these intervals, on a new last axis."""
    middles, lengths = ((starts + ends) / 2)[..., None] / periods, (ends - starts)[..., None] / periods
    angles = 2 * np.pi * middles
    means = np.stack([np.cos(angles), np.sin(angles)], -1) * np.sinc(lengths)[..., None]
    return means.reshape(*starts.shape, 2 * len(periods))


def mean_factors(coefficients: Floats, starts: Floats, ends: Floats, periods: tuple[float, ...]) -> Floats:
    """With axes (draw, cell): what the cycles multiply the rate by, on average over pieces with axes (cell, piece)."""
    if not periods:
        return np.ones((1, 1))
    shares = ends - starts + 1e-300
    cells = zip(mean_waves(starts, ends, periods), shares / shares.sum(axis=1, keepdims=True), strict=True)
    return np.transpose([np.exp(coefficients @ basis.T) @ weights for basis, weights in cells])
