"""The OU box model in the `particles` package, which pins NumPy 1 and so runs in an environment of its own.

Usage: particles_peer.py DT N RUNS. Prints the best seconds of a run and each run's log Z, as JSON.
"""

import json
import sys
import time

import numpy as np
import particles

DT, N, RUNS = float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
DECAY, STATIONARY_SD = np.exp(-0.1 * DT), 5**0.5
GENERATOR = np.random.default_rng(0)


class Box(particles.FeynmanKac):
    def M0(self, N: int) -> np.ndarray:
        return STATIONARY_SD * GENERATOR.standard_normal(N)

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return DECAY * xp + STATIONARY_SD * (1 - DECAY**2) ** 0.5 * GENERATOR.standard_normal(xp.size)

    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -6 * DT * (np.abs(x - 0.5) > 0.1)


def run() -> tuple[float, float]:
    start = time.perf_counter()
    smc = particles.SMC(fk=Box(round(5 / DT)), N=N, resampling="systematic", ESSrmin=1, collect="off")
    smc.run()
    return time.perf_counter() - start, float(smc.logLt)


seconds, log_z = zip(*(run() for _ in range(RUNS)), strict=True)
print(json.dumps({"seconds": min(seconds), "log_z": log_z}))
