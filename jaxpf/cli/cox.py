"""Fit a Cox process to event times by PMMH: how did their rate change?"""

import argparse
import inspect
import io
import sys
from dataclasses import fields
from typing import Any

from jaxpf.cli.options import finite, integer, positive
from jaxpf.inference.driver import Interrupted
from jaxpf.io.events.options import CORRECTIONS, DATE_ORDERS, MISSING_PERIODS, Options
from jaxpf.rates.fit import MAX_CHAINS, fit_rate
from jaxpf.rates.settings import LATENTS, MESHES, Settings
from jaxpf.resampling import SCHEMES
from jaxpf.runtime.system.naming import called_as


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """An option that is left out is None, so that a resumed run can supply its own."""
    parser.usage = "%(prog)s [FILE] [options]"
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="event times, a log or counts, as text, JSON, .xlsx, Parquet or .npy (default: simulate the paper's)",
    )
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on with the run in --out, or extend it")
    earlier.add_argument("--overwrite", action="store_true", help="replace the run in --out")

    add_reading_arguments(parser)

    about = "Times and lengths are in the file's unit. For dates a length is in days, or as in 12h or 1year."
    add = parser.add_argument_group("the model", about).add_argument
    laws = "the rate is beta * exp(-alpha * X) for a reflected Brownian motion X (default), or its log is an OU process"
    add("--latent", choices=LATENTS, help=laws)
    period: dict[str, Any] = {"nargs": 2, "metavar": ("START", "END")}
    add("--window", **period, help="the period observed (default: first to last event)")
    add("--gap", **period, action="append", dest="gaps", help="a time that was not observed (repeatable)")
    add("--cycle", action="append", dest="cycles", metavar="PERIOD", help="add a periodic term (repeatable)")
    add("--forecast", metavar="LENGTH", help="carry the rate this far past the window")
    add("--dt", help="the time step (default: a 200th of the window, or the period of a table's counts)")
    meshes = "count events at the nearest step; give each a point; or halve the steps where they crowd"
    add("--mesh", choices=MESHES, help=f"{meshes} (default: grid, or adaptive with --latent gaussian)")
    add("--bounds", nargs=2, type=finite, metavar=("LOW", "HIGH"), help="the range of X (default: 0 3)")
    for name in "sigma", "alpha", "tau", "beta":
        text = f"{name}'s log-normal prior: its median and the sd of its log"
        add(f"--prior-{name}", nargs=2, type=positive, metavar=("MEDIAN", "SD"), help=text)
    add("--paper", action="store_true", help="the paper's priors, step and mesh (the default without FILE)")

    add = parser.add_argument_group("the sampler").add_argument
    add("--particles", type=integer(1, 10**8), metavar="N", help="(default: chosen by a pilot run)")
    add("--twist", action=argparse.BooleanOptionalAction, help="twist the filter (default: if the pilot needs it)")
    add("--iterations", type=integer(1), metavar="N", help="of each chain (default: 20000; 10000 on a fine mesh)")
    add("--burn-in", type=integer(0), metavar="N", help="iterations to drop (default: a tenth)")
    add("--chains", type=integer(1, MAX_CHAINS), metavar="N", help=f"(default: {Settings.chains})")
    add("--resampler", choices=SCHEMES, metavar="NAME", help=f"{', '.join(SCHEMES)} (default: {Settings.resampler})")

    add = parser.add_argument_group("the figure of the rate").add_argument
    for name, default in ("title", "the file's name"), ("xlabel", "the column's name"), ("ylabel", "the rate's unit"):
        add(f"--{name}", metavar="TEXT", help=f"(default: {default})")


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    about = "Needed only to choose rows, or where it is ambiguous."
    add = parser.add_argument_group("reading FILE", about).add_argument
    add("--column", metavar="NAME", help="the time column: a name, a position from 1, or parts as in Date+Time")
    add("--count", metavar="COLUMN", help="the column of counts, or none if each row is one event")
    add("--exposure", metavar="COLUMN", help="a column that scales the rate of the counts, such as a population")
    add("--missing-periods", choices=MISSING_PERIODS, help="how to take a period that has no row among the counts")
    add("--cumulative", action=argparse.BooleanOptionalAction, help="whether the counts are running totals")
    add("--corrections", choices=CORRECTIONS, help="net a negative count against earlier ones, or leave its period out")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep the rows with this value (repeatable)")
    add("--period", nargs=2, metavar=("START", "END"), help="keep what lies from START up to, but not at, END")
    add("--trial", metavar="COLUMN", help="the column of trials, or rows or columns if each is one trial")
    add("--num-trials", type=integer(1), metavar="N", help="the number of trials, if empty ones are not in FILE")
    add("--drop-missing", action="store_true", default=None, help="drop the rows that have no time")
    add("--date-format", metavar="FORMAT", help="the times' spelling, as for strptime: '%%y%%m%%d %%H%%M%%S'")
    add("--year", type=integer(1000, 9000), metavar="YEAR", help="that of the earliest event, if the dates have none")
    add("--date-order", choices=DATE_ORDERS, help="how to read 01/02/03")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--timezone", metavar="ZONE", help="where dates without an offset were recorded, as in Europe/Paris")
    add("--encoding", metavar="NAME", help="the text's encoding, as in cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet, or the key of a table in JSON")
    add("--skip-rows", type=integer(0), metavar="N", help="rows to pass over at the top")


def reading_options(namespace: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `read_events` that were given."""
    values = {field.name: getattr(namespace, field.name, None) for field in fields(Options)}
    return {name: value for name, value in values.items() if value is not None}


def run(options: argparse.Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name from the user's file may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    given = {name: value for name, value in vars(options).items() if name in inspect.signature(fit_rate).parameters}
    try:
        with called_as("command"):
            fit_rate(options.file, verbose=True, **given, **reading_options(options))
    except Interrupted as stop:
        print(f"jaxpf cox: {stop}", file=sys.stderr)
        return 128 + stop.signal
    print(f"\nThe tables and figures are in {options.out}")
    return 0
