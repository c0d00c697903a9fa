"""The tables, figures and record of a finished run. docs/reference/formats.md describes them."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.io.atomic import replacing
from jaxpf.io.events import Events
from jaxpf.io.tables import write_csv
from jaxpf.plots import plot_intensity, plot_rescaled_gaps, plot_trace
from jaxpf.plots.figure import saved_figure
from jaxpf.rates.data import Floats
from jaxpf.rates.report import Findings, acceptance_rates, cautions, printable
from jaxpf.rates.run import Run
from jaxpf.rates.settings import PARAMETERS
from jaxpf.rates.stored import describe

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
SUFFIXES = ("png", "pdf", "svg")
OUTPUTS = (
    "run.json",
    *(f"{table}.csv" for table in ("samples", "intensity", "summary")),
    *(f"{figure}.{suffix}" for figure in ("intensity", "traces", "fit") for suffix in SUFFIXES),
)


def write_outputs(run: Run, findings: Findings, folder: Path, suffix: str) -> None:
    # The record goes first and comes last, so a folder that has one is complete.
    (folder / "run.json").unlink(missing_ok=True)
    _write_tables(run, findings, folder)
    # Figures left from before a run was extended would no longer match its tables.
    for each in {suffix} | {other for other in SUFFIXES if (folder / f"intensity.{other}").exists()}:
        _draw_figures(run, findings, folder, each)
    fit = findings.fit
    record = {"format": "jaxpf cox result", "version": 1} | describe(run)
    record |= {
        "burn_in": run.length.burn_in,
        "acceptance_rates": acceptance_rates(run),
        "paths": len(findings.intensities),
        "fit": fit and {"distance": fit.distance, "p_value": fit.p_value},
        "warnings": list(cautions(run, findings)),
    }
    with replacing(folder / "run.json") as file:
        file.write(json.dumps(record, indent=2).encode() + b"\n")


def _write_tables(run: Run, findings: Findings, folder: Path) -> None:
    samples, events = run.samples(), run.data.events
    chain, draw = np.indices(samples.shape[:2]).reshape(2, -1)
    columns = dict(zip(PARAMETERS, samples.reshape(-1, 3).T, strict=True))
    write_csv(folder / "samples.csv", {"chain": chain, "draw": draw, **columns})
    times = _on_axis(events, _mesh_times(run))
    if events.origin:
        times = np.datetime_as_string(times, timezone="UTC" if events.origin.tzinfo else "naive")
    bands = dict(zip(QUANTILES, np.quantile(findings.intensities, list(QUANTILES.values()), axis=0), strict=True))
    write_csv(folder / "intensity.csv", {"time": times, "mean": findings.intensities.mean(axis=0), **bands})
    write_csv(folder / "summary.csv", findings.summary)


def _draw_figures(run: Run, findings: Findings, folder: Path, suffix: str) -> None:
    events, truth = run.data.events, run.data.truth
    with saved_figure(folder / f"intensity.{suffix}", (9, 4)) as figure:
        times, marks = _on_axis(events, _mesh_times(run)), _on_axis(events, events.times)
        known = None if truth is None else (truth[0], truth[1])
        ax = plot_intensity(times, findings.intensities, marks, truth=known, ax=figure.subplots())
        title = "Simulated events" if run.data.file is None else Path(run.data.file).name
        label = "time" if events.column.isdigit() else events.column
        zone = " (UTC)" if events.origin and events.origin.tzinfo else ""
        ax.set_title(_short(title), loc="left", parse_math=False)
        ax.set_xlabel(_short(label) + zone, parse_math=False)
        if events.origin:
            ax.set_ylabel("events per day")
    with saved_figure(folder / f"traces.{suffix}", (9, 6)) as figure:
        samples = np.moveaxis(run.samples(), -1, 0)
        for ax, name, draws in zip(figure.subplots(3, sharex=True), PARAMETERS, samples, strict=True):
            plot_trace(draws, log=True, ax=ax).set_ylabel(name)
            ax.label_outer()
    if findings.fit is not None:
        with saved_figure(folder / f"fit.{suffix}", (5, 5)) as figure:
            plot_rescaled_gaps(findings.fit.gaps, ax=figure.subplots())


def _mesh_times(run: Run) -> Floats:
    return np.r_[run.settings.window[0] + run.mesh.times[:-1], run.settings.window[1]]


def _on_axis(events: Events, times: Floats) -> Any:
    return times if events.origin is None else events.to_dates(times)


def _short(text: str) -> str:
    return printable(text if len(text) <= 36 else text[:33] + "...")
