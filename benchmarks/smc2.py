"""SMC² for a stochastic volatility model of daily exchange rates, here and in the `particles` package.

Both have the same prior, numbers of particles of each kind, rule for resampling, and number of moves after it.

    python benchmarks/smc2.py gbp_usd.csv --particles-python .venv-particles/bin/python
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import table

import jaxpf


def log_prior(params: dict[str, jax.Array]) -> jax.Array:
    """μ ~ N(0, 2²), ρ ~ Beta(9, 1) and σ ~ Gamma(2, rate 2)."""
    return -(params["mu"] ** 2) / 8 + 8 * jnp.log(params["rho"]) + jnp.log(params["sigma"]) - 2 * params["sigma"]


def draw_prior(key: jax.Array) -> dict[str, jax.Array]:
    mu, rho, sigma = jax.random.split(key, 3)
    gamma = jax.random.exponential(sigma, (2,)).sum()
    return {"mu": 2 * jax.random.normal(mu), "rho": jax.random.uniform(rho) ** (1 / 9), "sigma": gamma / 2}


def ours(seed: int, y: np.ndarray, sizes: dict[str, int]) -> dict[str, object]:
    start = time.perf_counter()
    build = lambda params: jaxpf.models.stochastic_volatility(y, **params)
    options = {"constraints": {"rho": "unit_interval", "sigma": "positive"}, "max_particles": sizes["num_particles"]}
    result = jax.block_until_ready(jaxpf.smc2(jax.random.key(seed), build, log_prior, draw_prior, **sizes, **options))
    return {
        "seconds": time.perf_counter() - start,
        "log_evidence": result.log_evidence[-1],
        "means": [means[-1] for means in result.means.values()],
        "resamplings": int(result.num_moves.sum()) // sizes["num_moves"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rates", type=Path, help="a CSV file with a header, whose second column is the rate")
    parser.add_argument("--particles-python", help="a Python that has the particles package")
    parser.add_argument("--rows", type=int, help="take only so many returns")
    parser.add_argument("--samples", type=int, default=200, help="parameter particles")
    parser.add_argument("--particles", type=int, default=100, help="particles in each filter")
    parser.add_argument("--moves", type=int, default=3, help="PMMH moves after each resampling")
    given = parser.parse_args()
    y = 100 * np.diff(np.log(np.loadtxt(given.rates, delimiter=",", skiprows=1, usecols=1)))[: given.rows]
    sizes = {"num_samples": given.samples, "num_particles": given.particles, "num_moves": given.moves}

    runs = {"jaxpf, first call": ours(0, y, sizes), "jaxpf, second call": ours(1, y, sizes)}
    if given.particles_python:
        command, job = [given.particles_python, Path(__file__).with_name("smc2_peer.py")], sizes | {"y": y.tolist()}
        runs["particles"] = json.loads(subprocess.check_output(command, input=json.dumps(job), text=True))
    slowest = max(run["seconds"] for run in runs.values())
    rows = [
        [name, f"{run['seconds']:.1f}", f"{slowest / run['seconds']:.0f}×", str(run["resamplings"])]
        + [f"{value:.2f}" for value in (run["log_evidence"], *run["means"])]
        for name, run in runs.items()
    ]
    title = f"{y.size} returns, {sizes}, {jax.device_count()} device(s), JAX {jax.__version__}"
    table(title, ["", "seconds", "speed", "resamplings", "log evidence", "μ", "ρ", "σ"], rows)


if __name__ == "__main__":
    main()
