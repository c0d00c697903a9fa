"""A short run that finds where the posterior lies, and which filter estimates its likelihood well."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf.inference.evaluation import doublings, next_size
from jaxpf.inference.target import Target
from jaxpf.rates.data import Floats, seeded_key
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.posterior import Frame, Posterior
from jaxpf.rates.settings import Settings
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.system.naming import argument
from jaxpf.runtime.system.progress import Report
from jaxpf.twisting.fitting import fit_twist
from jaxpf.twisting.twisted import Twist

LogDensity = Callable[[Floats], Floats]

# PMMH gives the most for its cost when the variance of log Z is near 1, and fails fast above 3 or so.
TARGET_VARIANCE, NOISY = 1.0, 3.0
FEWEST_PARTICLES, MOST_PARTICLES = 64, 1024
RUNS_A_PARAMETER, MAX_ROUNDS = 32, 20
# Past this standard deviation of the log rate's change in a step, the mesh is coarse. A reflected path may then bounce
# or not, and a twist follows one of the two: its log Z is steady, and can be too low by hundreds.
COARSE_STEP = 0.5


class Pilot(NamedTuple):
    """The middle and the spread of the posterior; the filter; and the variance of log Z there with that filter."""

    frame: Frame
    particles: int
    variance: float
    twist: bool = False


def _estimate(key: Array, target: Target, job: tuple[Array, Array, Twist | None]) -> Array:
    """The log posterior density at one position, from one filter."""
    number, position, twist = job
    log_z = dataclasses.replace(target, twist=twist).log_z(position, jax.random.fold_in(key, number))
    return log_z + target.log_prior(position)


def _twist_at(key: Array, target: Target, job: tuple[Array, Array]) -> Twist:
    """A program of its own, since it is slow to compile and serves any number of particles."""
    return fit_twist(jax.random.fold_in(key, ~job[0]), target.model(job[1]))


def run_pilot(mesh: Mesh, settings: Settings, progress: Report) -> Pilot:
    posterior, generator = Posterior.build(mesh, settings), np.random.default_rng(settings.seed)
    most = settings.particles or min(MOST_PARTICLES, mesh.max_particles(settings.chains))
    key, target = seeded_key(settings.seed, "pilot"), posterior.target(settings, most)

    def search(frame: Frame, twisted: bool, may_give_up: bool) -> Pilot:
        particles = settings.particles or min(FEWEST_PARTICLES, most)

        def log_density(positions: Floats) -> Floats:
            jobs = jax.device_put((generator.integers(2**32, size=len(positions), dtype=np.uint32), positions))
            twists = map_on_devices(Partial(_twist_at, key, target), jobs) if twisted else None
            estimator = Partial(_estimate, key, dataclasses.replace(target, num_particles=particles))
            values = np.asarray(map_on_devices(estimator, (*jobs, twists)), float)
            progress(len(positions))
            return np.where(np.isfinite(values), values, -np.inf)

        while True:
            # Too few particles favour a rate that is too rough, so the search is repeated whenever they are raised.
            frame = _locate(log_density, frame, generator)
            variance = _roughness(log_density, frame, generator) if twisted else _variance(log_density, frame)
            excess = variance / TARGET_VARIANCE
            if excess <= 1 or particles == most or (may_give_up and particles * excess > 2 * most):
                return Pilot(frame, particles, variance, twisted)
            particles = next_size(doublings(particles, most), particles, excess)

    num_waves = len(settings.parameters) - 3
    spread = np.r_[posterior.prior_sd[:2].clip(max=1.5), 1, np.full(num_waves, 0.5)]
    guess = Frame(np.r_[posterior.prior_mean[:2], np.zeros(1 + num_waves)], np.diag(spread))
    first = search(guess, bool(settings.twist), may_give_up=settings.twist is None)
    # A twist takes longer to compile than most fits take to run, so it is for those that need it.
    if settings.twist is not None or first.variance <= (NOISY if settings.particles else 2 * TARGET_VARIANCE):
        return first
    second = search(Frame(first.frame.centre, guess.root / 2), True, may_give_up=False)
    change = posterior.latent.change(posterior.parameters(second.frame.centre[None]), np.diff(mesh.times).max())
    may_bounce = settings.latent == "reflected" and change[0] > COARSE_STEP
    return first if may_bounce or second.variance > first.variance else second


def _variance(log_density: LogDensity, frame: Frame) -> float:
    return float(_finite(log_density(np.tile(frame.centre, (_num_runs(frame), 1)))).var(ddof=1))


def _roughness(log_density: LogDensity, frame: Frame, generator: np.random.Generator) -> float:
    """The variance of a twisted log Z, from close pairs about the posterior: a twist may hold at its centre alone.

    A quantile passes over the few fits that fail, as the chains do.
    """
    draws = generator.standard_normal((2, _num_runs(frame), len(frame.centre)))
    here, beside = (log_density(frame.coordinates(0.7 * draws[0] + shift * draws[1])) for shift in (0, 0.02))
    with np.errstate(invalid="ignore"):
        halved_squares = np.nan_to_num((here - beside) ** 2 / 2, nan=1e6, posinf=1e6)
    # That quantile of χ² with one degree of freedom is 1.64.
    return float(np.quantile(halved_squares, 0.8)) / 1.64


def _locate(log_density: LogDensity, frame: Frame, generator: np.random.Generator) -> Frame:
    """Moves a normal law towards the posterior by importance sampling, tempered so that a quarter of draws count."""
    arrived, runs, size = 0, _num_runs(frame), len(frame.centre)
    for _ in range(MAX_ROUNDS):
        draws = 1.2 * generator.standard_normal((runs, size))
        log_ratio = log_density(frame.coordinates(draws)) + 0.5 * ((draws / 1.2) ** 2).sum(axis=1)
        log_ratio -= _finite(log_ratio).max()
        for power in 0.7 ** np.arange(80):
            weights = np.exp(power * log_ratio) / np.exp(power * log_ratio).sum()
            if 1 / (weights**2).sum() >= runs / 4:
                break
        # Spread is measured from the old centre, so the law stretches along the way that it is moving.
        spread = (weights * draws.T) @ draws + 1e-3 * np.eye(size)
        frame = Frame(frame.coordinates(weights @ draws), np.linalg.cholesky(spread).T @ frame.root)
        if (arrived := arrived + bool(power > 0.6)) == 2:
            break
    return frame


def _num_runs(frame: Frame) -> int:
    return RUNS_A_PARAMETER * len(frame.centre)


def _finite(values: Floats) -> Floats:
    if np.isfinite(values).sum() < 2:
        raise ValueError(
            f"The events have no finite likelihood near the priors' medians. Check that {argument('prior_sigma')} and "
            f"{argument('prior_beta')} are in the file's unit of time, or leave the priors out."
        )
    return values[np.isfinite(values)]
