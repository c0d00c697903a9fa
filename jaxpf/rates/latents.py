"""The two laws of the rate. Each has three positive parameters, of which the last scales the rate.

In both, a particle's state is the log of the rate over the events' mean rate. The events pin that down whatever the
parameters are, so a twist that was fitted at one point serves at another. Methods that take JAX arrays work in the
mesh's units, and those that take `draws` in the file's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.model import FeynmanKac
from jaxpf.models.reflected import reflect
from jaxpf.rates.data import Floats


class Cells(NamedTuple):
    """A row for each mesh point: the step that leads to it, its number of events, and its exposure."""

    step: Any
    events: Any
    exposure: Any


class Reflected(NamedTuple):
    """The rate is β·exp(−α·X), and X a Brownian motion of volatility σ that is reflected into `bounds`.

    The events pin down β·exp(−α·X), so the spread of log β grows with α: a funnel. The third coordinate is therefore
    log β standardised by a normal approximation to its law given α; the first two are log σ and log α.
    """

    bounds: Any
    rate_error: Any

    @staticmethod
    def log_units(time: float, rate: float) -> Floats:
        return np.log([time**-0.5, 1, rate])

    def logs(self, coordinates: Any, prior_mean: Any, prior_sd: Any) -> tuple[Any, Any]:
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

    def logs(self, coordinates: Any, prior_mean: Any, prior_sd: Any) -> tuple[Any, Any]:
        return coordinates, 0

    def model(self, logs: Array, cells: Cells) -> FeynmanKac:
        sigma, lags, level = jnp.exp(logs[0]), cells.step / jnp.exp(logs[1]), logs[2]
        rows = _Row(jnp.exp(-lags), sigma * jnp.sqrt(-jnp.expm1(-2 * lags)), cells)
        return FeynmanKac(
            Partial(_gaussian_start, level, sigma), Partial(_gaussian_move, level), _log_potential, rows, ()
        )

    def advanced(self, draws: Floats, states: Floats, step: float, noise: Floats, mean_rate: float) -> Floats:
        level, kept = np.log(draws[:, 2] / mean_rate), np.exp(-step / draws[:, 1])
        return level + kept * (states - level) + self.change(draws, step) * noise

    def change(self, draws: Floats, step: float) -> Floats:
        return draws[:, 0] * np.sqrt(-np.expm1(-2 * step / draws[:, 1]))


Latent = Reflected | Gaussian


class _Row(NamedTuple):
    kept: Any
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
