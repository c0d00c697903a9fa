"""The gradient estimators on an OU process, against exact scores, for docs/measurements/gradients.md.

`python benchmarks/gradients.py study` gives bias, variance and cost by estimator, scheme and step.
`python benchmarks/gradients.py cost` gives the time and memory of reverse mode over 20,481 steps of 4,096 particles.
"""

import argparse
import dataclasses
import functools
import math
import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxpf
from jaxpf.engine import Settings, first_step, next_step, trace_model
from jaxpf.model import row
from jaxpf.resampling import SCHEMES, soft, transport
from jaxpf.resampling.protocol import Resampler, Selection
from jaxpf.resampling.schemes import as_resampler

PARAMS = np.array([0.1, 1.0])  # θ, σ
HORIZON, STIFFNESS, CENTRE = 5, 2.0, 0.5
LOG2_STEPS, NUM_PARTICLES, DEFAULT = (-2, -5, -8), 64, "systematic_partition"


def build(potential: str, dt: float, params: Any) -> jaxpf.FeynmanKac:
    """The paper's OU box, or the same process in the smooth well V(x) = 2·(x − 0.5)²."""
    box = jaxpf.models.ou_box(dt, horizon=HORIZON, theta=params[0], sigma=params[1])
    well = lambda x_prev, x, point: -point.step_after * STIFFNESS * (x - CENTRE) ** 2
    return box if potential == "box" else dataclasses.replace(box, log_potential=well)


def exact_log_z(potential: str, dt: float, params: np.ndarray) -> float:
    theta, sigma = params
    if potential == "box":
        return jaxpf.exact.ou_box(dt, horizon=HORIZON, theta=theta, sigma=sigma).log_z
    # The well is a Gaussian observation at every step, less its normalising constant.
    steps, noise, stationary = round(HORIZON / dt), 1 / (2 * STIFFNESS * dt), sigma**2 / (2 * theta)
    kalman = jaxpf.exact.kalman_filter(
        np.full(steps, CENTRE),
        transition_matrix=math.exp(-theta * dt),
        transition_covariance=-stationary * math.expm1(-2 * theta * dt),
        observation_matrix=1,
        observation_covariance=noise,
        initial_mean=0,
        initial_covariance=stationary,
    )
    return kalman.log_z + steps * math.log(2 * math.pi * noise) / 2


@functools.cache
def truth(potential: str, dt: float) -> tuple[float, np.ndarray]:
    log_z = functools.partial(exact_log_z, potential, dt)
    return log_z(PARAMS), np.array([log_z(PARAMS + h) - log_z(PARAMS - h) for h in 1e-3 * np.eye(2)]) / 2e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnyScheme(Resampler):
    """The scheme with a traced index, so that all ten share a compiled program."""

    index: int

    def select(self, *arguments: Any) -> Selection:
        return lax.switch(self.index, [as_resampler(name).select for name in SCHEMES], *arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def one_run(potential: str, gradient: str, options: dict[str, Any], point: Any, steps: int, key: Array) -> Array:
    """log Z and its gradient, in forward mode. Every mesh point is alike, so the length of the loop can be data."""

    def log_z(params: Array) -> tuple[Array, Array]:
        model = build(potential, 1, params)
        settings = Settings.checked(model, gradient=gradient, **options)
        traced = trace_model(model, point, settings.uses_densities)
        first = first_step(settings, traced, key, NUM_PARTICLES, point)
        value = lax.fori_loop(1, steps, lambda _, state: next_step(settings, traced, state, point)[0], first).log_z
        return value, value

    return jnp.append(*jax.jacfwd(log_z, has_aux=True)(PARAMS)[::-1])


class Cell(NamedTuple):
    """The errors of log Z and of its derivatives in θ and σ, a row a run, and the CPU time of a particle's step."""

    errors: np.ndarray
    nanoseconds: float

    def bias(self, column: int) -> str:
        errors = self.errors[:, column]
        return f"{errors.mean():.2f} ± {errors.std() / math.sqrt(len(errors)):.2f}"

    def sd(self, column: int) -> str:
        return f"{self.errors[:, column].std(ddof=1):.3g}"


def measure(potential: str, gradient: str, log2_dt: int, runs: int, **options: Any) -> Cell:
    dt, keys = 2.0**log2_dt, list(jax.random.split(jax.random.key(0), runs))
    steps, point = round(HORIZON / dt), row(build(potential, dt, PARAMS).inputs, 1)
    run = functools.partial(one_run, potential, gradient, *jax.device_put((options, point, steps)))
    jax.block_until_ready(run(keys[0]))
    start = time.process_time()
    results = np.array([run(key) for key in keys], np.float64)
    elapsed = time.process_time() - start
    return Cell(results - np.append(*truth(potential, dt)), 1e9 * elapsed / (runs * steps * NUM_PARTICLES))


def table(title: str, header: list[str], rows: Any) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)


def study(runs: int) -> None:
    scheme = lambda name: AnyScheme(list(SCHEMES).index(name))
    pathwise = lambda k, **options: measure("well", "pathwise", k, runs, **{"discount": 1.0} | options)
    default, few = as_resampler(DEFAULT), max(2, runs // 5)
    estimators: dict[str, Callable[[int], Cell]] = {
        "pathwise": lambda k: pathwise(k, resampler=scheme(DEFAULT)),
        "pathwise, discount e^−Δ": lambda k: pathwise(k, resampler=scheme(DEFAULT), discount=math.exp(-(2.0**k))),
        "pathwise, discount 0": lambda k: pathwise(k, resampler=scheme(DEFAULT), discount=0.0),
        "score": lambda k: measure("well", "score", k, runs, resampler=default),
        "marginal": lambda k: measure("well", "marginal", k, few, resampler=default),
        "soft(0.5)": lambda k: pathwise(k, resampler=soft(0.5)),
        "soft(0.5), discount 0": lambda k: pathwise(k, resampler=soft(0.5), discount=0.0),
        "transport(0.1), ESS < N/2": lambda k: measure(
            "well", "pathwise", k, few, resampler=transport(), ess_threshold=0.5
        ),
    }
    for k in LOG2_STEPS:
        cells = ((name, estimator(k)) for name, estimator in estimators.items())
        table(
            f"The well at Δ = 2^{k}, where the score is {truth('well', 2.0**k)[1].round(2)}",
            ["estimator", "bias of log Z", "bias in θ", "sd in θ", "bias in σ", "sd in σ", "ns"],
            ([name, c.bias(0), c.bias(1), c.sd(1), c.bias(2), c.sd(2), f"{c.nanoseconds:.0f}"] for name, c in cells),
        )

    def by_step(potential: str, gradient: str, column: int, name: str) -> list[str]:
        cells = [measure(potential, gradient, k, runs, resampler=scheme(name), discount=1.0) for k in LOG2_STEPS]
        spreads = [cell.sd(index) for index in (0, column) for cell in cells]
        return [name, *spreads, cells[-1].bias(column), f"{cells[-1].nanoseconds:.0f}"]

    for potential, gradient, column, parameter in [("well", "pathwise", 2, "σ"), ("box", "score", 1, "θ")]:
        spreads = [f"{what}, 2^{k}" for what in ("log Z", f"∂{parameter}") for k in LOG2_STEPS]
        table(
            f"Standard deviations of {gradient} on the {potential}; bias and cost at the finest step",
            ["scheme", *spreads, "bias", "ns"],
            (by_step(potential, gradient, column, name) for name in SCHEMES),
        )


def cost(repeats: int) -> None:
    def seconds(compiled: Any) -> float:
        start = time.process_time()
        jax.block_until_ready(compiled(PARAMS))
        return time.process_time() - start

    def compare(potential: str, gradient: str) -> list[str]:
        model = functools.partial(build, potential, 2.0**-12)
        log_z = lambda params: jaxpf.particle_filter(jax.random.key(0), model(params), 4096, gradient=gradient).log_z
        programs = [jax.jit(fn).lower(PARAMS).compile() for fn in (log_z, jax.value_and_grad(log_z))]
        value, both = np.min([[seconds(program) for program in programs] for _ in range(repeats)], axis=0)
        memory = programs[1].memory_analysis().temp_size_in_bytes
        return [
            f"{gradient}, {potential}",
            f"{value:.2f} s",
            f"{both:.2f} s",
            f"{both / value:.1f}",
            f"{memory / 1e6:.0f} MB",
        ]

    rows = (compare(*case) for case in [("well", "pathwise"), ("box", "score")])
    table("20,481 steps, N = 4,096", ["estimator", "value", "value and gradient", "ratio", "XLA's buffers"], rows)
    print(f"\nPeak resident memory of the process: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("study").add_argument("--runs", type=int, default=500)
    commands.add_parser("cost").add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    study(arguments.runs) if arguments.command == "study" else cost(arguments.repeats)
