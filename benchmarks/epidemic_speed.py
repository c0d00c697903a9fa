"""The sections of `speed.py` on count draws and on the models of `epidemics.py`."""

import argparse
import functools
from pathlib import Path
from typing import Any

import epidemics as models
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.stats import nbinom
from timing import race, table

import jaxpf

KEY = jax.random.key(0)


def draws(options: argparse.Namespace) -> None:
    """Each draw has parameters of its own, as in a filter, and the time to make its random numbers counts."""
    rng, size, rows = np.random.default_rng(0), 2**16, []
    spread = lambda low, high: np.exp(rng.uniform(np.log(low), np.log(high), size))
    works = {
        "binomial, means from 0.1 to 10": ("binomial", spread(100, 1000).round(), spread(0.001, 0.01)),
        "binomial, means from 10 to 100,000": ("binomial", spread(1000, 1e6).round(), spread(0.01, 0.1)),
        "Poisson, means from 0.1 to 100,000": ("poisson", spread(0.1, 1e5)),
        "gamma, shapes from 0.1 to 100": ("gamma", spread(0.1, 100)),
    }
    for name, (law, *parameters) in works.items():
        on_device = [jnp.asarray(x, float) for x in parameters]
        parameters[0] = parameters[0].astype(int) if law == "binomial" else parameters[0]
        times = race(
            {
                "NumPy": functools.partial(getattr(rng, law), *parameters),
                "JAX": functools.partial(jax.jit(getattr(jax.random, law)), KEY, *on_device),
                "jaxpf": functools.partial(jax.jit(getattr(jaxpf.distributions, law)), KEY, *on_device),
            }
        )
        rows.append(
            [name, *(f"{1e9 * x / size:.0f}" for x in times.values()), f"{times['NumPy'] / times['jaxpf']:.1f}×"]
        )
    table("One draw, ns", ["law", "NumPy", "jax.random", "jaxpf", "ratio to NumPy"], rows)


def consett_cases(data: Path | None) -> Any:
    """The first 42 weeks of consett_measles_1948.csv, or the largest of twenty simulated epidemics."""
    if data:
        return pd.read_csv(data / "consett_measles_1948.csv")["cases"].to_numpy()[:42]
    blank = models.measles(models.MEASLES, np.zeros(42))
    runs = np.asarray(jaxpf.replicate(lambda key: jaxpf.models.simulate(key, blank).observations, KEY, 20))
    return runs[runs.sum(axis=1).argmax()]


def measles(options: argparse.Namespace) -> None:
    n, rng, cases = 2000, np.random.default_rng(0), consett_cases(options.data)
    one = jax.jit(lambda key, p: jaxpf.particle_filter(key, models.measles(p, cases), n).log_z)
    rivals = {
        "NumPy": lambda: measles_in_numpy(rng, cases, n, **models.MEASLES),
        "jaxpf": lambda: one(KEY, models.MEASLES),
    }
    times = race(rivals, 3)
    _print(f"Measles, N = {n:,}", "NumPy", {"filter": (times, {name: run() for name, run in rivals.items()})})


def measles_in_numpy(rng: Any, cases: Any, n: int, beta: float, mu: float, rho: float, eta: float) -> float:
    """A plain bootstrap filter with systematic resampling."""
    susceptible, infectious, log_z = np.full(n, round(eta * 38_000)), np.ones(n, int), 0.0
    for y in cases:
        week = np.zeros(n, int)
        for _ in range(7):
            infected = rng.binomial(susceptible, -np.expm1(-beta * infectious / 38_000 / 7))
            recovered = rng.binomial(infectious, -np.expm1(-mu / 7))
            susceptible, infectious, week = susceptible - infected, infectious + infected - recovered, week + recovered
        total = nbinom.pmf(y, 10, 10 / (10 + rho * week)).cumsum()
        parents = np.searchsorted(total, (rng.random() + np.arange(n)) / n * total[-1])
        susceptible, infectious, log_z = susceptible[parents], infectious[parents], log_z + np.log(total[-1] / n)
    return log_z


def cholera(options: argparse.Namespace) -> None:
    """Both packages take the data that come with pypomp, and differentiate in all their parameters with no discount."""
    import pypomp

    n, theirs = 1000, pypomp.models.dacca()
    years = np.arange(1891, 1942, 10)
    data = theirs.ys["deaths"].to_numpy(), years, np.interp(years, theirs.covars.index, theirs.covars["pop"])
    struct, keys = theirs.to_struct(), KEY[None]
    natural = theirs.theta.to_jax_array(struct.param_names)
    free = theirs.par_trans._transform_array(natural, struct.param_names, direction="to_est")
    own = lambda p, key: jaxpf.particle_filter(key, models.cholera(p, *data), n).log_z
    their_filter = lambda p, keys: pypomp.functional.pfilter(struct, p, n, keys[None])["logLik"].sum()
    their_objective = lambda p, keys: -pypomp.functional.mop(struct, p, n, 1.0, keys).sum()
    compiled = lambda fn, *arguments: functools.partial(jax.jit(fn), *jax.device_put(arguments))
    works = {
        "filter": {"pypomp": compiled(their_filter, natural, keys), "jaxpf": compiled(own, models.CHOLERA, KEY)},
        "value and gradient": {
            "pypomp": compiled(jax.value_and_grad(their_objective), free, keys),
            "jaxpf": compiled(jax.value_and_grad(own), models.CHOLERA, KEY),
        },
    }
    value = lambda run: jax.tree.leaves(run())[0]
    results = {
        work: (race(rivals, 3), {name: value(run) for name, run in rivals.items()}) for work, rivals in works.items()
    }
    _print(f"Cholera, N = {n:,}", "pypomp", results)


def _print(title: str, peer: str, results: dict[str, tuple[dict[str, float], dict[str, Array]]]) -> None:
    rows = [
        [work, *(f"{1e3 * x:.1f}" for x in times.values()), f"{times[peer] / times['jaxpf']:.1f}×"]
        + [f"{float(x):.1f}" for x in log_z.values()]
        for work, (times, log_z) in results.items()
    ]
    table(title, ["work", f"{peer}, ms", "jaxpf, ms", "ratio", f"{peer}'s log Z", "jaxpf's"], rows)
