"""A run as a checkpoint file, and back. docs/reference/formats.md describes the file."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.io.checkpoint import damaged, read_checkpoint, write_checkpoint
from jaxpf.rates.data import Data, as_events
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.pilot import Pilot
from jaxpf.rates.posterior import Frame
from jaxpf.rates.run import Length, Run
from jaxpf.rates.settings import Settings, with_tuples

CHECKPOINT = "checkpoint.npz"
FORMAT, VERSION = "jaxpf cox checkpoint", 1
STATE = (
    "position",
    "log_prior",
    "log_z",
    "path",
    "walk_mean",
    "walk_root",
    "walk_streak",
    "accepted",
    "invalid",
    "bad_start",
)


def describe(run: Run) -> dict[str, Any]:
    """What made the run, as JSON."""
    events = run.data.events
    return {
        "data": {
            "file": run.data.file,
            "column": events.column,
            "events": len(events),
            "origin": events.origin and events.origin.isoformat(),
            "sha256": run.data.fingerprint(),
        },
        "settings": dataclasses.asdict(run.settings),
        "iterations": run.length.iterations,
        "burn_in": run.length.chosen_burn_in,
        "log_z_variance": run.pilot.variance,
        "history": run.history,
    }


def save(run: Run, folder: Path) -> None:
    arrays: dict[str, Any] = {"draws": np.concatenate(run.draws, axis=1), "paths": run.paths}
    for group, fields in ("mesh", run.mesh._asdict()), ("frame", run.pilot.frame._asdict()), ("state", run.state):
        arrays |= {f"{group}_{name}": value for name, value in fields.items()}
    if run.data.truth is not None:
        # Another release might simulate other events from the same seed.
        arrays |= {"simulated_events": run.data.events.times, "simulated_truth": run.data.truth}
    write_checkpoint(folder / CHECKPOINT, FORMAT, VERSION, describe(run) | {"path_thin": run.thin}, arrays)


def load(folder: Path, data: Data | None) -> Run:
    """The run in `folder`, if it was made from `data`. None stands for simulated events, which the checkpoint holds."""
    header, arrays = read_checkpoint(folder / CHECKPOINT, FORMAT, VERSION)
    try:
        made_from = header["data"]
        file, count, fingerprint = made_from["file"], made_from["events"], made_from["sha256"]
        if file is None:
            simulated = Data(as_events(arrays["simulated_events"]), truth=arrays["simulated_truth"])
        run = _run(header, arrays, simulated if file is None else data)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise damaged(folder / CHECKPOINT, error) from None
    if (data and data.fingerprint()) != (file and fingerprint):
        source, fix = ("simulated", "Leave out FILE") if file is None else (f"from {file!r}", "Give that file")
        raise ValueError(
            f"The run to resume has other data: {count:,} events {source}. {fix}, or choose another --out."
        )
    return run


def _run(header: dict[str, Any], arrays: dict[str, Any], data: Any) -> Run:
    group = lambda prefix: {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}
    settings = Settings(**with_tuples(header["settings"]))
    mesh, state, thin = Mesh(**group("mesh_")), group("state_"), header["path_thin"]
    draws, paths = arrays["draws"], arrays["paths"]
    done = draws.shape[1]
    if paths.shape != (settings.chains, -(-done // thin), mesh.times.size) or set(state) != set(STATE if done else ()):
        raise ValueError("its arrays do not agree")
    pilot = Pilot(Frame(**group("frame_")), header["settings"]["particles"], header["log_z_variance"])
    length = Length(header["iterations"], header["burn_in"])
    return Run(data, settings, mesh, pilot, length, tuple(header["history"]), (draws,), paths, thin, state, done)
