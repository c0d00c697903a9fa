"""The sections of `speed.py` on twisting and quasi-Monte Carlo.

A gain is variance × time for the default filter over that for the other, at the same N.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import ordinary as models
from jax import Array
from timing import race, table, timed
from workloads import COX_PARAMETERS, batch, cox_events

import jaxpf

KEY = jax.random.key(0)
RUNS = 400
# Short runs are timed in batches of about this many particles times steps.
WORK = 2**20


def measured(rivals: dict[Any, tuple[Callable[..., Array], Any]], work: int, runs: int, **others: Any) -> Any:
    """The variance over keys of each rival's `fn(key, argument)`, and the seconds of one run of it and of `others`."""
    size = max(1, WORK // work)
    batches = {name: batch(fn, argument, size, "replicate") for name, (fn, argument) in rivals.items()}
    seconds = {name: time / (size if name in rivals else 1) for name, time in race(batches | others).items()}
    return {name: run.repeated(runs).var(axis=0, ddof=1) for name, run in batches.items()}, seconds


def log_z(n: int, quasi: bool = False) -> Callable[..., Array]:
    return lambda key, model: jaxpf.particle_filter(key, model, n, quasi=quasi).log_z


def twisting(options: argparse.Namespace) -> None:
    works = {
        "volatility": (models.volatility(models.returns(options.data)), 64),
        "thalamus, σ² = 0.11": (models.thalamus(options.data), 128),
        "thalamus, σ² = 0.01": (models.thalamus(options.data, 0.01), 128),
        "Cox": (jaxpf.models.cox(cox_events(options.events), **COX_PARAMETERS), 32),
        "OU box, Δ = 2^-6": (jaxpf.models.ou_box(2**-6), 64),
        "Lorenz 96, 6 components": (models.lorenz_96(), 256),
        "volatility, 10 components": (models.many_volatilities(), 256),
    }
    rows = []
    for name, (model, n) in works.items():
        fit = functools.partial(jax.jit(jaxpf.twist), KEY, jax.device_put(model))
        rivals = {"plain": (log_z(n), model), "twisted": (log_z(n), fit())}
        variance, seconds = measured(rivals, n * model.num_steps, RUNS, fit=fit)
        costs = [f"{seconds[other] / seconds['plain']:.1f}" for other in ("twisted", "fit")]
        rows.append(
            [name, str(n), *(f"{v:.3g}" for v in variance.values()), *costs, _gain(variance, seconds, "twisted")]
        )
    table("Twisting", ["work", "N", "variance, plain", "twisted", "cost of a run", "of the fit", "gain"], rows)


def quasi(options: argparse.Namespace) -> None:
    box, volatility = jaxpf.models.ou_box(2**-6), models.volatility(models.returns(options.data))
    works = [("OU box, Δ = 2^-6", box, n) for n in (64, 4096)] + [("volatility", volatility, n) for n in (64, 4096)]
    works += [("volatility, twisted", jaxpf.twist(KEY, volatility), 4096), ("tracking", models.tracking(), 4096)]
    rows = []
    for name, model, n in works:
        rivals = {"plain": (log_z(n), model), "quasi": (log_z(n, True), model)}
        variance, seconds = measured(rivals, n * model.num_steps, RUNS // 2)
        cost = f"{seconds['quasi'] / seconds['plain']:.1f}"
        rows.append([name, f"{n:,}", *(f"{v:.3g}" for v in variance.values()), cost, _gain(variance, seconds, "quasi")])
    table("Quasi-Monte Carlo", ["work", "N", "variance, without", "with", "cost of a run", "gain"], rows)


def twisted_gradient(options: argparse.Namespace) -> None:
    y, n = models.returns(options.data), 64
    twisted = jaxpf.twist(KEY, models.volatility(y))

    def gradient(key: Array, parameters: Any, twist: Callable[..., Any]) -> Array:
        slopes = jax.grad(lambda p: log_z(n)(key, twist(models.volatility(y, p))))(parameters)
        return jnp.stack([slopes[name] for name in models.VOLATILITY])

    ways = {"plain": lambda model: model, "twisted": lambda model: jaxpf.twist(KEY, model, start=twisted)}
    rivals = {name: (functools.partial(gradient, twist=way), models.VOLATILITY) for name, way in ways.items()}
    variance, seconds = measured(rivals, 16 * n * len(y), RUNS)
    gains = variance["plain"] * seconds["plain"] / (variance["twisted"] * seconds["twisted"])
    rows = [
        [name, *(f"{x:.3g}" for x in cells)]
        for name, *cells in zip(models.VOLATILITY, *variance.values(), gains, strict=True)
    ]
    table(f"The volatility model's gradient, N = {n}", ["parameter", "variance, plain", "twisted", "gain"], rows)


def twisted_pmmh(options: argparse.Namespace) -> None:
    """On the log variance of the thalamus model, from a chain that has adapted. Compiling is not counted."""
    from arviz_stats.base import array_stats

    y = models.thalamus(options.data).inputs
    build = lambda log_variance: models.thalamus_for(y, jnp.exp(log_variance))
    run = functools.partial(jaxpf.pmmh, KEY, build, lambda x: -(x**2) / 20, np.log(0.11), burn_in=0)
    tuned, rows = run(num_iterations=1000, num_particles=32, twist=True), []
    for n, twist, iterations in [
        (16, True, 3000),
        (32, True, 3000),
        (1024, False, 2000),
        (2048, False, 1200),
        (4096, False, 700),
    ]:
        state = tuned.state if twist else tuned.state._replace(twist=None)
        state = run(num_iterations=2, num_particles=n, twist=twist, resume=state).state
        go_on = functools.partial(run, num_particles=n, twist=twist, resume=state)
        # Every call traces the model, which is no part of an iteration's cost.
        tracing, start = timed(functools.partial(go_on, num_iterations=1)), time.perf_counter()
        result = jax.block_until_ready(go_on(num_iterations=iterations))
        seconds = time.perf_counter() - start - tracing
        ess = float(array_stats.ess(np.asarray(result.samples), chain_axis=0, draw_axis=1, method="mean"))
        figures = f"{1e3 * seconds / iterations:.1f}", f"{ess:.0f}", f"{ess / seconds:.2f}"
        rows.append(["twisted" if twist else "plain", f"{n:,}", f"{iterations:,}", *figures])
    table("PMMH on the thalamus", ["filter", "N", "iterations", "ms each", "ESS", "ESS a second"], rows)


def _gain(variance: dict[str, Any], seconds: dict[str, float], name: str) -> str:
    gain = variance["plain"] * seconds["plain"] / (variance[name] * seconds[name])
    return f"{float(f'{gain:.2g}'):,g}"
