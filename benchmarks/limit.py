"""The discrete filter against its continuous-time limit on the OU box: events, errors and CPU time.

Run `python benchmarks/limit.py`. It prints the table in docs/measurements/continuous.md.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpf

SCHEMES = ("killing", "stratified_partition", "systematic_partition", "ssp_partition")
TRUTH = jaxpf.exact.ou_box(0)


def measure(one: Callable[[jax.Array], Any], runs: int) -> tuple[Any, float]:
    """The results of `runs` calls, and the CPU milliseconds of one, compilation apart."""
    keys = jax.random.split(jax.random.key(0), runs)
    compiled = jax.jit(lambda keys: jax.lax.map(one, keys)).lower(keys).compile()
    start = time.process_time()
    results = jax.block_until_ready(compiled(keys))
    return results, 1e3 * (time.process_time() - start) / runs


def discrete(scheme: str, dt: float, n: int, runs: int) -> tuple[Any, ...]:
    model = jaxpf.models.ou_box(dt)

    def estimate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = jaxpf.particle_filter(key, model, n, resampler=scheme)
        return result.log_z, jnp.exp(result.log_weights) @ result.particles

    def count_removed(key: jax.Array) -> jax.Array:
        ancestors = jaxpf.particle_filter(key, model, n, resampler=scheme, keep_history=True).history.ancestors
        return jax.vmap(lambda row: jnp.ones(n, bool).at[row].set(False).sum())(ancestors).sum()

    # Keeping the history slows the filter, so events are counted in runs that are not timed.
    (log_z, mean_last), milliseconds = measure(estimate, runs)
    return measure(count_removed, max(2, runs // 4))[0], log_z, mean_last, milliseconds


def continuous(scheme: str, n: int, runs: int) -> tuple[Any, ...]:
    result, milliseconds = measure(lambda key: jaxpf.limit.ou_box(key, n, scheme=scheme), runs)
    result.check()
    return result.num_events, result.log_z, result.particles.mean(axis=1), milliseconds


def print_row(scheme: str, step: str, events: Any, log_z: Any, mean_last: Any, milliseconds: float) -> None:
    standard_error = lambda x: np.std(x, ddof=1) / np.sqrt(len(x))

    def rmse(errors: Any) -> str:
        squares = np.asarray(errors, np.float64) ** 2
        root = np.sqrt(squares.mean())
        return f"{root:.3f} ± {standard_error(squares) / (2 * root):.3f}"

    print(
        f"| `{scheme}` | {step} | {np.mean(events):.0f} ± {standard_error(events):.0f} | {rmse(log_z - TRUTH.log_z)} "
        f"| {rmse(mean_last - TRUTH.mean_last)} | {milliseconds:.2f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schemes", nargs="+", default=SCHEMES, choices=jaxpf.limit.SCHEMES)
    parser.add_argument("--log2-dt", nargs="+", type=int, default=[-2, -6, -10])
    parser.add_argument("--particles", type=int, default=32)
    parser.add_argument("--replicates", type=int, default=1000)
    args = parser.parse_args()

    print(f"JAX {jax.__version__}, N = {args.particles}, {args.replicates} replicates\n")
    print("| scheme | log₂ Δ | particles replaced | RMSE of log Z | RMSE of the last mean | CPU ms a run |")
    print("|---|---|---|---|---|---|")
    for scheme in args.schemes:
        for log2_dt in args.log2_dt:
            print_row(scheme, str(log2_dt), *discrete(scheme, 2.0**log2_dt, args.particles, args.replicates))
        print_row(scheme, "limit", *continuous(scheme, args.particles, args.replicates))


if __name__ == "__main__":
    main()
