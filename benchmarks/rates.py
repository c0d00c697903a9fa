"""How long `jaxpf cox` takes with its defaults and an empty cache, and whether it mixes.

python benchmarks/rates.py "coal.csv" "quakes.txt --latent gaussian" ""
"""

import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from timing import table


def measure(arguments: str) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        out, words = Path(scratch, "out"), shlex.split(arguments)
        command = [sys.executable, "-m", "jaxpf", "cox", *words, "--out", str(out)]
        began = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | {"XDG_CACHE_HOME": scratch})
        seconds = time.perf_counter() - began
        record, summary = json.loads((out / "run.json").read_text()), pd.read_csv(out / "summary.csv")
    settings, name = record["settings"], " ".join(Path(word).name for word in words) or "no file"
    sizes = f"{record['data']['events']:,}", f"{settings['particles']:,}" + ", twisted" * settings["twist"]
    mixing = f"{summary.r_hat.max():.3f}", f"{summary[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}"
    return [name, *sizes, f"{seconds:.0f}", *mixing, "; ".join(text[:21] for text in record["warnings"]) or "none"]


if __name__ == "__main__":
    table("jaxpf cox", ["data", "events", "N", "seconds", "R-hat", "ESS", "warnings"], list(map(measure, sys.argv[1:])))
