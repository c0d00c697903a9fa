"""The steps of `jaxpf cox`. Whatever can be refused is refused before anything in the folder changes."""

import dataclasses
import io
import shutil
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.cli.cox.sampling import sample
from jaxpf.cli.runtime import progress_bar
from jaxpf.io.events import Events, read_events
from jaxpf.io.events.options import Options
from jaxpf.io.lock import locked
from jaxpf.rates import stored
from jaxpf.rates.data import WINDOW, Data, as_events, simulate
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.outputs import OUTPUTS, write_outputs
from jaxpf.rates.report import Findings, describe_data, describe_findings, describe_plan
from jaxpf.rates.run import Length, Run
from jaxpf.rates.settings import PAPER, Settings, with_tuples

REPLACEMENT = ".replacement"


def run(options: Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name from the user's file may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    data, folder = _read(options), options.out
    with locked(folder):
        # A run that replaces another is written beside it, and takes its place only when it is whole.
        pending = folder / REPLACEMENT
        replacing = (pending / stored.CHECKPOINT).exists() if options.resume else bool(_holds(folder))
        place = pending if replacing else folder
        resuming = options.resume and (place / stored.CHECKPOINT).exists()
        current = _resume(options, place, data) if resuming else _start(options, data)
        print(describe_plan(current))
        if replacing:
            print(f"The earlier run stays in {folder} until this one is finished.")
        try:
            if not resuming:
                shutil.rmtree(pending, ignore_errors=True)
                place.mkdir(exist_ok=True)
            current, signal = sample(current, place)
            if signal:
                progress = f"{current.done:,} of {current.length.iterations:,} iterations"
                print(f"jaxpf cox: interrupted after {progress}. Go on with --resume.", file=sys.stderr)
                return 128 + signal
            findings = Findings.of(current)
            write_outputs(current, findings, place, options.format)
            if replacing:
                _take_over(pending, folder)
        except OSError as error:
            raise OSError(f"Cannot write in {folder}: {error.strerror or error}. Mend that, then --resume.") from None
    print(f"\n{describe_findings(current, findings)}\n\nThe tables and figures are in {folder}")
    return 0


def _read(options: Namespace) -> Data | None:
    reading = _chosen(options, Options)
    if options.file is not None:
        return Data(read_events(options.file, **reading), options.file)
    if reading:
        raise ValueError(f"--{next(iter(reading)).replace('_', '-')} is for reading a file. Give FILE.")
    return None


def _start(options: Namespace, data: Data | None) -> Run:
    if not options.overwrite:
        _check_empty(options.out, options.resume)
    given = _given(options, data.events if data else as_events(np.empty(0)))
    if data is None:
        given = PAPER | {"window": WINDOW} | given
        data = simulate(options.seed, given["window"])
    print(describe_data(data))
    settings = Settings.choose(data.events, given)
    mesh = Mesh.build(data.events.times, settings)
    length = _length(options, Length.default(mesh))
    length.check(settings.chains)
    if options.resume:
        print(f"There is no checkpoint in {options.out}, so the run starts from the beginning.")
    with progress_bar(float("inf"), "pilot", unit=" filters") as bar:
        return Run.start(data, settings, mesh, length, bar.update)


def _resume(options: Namespace, place: Path, data: Data | None) -> Run:
    earlier = stored.load(place, data)
    print(describe_data(earlier.data))
    earlier.settings.check_same(_given(options, earlier.data.events), earlier.data.events)
    length = _length(options, earlier.length)
    length.check(earlier.settings.chains, earlier.done)
    print(f"Resuming after {earlier.done:,} iterations.")
    if (changes := earlier.version_changes()) and earlier.done < length.iterations:
        print(
            f"Warning: {changes}. Every stored draw is kept and the chains stay valid, "
            "but the new draws may differ from those of an unbroken run."
        )
    return dataclasses.replace(earlier, length=length)


def _chosen(options: Namespace, fields_of: Any) -> dict[str, Any]:
    values = {field.name: getattr(options, field.name, None) for field in dataclasses.fields(fields_of)}
    return with_tuples({name: value for name, value in values.items() if value is not None})


def _given(options: Namespace, events: Events) -> dict[str, Any]:
    given = (PAPER if options.paper else {}) | _chosen(options, Settings)
    return given | ({"window": events.parse_window(*options.window)} if options.window else {})


def _length(options: Namespace, default: Length) -> Length:
    burn_in = default.chosen_burn_in if options.burn_in is None else options.burn_in
    return Length(options.iterations or default.iterations, burn_in)


def _holds(folder: Path) -> list[str]:
    return [name for name in (stored.CHECKPOINT, *OUTPUTS) if (folder / name).exists()]


def _check_empty(folder: Path, resume: bool) -> None:
    found = _holds(folder)
    if found and resume:
        raise ValueError(f"{folder} holds {found[0]} but no checkpoint to resume. Use --overwrite, or another --out.")
    if found:
        go_on = "--resume to go on with it, " * (stored.CHECKPOINT in found)
        raise ValueError(f"{folder} already holds a run ({found[0]}). Use {go_on}--overwrite, or another --out.")


def _take_over(pending: Path, folder: Path) -> None:
    """Moves a finished run over the old one. If this is cut short, `--resume` finds the checkpoint and ends it."""
    for name in OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    # run.json is the first of the outputs, and marks a folder as complete.
    for name in (*reversed(OUTPUTS[1:]), stored.CHECKPOINT, OUTPUTS[0]):
        if (pending / name).exists():
            (pending / name).replace(folder / name)
    shutil.rmtree(pending)
