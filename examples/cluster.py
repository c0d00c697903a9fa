"""Replicates on every device of every process of a job. It runs alone too. cluster.slurm starts it on a cluster."""

import os

import jax
import numpy as np

import jaxpf

NUM_REPLICATES = 1000

if "SLURM_STEP_ID" in os.environ:
    jax.distributed.initialize()

# Every process makes the same call with the same key, does its share, and gets all the results.
model = jaxpf.models.ou_box(2**-6)
log_z = jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, 128).log_z, jax.random.key(0), NUM_REPLICATES)

if jax.process_index() == 0:
    np.save("log_z.npy", log_z)
    print(f"{log_z.size} replicates on {jax.device_count()} devices: mean log Z = {np.mean(log_z):.2f}")
