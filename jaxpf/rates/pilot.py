"""A short run that finds where the posterior lies, and how many particles estimate its likelihood well."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpf.filter import particle_filter
from jaxpf.rates.data import Floats, seeded_key
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.posterior import Frame, Posterior
from jaxpf.rates.settings import Settings
from jaxpf.replicates import Progress
from jaxpf.resampling.protocol import Resampler
from jaxpf.resampling.schemes import as_resampler
from jaxpf.runtime.devices import map_on_devices

# PMMH gives the most for its cost when the variance of log Z is near 1, and fails fast above 3 or so.
TARGET_VARIANCE = 1.0
FEWEST_PARTICLES, MOST_PARTICLES = 64, 1024
RUNS_A_ROUND, MAX_ROUNDS = 96, 15


class Pilot(NamedTuple):
    """Where the chains start, the number of particles, and the variance of log Z there with that many."""

    frame: Frame
    particles: int
    variance: float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Estimator:
    key: Array
    posterior: Posterior
    resampler: Resampler
    particles: int = dataclasses.field(metadata={"static": True})

    def __call__(self, job: tuple[Array, Array]) -> Array:
        number, position = job
        model = self.posterior.model(position)
        run = particle_filter(jax.random.fold_in(self.key, number), model, self.particles, resampler=self.resampler)
        return run.log_z + self.posterior.log_prior(position)


def run_pilot(mesh: Mesh, settings: Settings, progress: Progress) -> Pilot:
    posterior, generator = Posterior.build(mesh, settings), np.random.default_rng(settings.seed)
    most = settings.particles or min(MOST_PARTICLES, mesh.max_particles(settings.chains))
    particles = settings.particles or min(FEWEST_PARTICLES, most)
    frame = Frame(np.r_[posterior.prior_mean[:2], 0], np.diag(np.r_[posterior.prior_sd[:2].clip(max=1.5), 1]))
    held = seeded_key(settings.seed, "pilot"), posterior.on_device(), as_resampler(settings.resampler)

    def log_density(positions: Floats) -> Floats:
        numbers = generator.integers(2**32, size=len(positions), dtype=np.uint32)
        values = np.asarray(map_on_devices(_Estimator(*held, particles), jax.device_put((numbers, positions))), float)
        progress(len(positions))
        return np.where(np.isfinite(values), values, -np.inf)

    while True:
        # Too few particles favour a σ that is too large, so the search is repeated whenever they are raised.
        frame = _locate(log_density, frame, generator)
        variance = float(_finite(log_density(np.tile(frame.centre, (RUNS_A_ROUND, 1)))).var(ddof=1))
        if variance <= TARGET_VARIANCE or particles == most:
            return Pilot(frame, particles, variance)
        # The variance falls like 1 / N. Powers of two let compiled programs serve again.
        particles = min(most, particles * 2 ** math.ceil(math.log2(variance / TARGET_VARIANCE)))


def _locate(log_density: Callable[[Floats], Floats], frame: Frame, generator: np.random.Generator) -> Frame:
    """Moves a normal law towards the posterior by importance sampling, tempered so that a quarter of draws count."""
    arrived = 0
    for _ in range(MAX_ROUNDS):
        draws = 1.2 * generator.standard_normal((RUNS_A_ROUND, 3))
        log_ratio = log_density(frame.coordinates(draws)) + 0.5 * ((draws / 1.2) ** 2).sum(axis=1)
        log_ratio -= _finite(log_ratio).max()
        for power in 0.7 ** np.arange(80):
            weights = np.exp(power * log_ratio) / np.exp(power * log_ratio).sum()
            if 1 / (weights**2).sum() >= RUNS_A_ROUND / 4:
                break
        # Spread is measured from the old centre, so the law stretches along the way that it is moving.
        spread = (weights * draws.T) @ draws + 1e-3 * np.eye(3)
        frame = Frame(frame.coordinates(weights @ draws), np.linalg.cholesky(spread).T @ frame.root)
        if (arrived := arrived + (power > 0.6)) == 2:
            break
    return frame


def _finite(values: Floats) -> Floats:
    if np.isfinite(values).sum() < 2:
        raise ValueError(
            "The events have no finite likelihood near the priors' medians. Check that --prior-sigma and --prior-beta "
            "are in the file's unit of time, or leave the priors at their defaults."
        )
    return values[np.isfinite(values)]
