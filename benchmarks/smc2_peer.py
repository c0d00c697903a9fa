"""SMC² for the volatility model in the `particles` package, which pins NumPy 1 and so has its own environment.

It reads a job as JSON from standard input, and prints the seconds of one run and what it found.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, smc_samplers, state_space_models

JOB = json.load(sys.stdin)
PRIOR = {"mu": distributions.Normal(scale=2), "rho": distributions.Beta(9, 1), "sigma": distributions.Gamma(2, 2)}


def run(y: list[float], num_samples: int) -> dict[str, object]:
    start = time.perf_counter()
    sampler = smc_samplers.SMC2(
        ssm_cls=state_space_models.StochVol,
        prior=distributions.StructDist(PRIOR),
        data=np.array(y),
        init_Nx=JOB["num_particles"],
        wastefree=False,
        len_chain=JOB["num_moves"] + 1,
    )
    smc = particles.SMC(fk=sampler, N=num_samples, ESSrmin=0.5)
    smc.run()
    return {
        "seconds": time.perf_counter() - start,
        "log_evidence": float(smc.logLt),
        "means": [float(smc.W @ smc.X.theta[name]) for name in PRIOR],
        "resamplings": int(sum(smc.summaries.rs_flags)),
    }


np.random.seed(0)
run(JOB["y"][:5], 50)  # Numba compiles its resampler.
print(json.dumps(run(JOB["y"], JOB["num_samples"])))
