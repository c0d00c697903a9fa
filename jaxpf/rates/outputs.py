"""The tables, figures and record of a finished run. docs/reference/formats.md describes them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.io.tables import write_csv
from jaxpf.plots.figure import saved_figure
from jaxpf.rates.result import RateFit
from jaxpf.rates.stored import describe
from jaxpf.runtime.system.files import replacing

SUFFIXES = ("png", "pdf", "svg")
OUTPUTS = (
    "run.json",
    *(f"{table}.csv" for table in ("samples", "intensity", "summary", "cycles", "forecast")),
    *(f"{figure}.{suffix}" for figure in ("intensity", "traces", "fit") for suffix in SUFFIXES),
)


def write_outputs(result: RateFit, folder: Path, suffix: str, labels: Mapping[str, Any]) -> None:
    run, findings = result._run, result._found
    # The record goes first and comes last, so a folder that has one is complete.
    (folder / "run.json").unlink(missing_ok=True)
    _write_tables(result, folder)
    # Figures left from before a run was extended would no longer match its tables.
    for each in {suffix} | {other for other in SUFFIXES if (folder / f"intensity.{other}").exists()}:
        _draw_figures(result, folder, each, labels)
    fit = findings.fit
    record = {"format": "jaxpf cox result", "version": 2} | describe(run)
    record |= {
        "burn_in": run.length.burn_in,
        "acceptance_rates": run.acceptance_rates(),
        "paths": len(findings.intensities),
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


def _draw_figures(result: RateFit, folder: Path, suffix: str, labels: Mapping[str, Any]) -> None:
    with saved_figure(folder / f"intensity.{suffix}", (9, 4)) as figure:
        result.plot(ax=figure.subplots(), **labels)
    size = len(result._run.settings.parameters)
    with saved_figure(folder / f"traces.{suffix}", (9, 2 * size)) as figure:
        result.plot_traces(axes=figure.subplots(size, sharex=True))
    if result._found.fit is not None:
        with saved_figure(folder / f"fit.{suffix}", (5, 5)) as figure:
            result.plot_fit(ax=figure.subplots())
