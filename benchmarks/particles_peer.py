"""The OU box and volatility models in the `particles` package, which pins NumPy 1 and so has its own environment.

It reads a job as JSON from standard input, and prints the best seconds of a run and each run's log Z.
"""

import json
import sys
import time

import numpy as np
import particles
from scipy.special import ndtri

JOB = json.load(sys.stdin)
GENERATOR = np.random.default_rng(0)


class Autoregression(particles.FeynmanKac):
    """A stationary Gaussian state, drawn from a generator or, for SQMC, from uniforms."""

    du = 1

    def __init__(self, num_steps: int, mean: float, rho: float, sd: float) -> None:
        super().__init__(num_steps)
        self.mean, self.rho, self.sd = mean, rho, sd

    def start(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + self.sd / (1 - self.rho**2) ** 0.5 * noise

    def move(self, xp: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self.rho * xp + (1 - self.rho) * self.mean + self.sd * noise

    def M0(self, N: int) -> np.ndarray:
        return self.start(GENERATOR.standard_normal(N))

    def M(self, t: int, xp: np.ndarray) -> np.ndarray:
        return self.move(xp, GENERATOR.standard_normal(xp.size))

    def Gamma0(self, u: np.ndarray) -> np.ndarray:
        return self.start(ndtri(u))

    def Gamma(self, t: int, xp: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.move(xp, ndtri(u))


class Box(Autoregression):
    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -6 * JOB["dt"] * (np.abs(x - 0.5) > 0.1)


class Volatility(Autoregression):
    def logG(self, t: int, xp: np.ndarray, x: np.ndarray) -> np.ndarray:
        return -0.5 * (np.log(2 * np.pi) + x + JOB["y"][t] ** 2 * np.exp(-x))


def model() -> Autoregression:
    if "y" in JOB:
        return Volatility(len(JOB["y"]), JOB["mu"], JOB["rho"], JOB["sigma"])
    decay = np.exp(-0.1 * JOB["dt"])
    return Box(round(5 / JOB["dt"]), 0, decay, (5 * (1 - decay**2)) ** 0.5)


def run() -> tuple[float, float]:
    start = time.perf_counter()
    smc = particles.SMC(fk=model(), N=JOB["n"], qmc=JOB["quasi"], resampling="systematic", ESSrmin=1, collect="off")
    smc.run()
    return time.perf_counter() - start, float(smc.logLt)


seconds, log_z = zip(*(run() for _ in range(JOB["runs"])), strict=True)
print(json.dumps({"seconds": min(seconds), "log_z": log_z}))
