"""The sections of `speed.py` on continuous time: bridges, coupled levels and reaction networks."""

import argparse
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from gains import KEY, RUNS, log_z, measured
from jax import Array
from jax.scipy.stats import norm
from timing import race, table
from workloads import COX_PARAMETERS, cox_events

import jaxpf
from jaxpf import models

RATES = np.array([1, 0.005, 0.6])


def double_well(count: int, sd: float, dt: float, shape: tuple[int, ...] = (), is_bridged: bool = False) -> Any:
    """dX = (X − X³) dt + dW in each component, read at `count` times that are 0.1 to 0.9 apart."""
    times = np.r_[0, np.random.default_rng(0).uniform(0.1, 0.9, count - 1).cumsum()]
    laws: dict[str, Any] = {"initial": lambda key: jax.random.normal(key, shape)}
    laws |= {"drift": lambda x, t: x - x**3, "diffusion": lambda x, t: 1.0}
    fine = models.bridge(times, np.zeros((count, *shape)), dt=2**-8, observation_sd=sd, **laws)
    y = np.asarray(models.simulate(KEY, fine).observations)[models.sde_mesh(times, 2**-8).observed]
    if is_bridged:
        return models.bridge(times, y, dt=dt, observation_sd=sd, **laws)
    return models.sde(times, y, dt=dt, log_observation=lambda x, y, t: norm.logpdf(y, x, sd), **laws)


def bridges(options: argparse.Namespace) -> None:
    rows = []
    for shape, sd in ((), 0.5), ((), 0.1), ((), 0.01), ((), 0.001), ((), 0), ((4,), 0.01):
        forms = {"bridge": True} | {"plain": False} if sd else {"bridge": True}
        rivals = {name: (log_z(128), double_well(30, sd, 2**-6, shape, form)) for name, form in forms.items()}
        variance, seconds = measured(rivals, 128_000, RUNS)
        plain = [f"{variance['plain'] ** 0.5:.3g}", f"{seconds['bridge'] / seconds['plain']:.1f}"] if sd else ["", ""]
        rows.append([str(max(shape, default=1)), f"{sd:g}", f"{variance['bridge'] ** 0.5:.2f}", *plain])
    header = ["components", "sd of the errors", "sd of log Z, bridge", "bootstrap", "cost / bootstrap"]
    table("Bridges on the double well: 30 readings, step 1/64, N = 128", header, rows)


def levels(options: argparse.Namespace) -> None:
    works = {
        "double well": double_well(20, 0.5, 2**-3),
        "in two dimensions": double_well(20, 0.5, 2**-3, (2,)),
        "in four": double_well(20, 0.5, 2**-3, (4,)),
        "bridge, errors of 0.01": double_well(20, 0.01, 2**-3, is_bridged=True),
        "bridge, in four dimensions": double_well(20, 0.01, 2**-3, (4,), is_bridged=True),
        "OU box": models.ou_box(2**-3),
        "Cox": models.cox(cox_events(options.events), dt=0.8, **COX_PARAMETERS),
    }
    rows = []
    for name, model in works.items():
        result = jaxpf.multilevel(KEY, model, num_levels=4, num_particles=256, num_replicates=200)
        pairs = np.asarray(result.replicates, float)
        gains = pairs.var(axis=1).sum(axis=1) / np.diff(pairs)[..., 0].var(axis=1)
        limit = f"{result.log_z:.3f} ± {result.standard_error:.3f}"
        rows.append([name, f"{result.steps[0]:.2g}", *(f"{gain:,.0f}" for gain in gains), limit])
    header = ["work", "step at level 0", "level 1", "2", "3", "4", "log Z for a step of zero"]
    table("The variance of a difference from independent filters, over that from a coupled pair. N = 256", header, rows)


def predators(data: pd.DataFrame, rates: Array, leap: float | None = None) -> jaxpf.FeynmanKac:
    """Wilkinson's Lotka–Volterra model, by Gillespie's method or by leaps of this length."""
    hazards = lambda x, u, t: [rates[0] * x[0], rates[1] * x[0] * x[1], rates[2] * x[1]]
    return models.markov_process(
        data.time,
        data[["prey", "predators"]],
        start=0,
        dt=leap or 2,
        initial=lambda key, u: jaxpf.distributions.poisson(key, jnp.array([50, 100])),
        step=(models.tau_leaping if leap else models.gillespie)(hazards, [[1, 0], [-1, 1], [0, -1]]),
        noise_shape=(3,) if leap else None,
        log_observation=lambda x, y, u: norm.logpdf(y, x, 10),
    )


def reactions(options: argparse.Namespace) -> None:
    if options.data is None:
        return
    data, rows = pd.read_csv(options.data / "lotka_volterra.csv"), []
    works = {f"leaps of {leap}" if leap else "Gillespie": predators(data, RATES, leap) for leap in (None, 0.02, 0.1)}
    seconds = race({name: functools.partial(jax.jit(log_z(128)), KEY, model) for name, model in works.items()})
    for name, model in works.items():
        result = jaxpf.log_likelihood(KEY, model, 1024, num_replicates=40)
        rows.append([name, f"{1e3 * seconds[name]:.1f}", f"{result.log_z:.2f} ± {result.standard_error:.2f}"])
    table("Lotka–Volterra", ["step", "a filter of 128, ms", "log-likelihood"], rows)
