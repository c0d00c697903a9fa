"""Correlated against plain PMMH on the Cox model, in effective samples per CPU second.

Run `python benchmarks/correlated.py [EVENTS]`, for events in the window (0, 200); without a file it simulates them.
Short pilot runs choose each method's best setting. Those two then run on and are measured on their new draws alone,
so the choice does not flatter them. It prints the figures in docs/measurements/samplers.md.
"""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from workloads import COX_PARAMETERS, cox_events

import jaxpf

NUM_CHAINS = 6
BURN_IN = 800
TURN = 100


class Setting(NamedTuple):
    num_particles: int
    correlation: float | None


class Run:
    """Chains that are extended in timed turns. Compilation and burn-in are not timed."""

    def __init__(self, key: jax.Array, build_model: Any, setting: Setting) -> None:
        self.setting, self.arguments = setting, (key, build_model, log_prior, jnp.zeros(3))
        self.state = self.sample(BURN_IN, None).state
        # Under jit, since a plain call would trace the model again in each of its short turns.
        self.turn = jax.jit(lambda state: self.sample(TURN, state)).lower(self.state).compile()

    def forget(self) -> None:
        self.start, self.seconds, self.parts = self.state, 0.0, []

    def sample(self, num_iterations: int, resume: Any) -> jaxpf.PMMHResult:
        options = {"num_iterations": num_iterations, "num_chains": NUM_CHAINS, "resume": resume}
        return jaxpf.pmmh(*self.arguments, **options, **self.setting._asdict())

    def extend(self) -> None:
        start = time.process_time()
        result = jax.block_until_ready(self.turn(self.state))
        self.seconds += time.process_time() - start
        self.state = result.state
        self.parts.append(result.samples)

    @property
    def samples(self) -> np.ndarray:
        return np.concatenate(self.parts, axis=1)

    def speed(self) -> tuple[float, float]:
        """Bulk ESS, averaged over the parameters, per CPU second; and its standard error by a jackknife of chains."""
        per_chain = lambda x: array_stats.ess(x, chain_axis=0, draw_axis=1, method="bulk").mean() / len(x)
        left_out = [per_chain(np.delete(self.samples, chain, axis=0)) for chain in range(NUM_CHAINS)]
        scale = NUM_CHAINS / self.seconds
        return scale * per_chain(self.samples), scale * np.sqrt((NUM_CHAINS - 1) * np.var(left_out))

    def row(self) -> str:
        iterations, (speed, error) = self.samples[..., 0].size, self.speed()
        accepted = (self.state.num_accepted - self.start.num_accepted).sum() / iterations
        return (
            f"| {self.setting.correlation or 'plain'} | {self.setting.num_particles} | {iterations:,} "
            f"| {1e3 * self.seconds / iterations:.2f} | {accepted:.3f} | {speed:.1f} ± {error:.1f} |"
        )


def log_prior(theta: jax.Array) -> jax.Array:
    return -0.2 * jnp.sum(theta**2)


def measure(runs: list[Run], seconds: float) -> None:
    """Gives each run this much CPU time. They take turns, so a change in the machine's load touches all alike."""
    for run in runs:
        run.forget()
    while (run := min(runs, key=lambda run: run.seconds)).seconds < seconds:
        run.extend()
    print("\n| correlation | N | iterations | ms each | accepted | ESS per second |\n|---|---|---|---|---|---|")
    print(*(run.row() for run in runs), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("events", nargs="?", type=Path)
    parser.add_argument("--plain-particles", type=int, nargs="+", default=[16, 32, 64, 128])
    parser.add_argument("--correlated-particles", type=int, nargs="+", default=[8, 16, 32])
    parser.add_argument("--correlations", type=float, nargs="+", default=[0.9, 0.99])
    parser.add_argument("--pilot-seconds", type=float, default=10)
    parser.add_argument("--seconds", type=float, default=75)
    options = parser.parse_args()
    events = cox_events(options.events)

    def build_model(theta: jax.Array) -> jaxpf.FeynmanKac:
        sigma, alpha, beta = jnp.exp(theta)
        return jaxpf.models.cox(events, sigma=sigma, alpha=alpha, beta=beta, window=COX_PARAMETERS["window"])

    plain = [Setting(n, None) for n in options.plain_particles]
    correlated = [Setting(*pair) for pair in itertools.product(options.correlated_particles, options.correlations)]
    pilots = [Run(jax.random.key(seed), build_model, setting) for seed, setting in enumerate(plain + correlated)]
    measure(pilots, options.pilot_seconds)
    runs = [max(group, key=Run.speed) for group in (pilots[: len(plain)], pilots[len(plain) :])]
    measure(runs, options.seconds)

    (base, base_error), (speed, error) = (run.speed() for run in runs)
    print(f"\ncorrelated / plain: {speed / base:.2f} ± {speed / base * np.hypot(error / speed, base_error / base):.2f}")
    for name, run in zip(("plain", "correlated"), runs, strict=True):
        by_chain = run.samples.mean(axis=1)
        errors = by_chain.std(axis=0, ddof=1) / np.sqrt(NUM_CHAINS)
        print(f"{name} posterior means: {by_chain.mean(axis=0).round(3)} ± {errors.round(3)}")


if __name__ == "__main__":
    main()
