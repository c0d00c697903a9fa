"""Prints the seconds that a batch of replicates, and two PMMH chains, take on the cores given as arguments."""

import json
import os
import sys

import jax
import jax.numpy as jnp
from timing import race

import jaxpf

os.sched_setaffinity(0, map(int, sys.argv[1:]))

key, model = jax.random.key(0), jaxpf.models.ou_box(2**-10)
events = jaxpf.models.simulate_cox(key, sigma=0.3, alpha=1, beta=0.5, window=(0, 200)).event_times
one = lambda key: jaxpf.particle_filter(key, model, 512).log_z
build = lambda log: jaxpf.models.cox(events, sigma=jnp.exp(log[0]), alpha=1, beta=jnp.exp(log[1]), window=(0, 200))
prior = lambda log: -0.2 * jnp.sum(log**2)
chains = lambda: jaxpf.pmmh(key, build, prior, jnp.zeros(2), num_iterations=9000, num_particles=32, num_chains=2)
print(json.dumps(list(race({"replicate": lambda: jaxpf.replicate(one, key, 100), "pmmh": chains}).values())))
