"""A run as a checkpoint file, and back. docs/reference/formats.md describes the file."""

import dataclasses
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpf.inference.mcmc.adaptation import RandomWalk
from jaxpf.inference.mcmc.metropolis_kernel import ChainState
from jaxpf.inference.storage import decode, encode
from jaxpf.rates.data import Data, as_events
from jaxpf.rates.mesh import Mesh, Pieces
from jaxpf.rates.pilot import Pilot
from jaxpf.rates.posterior import Frame
from jaxpf.rates.run import Length, Run
from jaxpf.rates.settings import Settings, with_tuples
from jaxpf.runtime.system.archive import damaged, read_archive, write_archive

CHECKPOINT = "checkpoint.npz"
FORMAT, VERSION = "jaxpf cox checkpoint", 2


class Stored(NamedTuple):
    """A checkpoint. Its run has the simulated events, or else a stand-in for the user's: their counts on its mesh."""

    run: Run
    source: dict[str, Any]

    def with_data(self, data: Data | None) -> Run:
        """The run, if it was made from `data`. None stands for the simulated events that the checkpoint holds."""
        file = self.source["file"]
        if (data and data.fingerprint()) != (file and self.source["sha256"]):
            origin, fix = ("simulated", "Leave out FILE") if file is None else (f"from {file!r}", "Give that file")
            raise ValueError(
                f"The run to resume has other data: {self.source['events']:,} events {origin}. {fix}, "
                "or choose another --out."
            )
        return dataclasses.replace(self.run, data=data or self.run.data)


def describe(run: Run) -> dict[str, Any]:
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


def save(run: Run, folder: Path) -> None:
    arrays: dict[str, Any] = {"draws": np.concatenate(run.draws, axis=1), "paths": run.paths}
    arrays |= {"mesh_times": run.mesh.times, "mesh_edges": run.mesh.edges}
    for group, fields in ("pieces", run.mesh.pieces), ("frame", run.pilot.frame):
        arrays |= {f"{group}_{name}": value for name, value in fields._asdict().items()}
    if run.data.truth is not None:
        # Another release might simulate other events from the same seed.
        arrays |= {"simulated_events": run.data.events.times, "simulated_truth": run.data.truth}
    header = describe(run) | {"path_thin": run.thin, "state": encode(run.state, "state", arrays)}
    write_archive(folder / CHECKPOINT, FORMAT, VERSION, header, arrays)


def load(folder: Path) -> Stored:
    header, arrays = read_archive(folder / CHECKPOINT, {FORMAT: VERSION})
    try:
        if header["version"] == 1:
            _migrate(header, arrays)
        return Stored(_run(header, arrays), header["data"])
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise damaged(folder / CHECKPOINT, error) from None


def _run(header: dict[str, Any], arrays: dict[str, Any]) -> Run:
    group = lambda prefix: {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    settings, source = Settings(**with_tuples(header["settings"])), header["data"]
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


def _migrate(header: dict[str, Any], arrays: dict[str, Any]) -> None:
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
        state = ChainState._make(
            [
                np.full(chains, done, np.int32),
                *read("position", "log_prior", "log_z"),
                as_log_rates(arrays["draws"][:, -1], *read("path")),
                RandomWalk(*read("walk_mean", "walk_root", "walk_streak")),
                *read("accepted", "invalid", "bad_start"),
                *ChainState._field_defaults.values(),
            ]
        )
    header["state"] = encode(state, "state", arrays)
