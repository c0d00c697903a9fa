"""The paper's second experiment (section 7.3): one PMMH chain on a Cox process, set up as the authors ran it."""

import hashlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxpf.inference.metropolis import pmmh
from jaxpf.mesh import event_mesh
from jaxpf.model import FeynmanKac
from jaxpf.models.cox_process import cox_on_points, cox_points
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.rates.data import ALPHA, BETA, QUANTILES, WINDOW, simulate
from jaxpf.runtime.system.progress import Report

Arrays = dict[str, np.ndarray]

DT = 0.1
PRIOR_VARIANCE = 2.5
MAX_PATHS = 2000


class CoxCell(NamedTuple):
    """One chain."""

    scheme: str
    num_particles: int

    @property
    def name(self) -> str:
        return f"cox_{self.scheme}_n{self.num_particles}"


# The chain whose latent paths the paper shows.
WITH_PATHS = CoxCell("systematic_partition", 32)


class Observed(NamedTuple):
    """The events, and the times and states of the path behind them if they were simulated."""

    event_times: NDArray[np.float64]
    window: tuple[float, float]
    truth: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None

    @classmethod
    def simulated(cls, seed: int) -> "Observed":
        """The data that `jaxpf cox` simulates with this seed."""
        data = simulate(seed, WINDOW)
        times, intensities = np.asarray(data.truth)
        return cls(data.events.times, WINDOW, (times, np.log(BETA / intensities) / ALPHA))

    @property
    def mesh(self) -> NDArray[np.float64]:
        return event_mesh(self.event_times, self.window, DT)[0]

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.event_times.astype("<f8").tobytes()).hexdigest()


def run_chain(key: Array, cell: CoxCell, observed: Observed, iterations: int, progress: Report) -> Arrays:
    """The draws of (log σ, log α, log β) after a tenth's burn-in, the acceptance rate, and for one cell the bands."""
    result = pmmh(
        key,
        Partial(_model, cox_points(observed.event_times, observed.window, DT)),
        _log_prior,
        np.zeros(3),
        num_iterations=iterations,
        num_particles=cell.num_particles,
        resampler=cell.scheme,
        keep_paths=cell == WITH_PATHS,
        thin_paths=-(-iterations // MAX_PATHS) if cell == WITH_PATHS else 1,
        progress=progress,
    )
    result.check()
    arrays = {"samples": np.asarray(result.samples)[0], "acceptance_rate": np.asarray(result.acceptance_rate)[0]}
    if cell == WITH_PATHS:
        arrays["bands"] = np.quantile(np.asarray(result.paths)[0], list(QUANTILES.values()), axis=0)
    return arrays


def _model(points: MeshPoint, theta: Array) -> FeynmanKac:
    sigma, alpha, beta = jnp.exp(theta)
    return cox_on_points(points, sigma=sigma, alpha=alpha, beta=beta, bounds=(0, 3))


def _log_prior(theta: Array) -> Array:
    return -jnp.sum(theta**2) / (2 * PRIOR_VARIANCE)
