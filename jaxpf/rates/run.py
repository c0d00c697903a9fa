"""A run of the chains: everything they have drawn."""

import dataclasses
import importlib.metadata
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxpf.inference.mcmc.metropolis_kernel import ChainState
from jaxpf.randomness.noise import STREAM_VERSION
from jaxpf.rates.data import Data, Floats
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.pilot import Pilot, run_pilot
from jaxpf.rates.settings import Settings
from jaxpf.runtime.system.progress import Report

MAX_DRAWS = 20_000_000
# The stored paths hold about this many numbers, but are never fewer or more than these.
PATH_BUDGET, FEWEST_PATHS, MOST_PATHS = 2**22, 256, 4096
# Mesh points × particles.
COSTLY = 60_000


class Length(NamedTuple):
    """How far each chain is to run, and any burn-in and forecast that the user chose. None changes a draw."""

    iterations: int
    chosen_burn_in: int | None = None
    forecast: float | None = None

    @classmethod
    def default(cls, mesh: Mesh) -> "Length":
        return cls(20_000 if mesh.times.size <= 400 else 10_000)

    def shortened(self, mesh: Mesh, pilot: Pilot) -> "Length":
        """For a costly filter. The mixture proposal still leaves an ESS in the thousands."""
        is_costly = pilot.twist or mesh.times.size * pilot.particles > COSTLY
        return self._replace(iterations=min(self.iterations, 8000)) if is_costly else self

    @property
    def burn_in(self) -> int:
        return self.iterations // 10 if self.chosen_burn_in is None else self.chosen_burn_in

    def check(self, chains: int, done: int = 0) -> None:
        if self.burn_in >= self.iterations:
            raise ValueError(f"--burn-in {self.burn_in} leaves none of {self.iterations} --iterations. Lower it.")
        if self.iterations < done:
            raise ValueError(f"The run has done {done} iterations, so --iterations cannot be {self.iterations}.")
        if chains * self.iterations > MAX_DRAWS:
            raise ValueError(f"A run holds {MAX_DRAWS:,} draws at most. Lower --iterations or --chains.")


@dataclasses.dataclass(frozen=True)
class Run:
    """Chains that have done `done` iterations. Going on makes a new `Run`, so an interrupt leaves none half changed.

    Attributes:
        history: The versions that ran the chains, each with the iteration that it started from.
        draws: Pieces with axes (chain, iteration, parameter), in the file's units, burn-in included.
        paths: The latent state, with axes (chain, path, point), at iterations 0, `thin`, 2·`thin`, …
        state: What the chains go on from, or None before the first iteration.
    """

    data: Data
    settings: Settings
    mesh: Mesh
    pilot: Pilot
    length: Length
    history: tuple[dict[str, Any], ...]
    draws: tuple[Floats, ...]
    paths: NDArray[np.float32]
    thin: int
    state: ChainState | None
    done: int

    @classmethod
    def start(cls, data: Data, settings: Settings, mesh: Mesh, length: Length, progress: Report) -> "Run":
        with jax.enable_x64(settings.precision == "float64"):
            pilot = run_pilot(mesh, settings, progress)
        settings = dataclasses.replace(settings, particles=pilot.particles, twist=pilot.twist)
        draws = np.empty((settings.chains, 0, len(settings.parameters)))
        paths = np.empty((settings.chains, 0, mesh.times.size), np.float32)
        history = ({"from_iteration": 0, **versions()},)
        return cls(data, settings, mesh, pilot, length, history, (draws,), paths, 1, None, 0)

    def version_changes(self) -> str:
        """How this installation differs from the one that last ran the chains, if it does."""
        last = self.history[-1]
        return ", ".join(f"{name} {last[name]} is now {now}" for name, now in versions().items() if now != last[name])

    def extended(self, state: ChainState, draws: Floats, paths: NDArray[np.float32]) -> "Run":
        """This run, after a chunk that ended in `state`."""
        kept, thin = self._with_paths(paths)
        done = self.done + draws.shape[1]
        return dataclasses.replace(self, draws=(*self.draws, draws), paths=kept, thin=thin, state=state, done=done)

    @property
    def burn_in(self) -> int:
        """A run that was interrupted within its burn-in shows its second half."""
        return self.length.burn_in if self.done > self.length.burn_in else self.done // 2

    def samples(self) -> Floats:
        """The draws after the burn-in."""
        return np.concatenate(self.draws, axis=1)[:, self.burn_in :]

    def posterior_paths(self) -> tuple[Floats, Floats]:
        """The paths after the burn-in, with axes (path, point), behind the parameters that each was drawn with."""
        first = -(-self.burn_in // self.thin)
        draws, paths = self.samples()[:, first * self.thin - self.burn_in :: self.thin], self.paths[:, first:]
        if paths.size == 0 and self.state is not None:
            draws, paths = self.samples()[:, -1:], self.state.path
        return draws.reshape(-1, draws.shape[-1]), paths.reshape(-1, self.mesh.times.size).astype(float)

    def acceptance_rates(self) -> list[float]:
        return [] if self.state is None else (np.asarray(self.state.num_accepted) / self.done).tolist()

    def _with_paths(self, new: NDArray[np.float32]) -> tuple[NDArray[np.float32], int]:
        """When the store is full, every second path goes. What is left does not depend on where the run paused."""
        room = int(np.clip(PATH_BUDGET // self.mesh.times.size, FEWEST_PATHS, MOST_PATHS)) // self.settings.chains
        paths, thin = np.concatenate([self.paths, new[:, -self.done % self.thin :: self.thin]], axis=1), self.thin
        while paths.shape[1] > room:
            paths, thin = paths[:, ::2], 2 * thin
        return paths, thin


def versions() -> dict[str, Any]:
    """All that can change the draws that a seed gives, short of the processor's model."""
    packages = {name: importlib.metadata.version(name) for name in ("jaxpf", "jax", "jaxlib")}
    return packages | {"random_stream": STREAM_VERSION, "backend": jax.default_backend()}
