"""The options of `jaxpf cox`. One that is left out is None, so that a resumed run can supply its own."""

import argparse
import math

from jaxpf.cli.options import integer
from jaxpf.io.events.options import DATE_ORDERS
from jaxpf.rates.settings import PARAMETERS, Settings
from jaxpf.resampling import SCHEMES

MAX_CHAINS = 64


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [FILE] [options]"
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="event times as text, .xlsx or .npy (default: simulate the paper's)"
    )
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="go on with the run in --out, or extend it")
    earlier.add_argument("--overwrite", action="store_true", help="replace the run in --out")

    add = parser.add_argument_group("reading FILE", "Needed only where it is ambiguous.").add_argument
    add("--column", metavar="NAME", help="the time column: a name, a position from 1, or parts as in Date+Time")
    add("--date-order", choices=DATE_ORDERS, help="how to read 01/02/03")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--timezone", metavar="ZONE", help="where dates without an offset were recorded, as in Europe/Paris")
    add("--encoding", metavar="NAME", help="the text's encoding, as in cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--skip-rows", type=integer(0), metavar="N", help="rows to pass over at the top")

    model = "The rate is beta * exp(-alpha * X), and X a reflected Brownian motion of volatility sigma. "
    add = parser.add_argument_group("the model", model + "The unit of time is the file's, or days.").add_argument
    add("--window", nargs=2, metavar=("START", "END"), help="the period observed (default: first to last event)")
    add("--dt", type=_positive, help="the time step (default: a 200th of the window, less for very many events)")
    add("--mesh", choices=("grid", "events"), help="count events at the nearest step (default), or give each a point")
    add("--bounds", nargs=2, type=_finite, metavar=("LOW", "HIGH"), help="the range of X (default: 0 3)")
    for name in PARAMETERS:
        text = f"{name}'s log-normal prior: its median and the sd of its log"
        add(f"--prior-{name}", nargs=2, type=_positive, metavar=("MEDIAN", "SD"), help=text)
    add("--paper", action="store_true", help="the paper's priors, step and mesh (the default without FILE)")

    add = parser.add_argument_group("the sampler").add_argument
    add("--particles", type=integer(1, 10**8), metavar="N", help="(default: chosen by a pilot run)")
    add("--iterations", type=integer(1), metavar="N", help="of each chain (default: 20000; 10000 on a fine mesh)")
    add("--burn-in", type=integer(0), metavar="N", help="iterations to drop (default: a tenth)")
    add("--chains", type=integer(1, MAX_CHAINS), metavar="N", help=f"(default: {Settings.chains})")
    add("--resampler", choices=SCHEMES, metavar="NAME", help=f"{', '.join(SCHEMES)} (default: {Settings.resampler})")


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
