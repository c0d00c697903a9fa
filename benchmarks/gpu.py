"""Checks the filter, its gradient and PMMH against exact values on a GPU, and then times them there and on the CPU."""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import ordinary
from jax import Array
from jax.scipy.stats import norm
from timing import race, table, timed
from workloads import Filter, Peer, batch, ours, textbook_systematic

import jaxpf
from jaxpf.runtime.configuration import use_every_core

# A right estimate is further than this many standard errors from the truth once in 16,000 checks.
LIMIT = 4
Y = np.array([0.3, 1.1, np.nan, 1.8, 1.2, 2.1, 0.4, -0.6])
RHO = 0.7


class Sizes(NamedTuple):
    replicates: int
    particles: int
    steps: int
    chains: int
    schemes: tuple[str, ...]


FULL = Sizes(10_000, 512, 320, 256, tuple(jaxpf.resampling.SCHEMES))
SMALL = Sizes(200, 16, 10, 16, ("systematic_partition",))


class Check(NamedTuple):
    name: str
    draws: np.ndarray
    """Independent, and with the truth as their mean."""
    truth: float

    @property
    def standard_errors(self) -> float:
        return (self.draws.mean() - self.truth) / (self.draws.std(ddof=1) / np.sqrt(self.draws.size))


def autoregression(rho: Any) -> jaxpf.FeynmanKac:
    return jaxpf.models.state_space(
        Y,
        initial=lambda key, u: jax.random.normal(key),
        transition=lambda noise, x, u: rho * x + noise,
        log_observation=lambda x, y, u: norm.logpdf(y, x),
        noise_shape=(),
    )


def kalman_log_z(rho: float) -> float:
    ones = dict.fromkeys(("transition_covariance", "observation_matrix", "observation_covariance"), 1)
    return jaxpf.exact.kalman_filter(Y, transition_matrix=rho, initial_mean=0, initial_covariance=1, **ones).log_z


def checks(sizes: Sizes) -> Iterator[Check]:
    keys = map(jax.random.key, range(100))
    replicated = lambda fn: jax.tree.map(np.float64, jaxpf.replicate(fn, next(keys), sizes.replicates))

    box, log_z = jaxpf.models.ou_box(2**-4, horizon=1), jaxpf.exact.ou_box(2**-4, horizon=1).log_z
    for scheme in sizes.schemes:
        estimates = replicated(functools.partial(ours(sizes.particles, scheme), model=box))
        yield Check(f"Z over its exact value, OU box, {scheme}", np.exp(estimates - log_z), 1)

    # The gradient of the estimate of Z is unbiased, though that of its log is not.
    value = lambda rho, key: ours(sizes.particles)(key, autoregression(rho))
    estimates, gradients = replicated(functools.partial(jax.value_and_grad(value), RHO))
    ratios, score = np.exp(estimates - kalman_log_z(RHO)), (kalman_log_z(RHO + 1e-5) - kalman_log_z(RHO - 1e-5)) / 2e-5
    yield Check("Z over Kalman's, a user's model", ratios, 1)
    yield Check("its score", ratios * gradients, score)

    grid = np.linspace(-4, 4, 401)
    posterior = np.exp([kalman_log_z(rho) - rho**2 / 2 for rho in grid])
    options = {"num_iterations": 1000, "burn_in": 500, "num_particles": 32, "num_chains": sizes.chains}
    draws = np.float64(jaxpf.pmmh(next(keys), autoregression, norm.logpdf, 0.0, **options).samples)
    for power in (1, 2):
        yield Check(
            f"posterior moment {power}, PMMH", (draws**power).mean(1), np.average(grid**power, weights=posterior)
        )


def product_error() -> float:
    """In log Z and its gradient, where the potential is a product of matrices. In TF32 it would be near 1e-4."""
    matrix = np.random.default_rng(0).random((64, 64)).astype(np.float32) / 64

    def log_z(x: Array, key: Array) -> Array:
        functions = lambda key, u: x, lambda key, x, u: x, lambda x_prev, x, u: (matrix @ x)[0]
        return jaxpf.particle_filter(key, jaxpf.FeynmanKac(*functions, inputs=jnp.zeros(2)), 64).log_z

    value, gradient = jax.value_and_grad(log_z)(matrix[1], jax.random.key(0))
    row = matrix[0].astype(float)
    return max(abs(value / (2 * row @ matrix[1]) - 1), np.abs(gradient / (2 * row) - 1).max())


def report_checks(sizes: Sizes) -> bool:
    rows, is_right = [], []
    for check in checks(sizes):
        is_right.append(abs(check.standard_errors) < LIMIT)
        rows.append([check.name, f"{check.draws.mean():.4f}", f"{check.truth:.4f}", f"{check.standard_errors:.1f}"])
    is_right.append((error := product_error()) < 1e-5)
    rows.append(["relative error of a product and its gradient", f"{error:.1e}", "0", ""])
    rows = [[*row, "passed" if right else "FAILED"] for row, right in zip(rows, is_right, strict=True)]
    table("Against exact values", ["check", "estimate", "exact", "standard errors", "verdict"], rows)
    return all(is_right)


def works(sizes: Sizes) -> Iterator[tuple[str, Callable[[Filter], Filter], jaxpf.FeynmanKac]]:
    """A name, what is done with a filter, and the model."""
    yield "OU box", lambda one: one, jaxpf.models.ou_box(2**-6, horizon=sizes.steps * 2**-6)
    if sizes == FULL:
        y = ordinary.returns(None)[: sizes.steps]
        build = lambda mu: ordinary.volatility(y, ordinary.VOLATILITY | {"mu": mu})
        gradient = lambda one: lambda key, model: jax.grad(lambda mu: one(key, build(mu)))(-1.0)
        yield "a user's model of 4 components", lambda one: one, ordinary.tracking(sizes.steps)
        yield "gradient, volatility", gradient, build(-1.0)


def report_speed(sizes: Sizes) -> None:
    """The naive filter takes the better of two searches. The CPU runs a share of the replicates, and is scaled up."""
    rows, cpus = [], jax.devices("cpu")
    for name, task, model in works(sizes):
        # A naive gradient stores every step of every replicate, so fewer fit.
        count = sizes.replicates // (10 if name.startswith("gradient") else 1)
        naive = lambda how: Peer(sizes.particles, textbook_systematic(how), corrected=name.startswith("gradient"))  # noqa: B023
        rivals = {how: batch(task(naive(how)), model, count, "vmap") for how in ("scan_unrolled", "compare_all")}
        rivals["ours"] = batch(task(ours(sizes.particles)), model, count, "replicate")
        first, times = {how: timed(run) for how, run in rivals.items()}, race(rivals, 0.1)
        share = min(count, 20 * len(cpus))
        with jax.default_device(cpus[0]):
            on_cpu = race({"cpu": batch(task(ours(sizes.particles)), model, share, "replicate")}, 0.1)["cpu"]
        best, own, on_cpu = min(rivals.keys() - {"ours"}, key=times.__getitem__), times["ours"], on_cpu * count / share
        seconds = [f"{x:.3g}" for x in (first[best], first["ours"], times[best], own, on_cpu)]
        rows.append([name, f"{count:,}", *seconds, f"{times[best] / own:.1f}×", f"{on_cpu / own:.1f}×"])
    header = [
        "work",
        "replicates",
        "first call: naive",
        "jaxpf",
        "later: naive",
        "jaxpf",
        f"jaxpf on {len(cpus)} cores",
    ]
    title = f"Seconds for {sizes.steps} steps of {sizes.particles} particles"
    table(title, [*header, "speed over naive", "over the CPU"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a size that a CPU can run, to try the script")
    options = parser.parse_args()
    use_every_core()
    if jax.default_backend() == "cpu" and not options.small:
        sys.exit("JAX sees no GPU. Check nvidia-smi; a driver older than 580 needs `make gpu CUDA=12`.")
    print(f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}, float32")
    sizes = SMALL if options.small else FULL
    is_right = report_checks(sizes)
    report_speed(sizes)
    sys.exit(None if is_right else "A check failed. Please report the tables above.")
