"""Effective samples a second on the paper's Cox posterior: its own sampler against the mixture proposal."""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import table, timed
from workloads import cox_events

import jaxpf

ITERATIONS, BURN_IN, NUM_CHAINS = 30_000, 2000, 4
SAMPLERS = {
    "the paper's random walk": {"num_particles": 32},
    "mixture": {"num_particles": 32, "proposal": "mixture"},
    "mixture, more particles": {"num_particles": 64, "proposal": "mixture"},
    "mixture, twisted": {"num_particles": 32, "proposal": "mixture", "twist": True},
}


def mixing(options: argparse.Namespace) -> None:
    """The samplers take turns, a chain at a time. Burn-in is timed, and tracing and compiling are not."""
    events = cox_events(options.events)
    build = lambda log: jaxpf.models.cox(events, window=(0, 200), **jax.tree.map(jnp.exp, log))
    prior = lambda log: -0.2 * sum(x**2 for x in log.values())
    start = dict.fromkeys(("sigma", "alpha", "beta"), 0.0)
    found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in SAMPLERS}
    for seed in range(NUM_CHAINS):
        for name, settings in SAMPLERS.items():
            run = functools.partial(jaxpf.pmmh, jax.random.key(seed), build, prior, start, **settings)
            run(num_iterations=2)
            tracing, began = timed(functools.partial(run, num_iterations=2)), time.perf_counter()
            result = jax.block_until_ready(run(num_iterations=ITERATIONS, burn_in=BURN_IN))
            seconds = time.perf_counter() - began - tracing
            found[name].append((seconds, result.summary().ess_bulk.mean(), float(result.acceptance_rate[0])))
    rows, base = [], None
    for name, chains in found.items():
        seconds, ess, accepted = np.transpose(chains)
        speed, error = (ess / seconds).mean(), (ess / seconds).std(ddof=1) / NUM_CHAINS**0.5
        base = base or speed
        figures = f"{1e3 * seconds.mean() / ITERATIONS:.2f}", f"{accepted.mean():.2f}", f"{speed:.0f} ± {error:.0f}"
        rows.append([name, str(SAMPLERS[name]["num_particles"]), *figures, f"{speed / base:.1f}×"])
    table("Mixing on the Cox posterior", ["proposal", "N", "ms each", "accepted", "ESS a second", "ratio"], rows)
