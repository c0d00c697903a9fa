"""`jaxpf cox`: its options, handed to `fit_rate`."""

import inspect
import io
import sys
from argparse import Namespace

from jaxpf.cli.cox.reading import reading_options
from jaxpf.inference.driver import Interrupted
from jaxpf.rates.fit import fit_rate


def run(options: Namespace) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name from the user's file may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    given = {name: value for name, value in vars(options).items() if name in inspect.signature(fit_rate).parameters}
    try:
        fit_rate(options.file, verbose=True, **given, **reading_options(options))
    except Interrupted as stop:
        print(f"jaxpf cox: {stop}", file=sys.stderr)
        return 128 + stop.signal
    print(f"\nThe tables and figures are in {options.out}")
    return 0
