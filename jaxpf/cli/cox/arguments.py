"""The options of `jaxpf cox`. One that is left out is None, so that a resumed run can supply its own."""

import argparse
import math
from typing import Any

from jaxpf.cli.cox.reading import add_reading_arguments
from jaxpf.cli.options import integer
from jaxpf.rates.fit import MAX_CHAINS
from jaxpf.rates.settings import LATENTS, MESHES, Settings
from jaxpf.resampling import SCHEMES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE] [options]"
    parser.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="event times or counts as text, .xlsx or .npy (default: simulate the paper's)",
    )
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on with the run in --out, or extend it")
    earlier.add_argument("--overwrite", action="store_true", help="replace the run in --out")

    add_reading_arguments(parser)

    add = parser.add_argument_group(
        "the model", "Times and lengths are in the file's unit. For dates a length is in days, or as in 12h or 1year."
    ).add_argument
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
    add("--bounds", nargs=2, type=_finite, metavar=("LOW", "HIGH"), help="the range of X (default: 0 3)")
    for name in "sigma", "alpha", "tau", "beta":
        text = f"{name}'s log-normal prior: its median and the sd of its log"
        add(f"--prior-{name}", nargs=2, type=_positive, metavar=("MEDIAN", "SD"), help=text)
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


def _finite(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")


def _positive(text: str) -> float:
    if _finite(text) <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not positive")
    return float(text)
