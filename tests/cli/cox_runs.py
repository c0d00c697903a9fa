"""Small runs of `jaxpf cox`. All have 11 mesh points, 16 particles and 2 chains, and so share two compiled programs."""

from pathlib import Path

import pandas as pd
import pytest

from jaxpf.cli import main
from jaxpf.rates import folder as folders

STORED = Path(__file__).parent / "stored_cox"
EVENTS = STORED / "events.csv"
SAMPLER = ["--particles", "16", "--chains", "2"]
SMALL = [EVENTS, "--window", "1000", "1400", "--dt", "40", *SAMPLER]


def cox(out, *options, figures=False):
    """The exit status. Figures take longer than the rest of a small run, so they are drawn only on request."""
    with pytest.MonkeyPatch.context() as patch:
        if not figures:
            patch.setattr(folders, "_draw_figures", lambda *_: None)
        try:
            return main(["cox", *map(str, options), "--out", str(out)])
        except SystemExit as stop:
            return stop.code


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def contents(folder, pattern="[!.]*"):
    return {path.name: path.read_bytes() for path in folder.glob(pattern)}


def refusal(capsys, out, *options):
    """The one line that the command refuses with, having changed nothing."""
    before = contents(out)
    capsys.readouterr()
    assert cox(out, *options) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert contents(out) == before
    return line
