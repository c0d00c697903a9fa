"""Runs four small chains of `jaxpf paper` for test_chains.py, and prints the status and the devices that it used."""

import dataclasses
import json
import os
import signal
import sys
import threading
import time

import jax
import numpy as np

from jaxpf.cli import main, paper
from jaxpf.studies.paper.cox import Observed
from jaxpf.studies.paper.presets import PRESETS
from jaxpf.studies.paper.study import Study
from tests.studies.paper.small import STUDY, TINY

mode, out = sys.argv[1:]
real, devices, pair = Study.compute, set(), threading.Barrier(2)


def compute(study, cell, size, progress):
    devices.add(jax.numpy.zeros(()).device.id)
    if mode == "real":
        return real(study, cell, size, progress)
    if mode == "together":
        pair.wait(60)
    elif cell != ("ssp", 8):
        for tick in range(6000):
            if tick == 100 and cell.num_particles == 8:
                if mode == "fail":
                    raise ValueError("No density.")
                signal.raise_signal(signal.SIGINT)
            time.sleep(0.01)
            progress(0)
    return {"samples": np.random.default_rng(0).normal(size=(size, 3)), "acceptance_rate": np.array(1.0)}


Study.compute, Observed.simulated = compute, lambda seed: STUDY.observed
paper.estimate_seconds = lambda study, cells: dict.fromkeys(cells, 60.0)
PRESETS["tiny"] = dataclasses.replace(TINY, iterations={8: 300, 32: 300})
options = ["--preset", "tiny", "--figures", "8", "--cox-schemes", "ssp", "systematic_partition", "--out", out]
try:
    status = main(["paper", *options, *["--distributed"] * ("JAX_PROCESS_ID" in os.environ)])
except SystemExit as stop:
    status = stop.code
print(json.dumps({"status": status, "devices": sorted(devices)}))
