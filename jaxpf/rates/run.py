"""A run of the chains, with all that they have drawn, and its checkpoint file (see docs/reference/formats.md)."""

import dataclasses
import importlib.metadata
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxpf.inference.mcmc.metropolis_kernel import ChainState
from jaxpf.inference.mcmc.proposals import RandomWalk
from jaxpf.inference.storage import Arrays, decode, encode
from jaxpf.randomness.noise import STREAM_VERSION
from jaxpf.rates.data import Data, Floats, as_events
from jaxpf.rates.mesh import Mesh, Pieces
from jaxpf.rates.pilot import Pilot, run_pilot
from jaxpf.rates.posterior import Frame
from jaxpf.rates.settings import Settings, start_another
from jaxpf.runtime.platforms import platform
from jaxpf.runtime.system.archive import Advice, damaged, read_archive, write_archive
from jaxpf.runtime.system.naming import argument, for_caller
from jaxpf.runtime.system.progress import Report

Json = dict[str, Any]

MAX_DRAWS = 20_000_000
# A forecast further than this many windows rests on nothing that the events can show.
FURTHEST = 100
# The stored paths hold about this many numbers, but are never fewer or more than these.
PATH_BUDGET, FEWEST_PATHS, MOST_PATHS = 2**22, 256, 4096
# Mesh points × particles.
COSTLY = 60_000

CHECKPOINT = "checkpoint.npz"
FORMAT, VERSION = "jaxpf cox checkpoint", 2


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

    def check(self, settings: Settings, done: int) -> None:
        if self.burn_in >= self.iterations:
            burn_in = argument("burn_in", self.burn_in)
            raise ValueError(f"{burn_in} leaves none of {self.iterations} iterations. Lower it.")
        if self.iterations < done:
            raise ValueError(
                f"The run has done {done} iterations, so {argument('iterations')} cannot be {self.iterations}."
            )
        if settings.chains * self.iterations > MAX_DRAWS:
            raise ValueError(
                f"A run holds {MAX_DRAWS:,} draws at most. Lower {argument('iterations')} or {argument('chains')}."
            )
        if (ahead := self.forecast or 0) > FURTHEST * (settings.window[1] - settings.window[0]):
            raise ValueError(
                f"{argument('forecast', ahead)} is over {FURTHEST} times as long as the window. Check its unit."
            )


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
    history: tuple[Json, ...]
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


def versions() -> Json:
    """All that can change the draws that a seed gives, short of the processor's model."""
    packages = {name: importlib.metadata.version(name) for name in ("jaxpf", "jax", "jaxlib")}
    return packages | {"random_stream": STREAM_VERSION, "backend": platform()}


class Stored(NamedTuple):
    """A checkpoint. Its run has the simulated events, or else a stand-in for the user's: their counts on its mesh."""

    run: Run
    source: Json

    def with_data(self, data: Data | None) -> Run:
        """The run, if it was made from `data`. None stands for the simulated events that the checkpoint holds."""
        file = self.source["file"]
        if (data and data.fingerprint()) != (file and self.source["sha256"]):
            simulate = for_caller("Give None for the data", "Leave out FILE")
            origin, fix = ("simulated", simulate) if file is None else (f"from {file!r}", "Give that file")
            raise ValueError(
                f"The run to resume has other data: {self.source['events']:,} events {origin}. {fix}, "
                f"or {start_another()}."
            )
        return dataclasses.replace(self.run, data=data or self.run.data)


def as_record(run: Run) -> Json:
    """What made the run, as JSON."""
    events = run.data.events
    return {
        "data": {
            "file": run.data.file,
            "column": events.column,
            "events": len(events),
            "trials": events.num_trials,
            "origin": events.origin and events.origin.isoformat(),
            "sha256": run.data.fingerprint(),
        },
        "settings": dataclasses.asdict(run.settings),
        "iterations": run.length.iterations,
        "burn_in": run.length.chosen_burn_in,
        "forecast": run.length.forecast,
        "log_z_variance": run.pilot.variance,
        "history": run.history,
    }


def save_checkpoint(run: Run, folder: Path) -> None:
    arrays: Arrays = {"draws": np.concatenate(run.draws, axis=1), "paths": run.paths}
    arrays |= {"mesh_times": run.mesh.times, "mesh_edges": run.mesh.edges}
    for group, fields in ("pieces", run.mesh.pieces), ("frame", run.pilot.frame):
        arrays |= {f"{group}_{name}": value for name, value in fields._asdict().items()}
    if run.data.truth is not None:
        # Another release might simulate other events from the same seed.
        arrays |= {"simulated_events": run.data.events.times, "simulated_truth": run.data.truth}
    header = as_record(run) | {"path_thin": run.thin, "state": encode(run.state, "state", arrays)}
    write_archive(folder / CHECKPOINT, FORMAT, VERSION, header, arrays)


def load_checkpoint(folder: Path) -> Stored:
    advice = Advice(
        f"Choose another {argument('out')}.", f"Restore a copy, or start again with {argument('overwrite', True)}."
    )
    header, arrays = read_archive(folder / CHECKPOINT, {FORMAT: VERSION}, advice)
    try:
        if header["version"] == 1:
            _migrate(header, arrays)
        return Stored(_run(header, arrays), header["data"])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise damaged(folder / CHECKPOINT, error, advice) from None


def _run(header: Json, arrays: Arrays) -> Run:
    group = lambda prefix: {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    settings, source = Settings(**{name: _as_tuple(x) for name, x in header["settings"].items()}), header["data"]
    mesh = Mesh(arrays["mesh_times"], arrays["mesh_edges"], Pieces(**group("pieces_")))
    draws, paths, thin, state = arrays["draws"], arrays["paths"], header["path_thin"], decode(header["state"], arrays)
    done = draws.shape[1]
    if paths.shape != (settings.chains, -(-done // thin), mesh.times.size) or (state is None) != (done == 0):
        raise ValueError("its arrays do not agree")
    if source["file"] is None:
        data = Data(as_events(arrays["simulated_events"]), truth=arrays["simulated_truth"])
    else:
        origin = source["origin"] and datetime.fromisoformat(source["origin"])
        events = mesh.as_events(settings, origin, source["column"])
        data = Data(events, source["file"], digest=source["sha256"])
    pilot = Pilot(Frame(**group("frame_")), settings.particles or 0, header["log_z_variance"], bool(settings.twist))
    length = Length(header["iterations"], header["burn_in"], header["forecast"])
    return Run(data, settings, mesh, pilot, length, tuple(header["history"]), (draws,), paths, thin, state, done)


def _migrate(header: Json, arrays: Arrays) -> None:
    """Version 1 had whole cells, all observed; paths of X; and plain random walks, which its chains keep."""
    header["settings"] |= {"proposal": "random_walk", "twist": False}
    header["forecast"] = None
    edges, (chains, done, _) = arrays["mesh_edges"][:, None], arrays["draws"].shape
    pieces = Pieces(edges[:-1], edges[1:], np.diff(edges, axis=0), arrays["mesh_counts"][:, None])
    arrays |= {f"pieces_{name}": value for name, value in pieces._asdict().items()}
    mean_rate, state = pieces.counts.sum() / pieces.exposure.sum(), None
    as_log_rates = lambda draws, x: (np.log(draws[..., 2:] / mean_rate) - draws[..., 1:2] * x).astype(x.dtype)
    arrays["paths"] = as_log_rates(arrays["draws"][:, :: header["path_thin"]], arrays["paths"])
    if done:
        read = lambda *names: [arrays[f"state_{name}"] for name in names]
        path = as_log_rates(arrays["draws"][:, -1], arrays["state_path"])
        walk = RandomWalk(*read("walk_mean", "walk_root", "walk_streak"))
        point, counters = read("position", "log_prior", "log_z"), read("accepted", "invalid", "bad_start")
        fields = [np.full(chains, done, np.int32), *point, path, walk, *counters]
        state = ChainState._make([*fields, *ChainState._field_defaults.values()])
    header["state"] = encode(state, "state", arrays)


def _as_tuple(value: Any) -> Any:
    """JSON gives pairs as lists."""
    return tuple(map(_as_tuple, value)) if isinstance(value, list) else value
