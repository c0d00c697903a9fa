"""A fit that is kept in a folder, with its tables, figures and record. docs/reference/formats.md describes them.

Whatever can be refused is refused before anything in the folder changes.
"""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.io.tables import write_csv
from jaxpf.plots.figure import saved_figure
from jaxpf.rates.request import Request, sample
from jaxpf.rates.result import RateFit
from jaxpf.rates.run import CHECKPOINT, as_record, load_checkpoint, save_checkpoint
from jaxpf.runtime.system.files import locked, replacing
from jaxpf.runtime.system.naming import argument

Labels = dict[str, Any]
"""The title and axis labels, as arguments of `RateFit.plot`."""

REPLACEMENT = ".replacement"

SUFFIXES = ("png", "pdf", "svg")
OUTPUTS = (
    "run.json",
    *(f"{table}.csv" for table in ("samples", "intensity", "summary", "cycles", "forecast")),
    *(f"{figure}.{suffix}" for figure in ("intensity", "traces", "fit") for suffix in SUFFIXES),
)


def fit_in_folder(
    request: Request, folder: Path, resume: bool, overwrite: bool, suffix: str, labels: Labels
) -> RateFit:
    go_on = argument("resume", True)
    if not folder.exists():
        _ = request.data  # A file that cannot be read leaves no empty folder behind.
    with locked(folder, option=argument("out")):
        # A run that replaces another is written beside it, and takes its place only when it is whole.
        pending = folder / REPLACEMENT
        replacing = (pending / CHECKPOINT).exists() if resume else bool(_holds(folder))
        place = pending if replacing else folder
        resuming = resume and (place / CHECKPOINT).exists()
        if not resuming and not overwrite:
            _check_empty(folder, resume)
        if resume and not resuming:
            request.say(f"There is no checkpoint in {folder}, so the run starts from the beginning.")
        run = request.announced(request.resume(load_checkpoint(place)) if resuming else request.start())
        if replacing:
            request.say(f"The earlier run stays in {folder} until this one is finished.")
        try:
            if not resuming:
                shutil.rmtree(pending, ignore_errors=True)
                place.mkdir(exist_ok=True)
            result = sample(run, request, lambda fit: save_checkpoint(fit.state, place), f"Go on with {go_on}.")
            write_outputs(result, place, suffix, labels)
            if replacing:
                _take_over(pending, folder)
        except OSError as error:
            raise OSError(f"Cannot write in {folder}: {error.strerror or error}. Mend that, then {go_on}.") from None
    return result


def _holds(folder: Path) -> list[str]:
    return [name for name in (CHECKPOINT, *OUTPUTS) if (folder / name).exists()]


def _check_empty(folder: Path, resume: bool) -> None:
    found, afresh = _holds(folder), f"{argument('overwrite', True)}, or another {argument('out')}"
    if found and resume:
        raise ValueError(f"{folder} holds {found[0]} but no checkpoint to resume. Use {afresh}.")
    if found:
        go_on = f"{argument('resume', True)} to go on with it, " * (CHECKPOINT in found)
        raise ValueError(f"{folder} already holds a run ({found[0]}). Use {go_on}{afresh}.")


def _take_over(pending: Path, folder: Path) -> None:
    """Moves a finished run over the old one. If this is cut short, a resume finds the checkpoint and ends it."""
    for name in OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    # run.json is the first of the outputs, and marks a folder as complete.
    for name in (*reversed(OUTPUTS[1:]), CHECKPOINT, OUTPUTS[0]):
        if (pending / name).exists():
            (pending / name).replace(folder / name)
    shutil.rmtree(pending)


def write_outputs(result: RateFit, folder: Path, suffix: str, labels: Labels) -> None:
    run, fit = result._run, result._found.fit
    # The record goes first and comes last, so a folder that has one is complete.
    (folder / "run.json").unlink(missing_ok=True)
    _write_tables(result, folder)
    # Figures left from before a run was extended would no longer match its tables.
    for each in {suffix} | {other for other in SUFFIXES if (folder / f"intensity.{other}").exists()}:
        _draw_figures(result, folder, each, labels)
    record = {"format": "jaxpf cox result", "version": 2} | as_record(run)
    record |= {
        "burn_in": run.length.burn_in,
        "acceptance_rates": run.acceptance_rates(),
        "paths": len(result._found.intensities),
        "fit": fit and {"distance": fit.distance, "p_value": fit.p_value},
        "notes": result.events.notes,
        "warnings": result.warnings,
    }
    with replacing(folder / "run.json") as file:
        file.write(json.dumps(record, indent=2).encode() + b"\n")


def _write_tables(result: RateFit, folder: Path) -> None:
    tables = {"samples": result.samples(), "intensity": result.intensity(), "summary": result.summary().reset_index()}
    tables |= {"cycles": result.cycles()} if result._found.effects else {}
    tables |= {"forecast": result.forecast()} if result._found.future else {}
    is_zoned = result.events.origin and result.events.origin.tzinfo
    for name, table in tables.items():
        for column in table.select_dtypes(["datetime", "datetimetz"]):
            dates = table[column].to_numpy("M8[us]")
            table[column] = np.datetime_as_string(dates, timezone="UTC" if is_zoned else "naive")
        write_csv(folder / f"{name}.csv", table)


def _draw_figures(result: RateFit, folder: Path, suffix: str, labels: Labels) -> None:
    with saved_figure(folder / f"intensity.{suffix}", (9, 4)) as figure:
        result.plot(ax=figure.subplots(), **labels)
    size = len(result._run.settings.parameters)
    with saved_figure(folder / f"traces.{suffix}", (9, 2 * size)) as figure:
        result.plot_traces(axes=figure.subplots(size, sharex=True))
    if result._found.fit is not None:
        with saved_figure(folder / f"fit.{suffix}", (5, 5)) as figure:
            result.plot_fit(ax=figure.subplots())
