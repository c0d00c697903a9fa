"""What XLA would launch on an H100, and the memory that it would plan. These are a compiler's counts, not timings."""

import argparse
import functools
import json
from collections.abc import Callable
from typing import Any

import h100  # isort: skip
import epidemics
import jax
import jax.numpy as jnp
import numpy as np
import ordinary
from jax import Array
from jax.scipy.stats import multivariate_normal, norm
from timing import table
from workloads import Peer, ours, textbook_systematic

import jaxpf
from jaxpf.runtime.internal import closure_converted
from jaxpf.runtime.internal.memory import bytes_needed
from jaxpf.runtime.loops import ROWS_BETWEEN_WAITS
from jaxpf.studies.ou import OUCell, OUFilter

FILTERS, N = 10_000, 512
# No other loop has one turn fewer than this.
ROWS = 38
KEY = jax.random.key(0)
RETURNS = np.random.default_rng(0).normal(size=ROWS)
TABLE = np.zeros(2_000_000, np.float32)
Job = Callable[[Array], Any]


def ou_box() -> jaxpf.FeynmanKac:
    return jaxpf.models.ou_box(2**-6, horizon=(ROWS - 1) * 2**-6)


def volatility(mu: Array) -> jaxpf.FeynmanKac:
    return jaxpf.models.stochastic_volatility(RETURNS, mu=mu, rho=0.9, sigma=0.2)


def with_covariances(scale: Any = 1.0) -> jaxpf.FeynmanKac:
    """A user's model that asks JAX for a Cholesky factor in each of its functions."""
    covariance = scale * (jnp.eye(2) + 0.5)
    return jaxpf.models.state_space(
        np.c_[RETURNS, RETURNS],
        initial=lambda key, u: jnp.zeros(2),
        transition=lambda key, x, u: jax.random.multivariate_normal(key, x / 2, covariance),
        log_observation=lambda x, y, u: multivariate_normal.logpdf(y, x, covariance),
    )


def measles() -> jaxpf.FeynmanKac:
    return epidemics.measles(epidemics.MEASLES, np.ones(ROWS))


def filter_of(model: jaxpf.FeynmanKac, scheme: str = "systematic_partition") -> Job:
    return functools.partial(ours(N, scheme), model=model)


def gradient_of(build: Callable[[Array], jaxpf.FeynmanKac], **options: Any) -> Job:
    return lambda key: jax.grad(lambda x: jaxpf.particle_filter(key, build(x), N, **options).log_z)(0.5)


def batch_of(job: Job) -> h100.Plan:
    return h100.plan(lambda key: jaxpf.replicate(job, key, FILTERS, batch_size=FILTERS), KEY)


def ou_command() -> h100.Plan:
    job = jax.tree.map(jnp.asarray, OUFilter.of(OUCell("systematic_partition", N, -12)))
    return h100.plan(lambda key, job: jaxpf.replicate(job, key, FILTERS, batch_size=FILTERS), KEY, job)


def pmmh() -> h100.Plan:
    sizes = {"num_iterations": 5, "num_particles": N, "num_chains": 1000}
    return h100.plan(lambda key: jaxpf.pmmh(key, volatility, norm.logpdf, 0.0, **sizes).samples, KEY)


def iterated_filter() -> h100.Plan:
    sizes = {"num_iterations": 5, "num_particles": N, "num_starts": 1000, "num_replicates": 2}
    return h100.plan(lambda key: jaxpf.iterated_filter(key, volatility, 0.0, step_sd=0.1, **sizes), KEY)


@functools.cache
def smc2() -> h100.Plan:
    """On a model with a large table of covariates, which all the samples must share."""

    def run(key: Array, table: Array) -> Array:
        build = lambda mu: jaxpf.models.state_space(
            RETURNS,
            initial=lambda key, u: jax.random.normal(key),
            transition=lambda noise, x, u: mu + 0.9 * x + noise,
            log_observation=lambda x, y, u: norm.logpdf(y, table[x.astype(int)]),
            noise_shape=(),
        )
        sizes = {"num_samples": 1000, "num_particles": N}
        return jaxpf.smc2(key, build, norm.logpdf, jax.random.normal, **sizes).log_evidence

    return h100.plan(run, KEY, TABLE)


def steps() -> dict[str, Callable[[], h100.Cost]]:
    """The cost of one step of each piece of work. A gradient's is that of a step forwards and a step backwards."""
    naive = functools.partial(Peer(N, textbook_systematic("scan_unrolled")), model=ou_box())
    of_batch = lambda job: lambda: h100.added(batch_of(job()).one_turn(ROWS - 1))
    with_scheme = lambda scheme: of_batch(lambda: filter_of(ou_box(), scheme))
    return {
        "a naive filter, OU box": of_batch(lambda: naive),
        "OU box": of_batch(lambda: filter_of(ou_box())),
        "jaxpf ou, whose state has 2 components": lambda: h100.worst(ou_command().one_turn(ROWS_BETWEEN_WAITS)),
        "a user's model of 4 components": of_batch(lambda: filter_of(ordinary.tracking(ROWS))),
        "linear_gaussian of 4 components": of_batch(lambda: filter_of(ordinary.linear_gaussian(4, ROWS))),
        **{scheme: with_scheme(scheme) for scheme in ("killing", "multinomial", "ssp", "ssp_partition")},
        "gradient, volatility": of_batch(lambda: gradient_of(volatility)),
        "gradient, with Cholesky factors": of_batch(lambda: gradient_of(with_covariances)),
        "pmmh, 1,000 chains": lambda: h100.worst(pmmh().one_turn(ROWS - 1)),
        "iterated_filter, 1,000 starts": lambda: h100.worst(iterated_filter().one_turn(ROWS - 1)),
        "smc2, 1,000 samples": lambda: h100.worst(smc2().one_turn(ROWS_BETWEEN_WAITS)),
    }


def memory() -> dict[str, Callable[[], tuple[int, int]]]:
    """The bytes that jaxpf expects a batch to need, and those that XLA plans."""

    def both(job: Job) -> tuple[int, int]:
        return bytes_needed(closure_converted(job, KEY), jax.random.split(KEY, FILTERS)), batch_of(job).bytes

    return {
        "OU box": lambda: both(filter_of(ou_box())),
        "gradient, volatility": lambda: both(gradient_of(volatility)),
        "measles": lambda: both(filter_of(measles())),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print the figures for a program to read")
    parser.add_argument("--only", nargs="+", choices=steps(), help="print just these steps' figures, as JSON")
    options = parser.parse_args()
    if options.only:
        print(json.dumps({name: steps()[name]() for name in options.only}))
        parser.exit()
    costs, sizes = ({name: work() for name, work in works.items()} for works in (steps(), memory()))
    if options.json:
        print(json.dumps({"steps": costs, "memory": sizes, "smc2": [TABLE.nbytes, smc2().bytes]}))
    else:
        print(f"JAX {jax.__version__}. {__doc__}")
        rows = [[name, str(cost.kernels), f"{cost.megabytes:.0f}", str(cost.waits)] for name, cost in costs.items()]
        table(f"One step of {FILTERS:,} filters of {N} particles", ["work", "kernels", "MB written", "waits"], rows)
        rows = [[name, *(f"{x / 1e6:,.0f}" for x in both)] for name, both in sizes.items()]
        table("The memory of that batch", ["work", "jaxpf's estimate, MB", "XLA's plan, MB"], rows)
        print(
            f"\nsmc2 plans {smc2().bytes / 1e6:.0f} MB for its 1,000 samples and {TABLE.nbytes / 1e6:.0f} MB of data."
        )
