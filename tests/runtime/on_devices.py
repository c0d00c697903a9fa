"""A program for test_devices.py: prints results as JSON. With arguments it is one of two processes."""

import gc
import json
import sys

import jax
import jax.numpy as jnp

import jaxpf

gc.disable()  # This program is short, and mostly tracing.
if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], num_processes=2, process_id=int(sys.argv[2]))

key = jax.random.key(0)
build = lambda log: jaxpf.models.cox([0.5, 0.7], sigma=jnp.exp(log), alpha=1, beta=1, window=(0, 2))
model = build(0.0)
one = lambda key: jaxpf.particle_filter(key, model, 8, resampler="killing").log_z
scaled = lambda scale: jaxpf.replicate(lambda key: scale * jax.random.uniform(key), key, 4).sum()
results = {
    "replicates": jaxpf.replicate(one, key, 7, progress=lambda done: None),
    "chains": jaxpf.pmmh(key, build, lambda x: -(x**2), 0, num_iterations=30, num_particles=8, num_chains=5).samples,
    "nested": jax.jit(lambda key: jaxpf.replicate(lambda k: jaxpf.replicate(jax.random.bits, k, 2), key, 3))(key),
    "keys": jax.random.key_data(jaxpf.replicate(jax.random.split, key, 2)),
    "gradient": jax.grad(scaled)(1.0).round(5),
}
print(json.dumps({"devices": jax.device_count()} | {name: value.tolist() for name, value in results.items()}))
