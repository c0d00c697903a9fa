"""The sections of `speed.py` on the block filter: a linear-Gaussian ring, and measles in twenty towns."""

import argparse
import functools
from pathlib import Path
from typing import Any

import epidemics
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import multivariate_normal, norm
from scipy.optimize import minimize
from timing import race, table, timed

import jaxpf
from jaxpf import models
from jaxpf.runtime.internal import forget_programs

KEY, TRUTH = jax.random.key(0), {"rho": 0.7, "coupling": 0.1, "sd": 1.0}
Params = dict[str, Any]


def on_a_ring(p: Params, y: Any) -> jaxpf.FeynmanKac:
    size = y.shape[1]
    return models.state_space(
        y,
        initial=lambda key, u: jax.random.normal(key, (size,)),
        transition=lambda noise, x, u: p["rho"] * x + p["coupling"] * (jnp.roll(x, 1) + jnp.roll(x, -1)) + noise,
        noise_shape=(size,),
        log_observation=lambda x, y, u: norm.logpdf(y, x, p["sd"]),
        observation=lambda key, x, u: x + p["sd"] * jax.random.normal(key, (size,)),
    )


def ring_data(size: int, steps: int = 60) -> np.ndarray:
    return np.asarray(models.simulate(KEY, on_a_ring(TRUTH, np.zeros((steps, size)))).observations)


@jax.jit
def kalman(p: Params, y: Array) -> Array:
    """The ring's log Z."""
    same = jnp.eye(y.shape[1])
    move = p["rho"] * same + p["coupling"] * (jnp.roll(same, 1, 0) + jnp.roll(same, -1, 0))

    def step(law: tuple[Array, Array], y: Array) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = law
        gain = jnp.linalg.solve(spread := covariance + p["sd"] ** 2 * same, covariance).T
        after = move @ (mean + gain @ (y - mean)), move @ (covariance - gain @ covariance) @ move.T + same
        return (after[0], (after[1] + after[1].T) / 2), multivariate_normal.logpdf(y, mean, spread)

    return jax.lax.scan(step, (jnp.zeros(len(same)), same), y)[1].sum()


def search_shortfall(y: np.ndarray, blocks: int) -> tuple[float, float]:
    """How far the start and the end of a search lie below the maximum, with an sd for each unit."""
    start = {"rho": 0.3, "coupling": 0.0, "sd": np.full(y.shape[1], 2.0)}
    build = lambda p: models.blocked(on_a_ring(p, y), blocks)
    given = {"step_sd": 0.02, "num_iterations": 50, "num_particles": 2000, "cooling": 0.2, "num_replicates": 2}
    end = jaxpf.iterated_filter(KEY, build, start, constraints={"sd": "positive"}, **given).params
    with jax.enable_x64(True):
        position, unravel = ravel_pytree(jax.tree.map(np.float64, end))
        loss = jax.jit(jax.value_and_grad(lambda position: -kalman(unravel(position), y)))
        top = -minimize(loss, position, jac=True, method="L-BFGS-B").fun
        return top - float(kalman(start, y)), top - float(kalman(end, y))


def ring(options: argparse.Namespace) -> None:
    y, rows = ring_data(40), []
    exact, score = jax.value_and_grad(kalman)(TRUTH, y)
    for size in 1, 2, 4, 40:
        log_z = lambda key, p=TRUTH, size=size: (
            jaxpf.particle_filter(key, models.blocked(on_a_ring(p, y), size), 2000).log_z
        )
        errors = np.asarray(jaxpf.replicate(log_z, KEY, 40) - exact)
        rows.append(
            [str(size), f"{errors.mean():.1f} ± {errors.std(ddof=1) / 40**0.5:.1f}", f"{errors.std(ddof=1):.1f}"]
        )
        if size == 1:
            scores = jaxpf.replicate(lambda key, log_z=log_z: jax.grad(log_z, 1)(key, TRUTH), KEY, 100)
    table("A ring of 40 units, 60 steps, N = 2,000", ["units in a block", "log Z less Kalman's", "sd"], rows)
    information = jax.hessian(kalman)(TRUTH, y)
    figures = lambda name: (score[name], scores[name].mean(), scores[name].std(), (-information[name][name]) ** 0.5)
    header = ["parameter", "exact", "mean of 100", "sd of one", "sd of the score over data sets"]
    table("Its gradient, with blocks of one", header, [[x, *(f"{y:.0f}" for y in figures(x))] for x in TRUTH])
    rows = [[str(size), *(f"{x:.1f}" for x in search_shortfall(y, size))] for size in (1, 2)]
    table("A search for 42 parameters: the maximum less log Z", ["units in a block", "start", "end"], rows)


def units(options: argparse.Namespace) -> None:
    data = {size: ring_data(size) for size in (10, 100, 1000)}
    first, runs, rows = dict.fromkeys(data, np.inf), {}, []
    for size, y in 3 * list(data.items()):
        jax.clear_caches()
        forget_programs()
        run = jax.jit(lambda key, y: jaxpf.particle_filter(key, models.blocked(on_a_ring(TRUTH, y), 2), 200).log_z)
        runs[size] = functools.partial(run, KEY, y)
        first[size] = min(first[size], timed(runs[size]))
    for size, seconds in race(runs).items():
        memory = runs[size].func.lower(*runs[size].args).compile().memory_analysis().temp_size_in_bytes
        each = f"{1e9 * seconds / (size * 60 * 200):.1f}", f"{memory / (size * 200):.0f}"
        rows.append([f"{size:,}", *each, f"{first[size]:.2f}", f"{first[size] / first[10]:.2f}"])
    header = [
        "units",
        "ns for each unit, particle and step",
        "bytes for each unit and particle",
        "first call, s",
        "cost",
    ]
    table("Rings in blocks of two, 60 steps, N = 200", header, rows)


def read_towns(folder: Path, weeks: int | None = None) -> tuple[Params, Any, Any, Any, Any]:
    """The published estimates, and the other arguments of `epidemics.towns`."""
    reports, estimates = pd.read_csv(folder / "towns_measles.csv")[:weeks], pd.read_csv(folder / "towns_estimates.csv")
    known = pd.read_csv(folder / "towns_covariates.csv").pivot(index="time", columns="town")
    covariates = known.index.to_numpy(), {name: known[name][estimates.town].to_numpy() for name in ("pop", "births")}
    p = {name: estimates[name].to_numpy() for name in epidemics.LONDON if name != "shares"}
    p["shares"] = estimates[["S_0", "E_0", "I_0", "R_0"]].to_numpy()
    east, north = np.radians(estimates[["long", "lat"]].to_numpy().T)
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    distances = np.arccos((points @ points.T).clip(max=1))
    return p, reports.time.to_numpy(), reports[estimates.town].to_numpy(), covariates, distances


def towns(options: argparse.Namespace) -> None:
    if options.data is None:
        return
    p, times, cases, (knots, known), distances = read_towns(options.data)
    alone = lambda p, cases, known: epidemics.london(p, times, cases, (knots, known))
    together = epidemics.towns(p | {"g": 0.0}, times, cases, (knots, known), distances)
    forms = {"panel": models.panel(alone, p, cases.T, jax.tree.map(np.transpose, known))}
    forms["blocked"] = models.blocked(together, 1)
    runs = {
        name: jax.jit(lambda key, x=model: jaxpf.particle_filter(key, x, 1000).log_z) for name, model in forms.items()
    }
    found: dict[str, list[Array]] = {name: [] for name in runs}
    seconds = dict.fromkeys(runs, np.inf)
    for key in jax.random.split(KEY, 4):
        for name, run in runs.items():
            seconds[name] = min(seconds[name], timed(lambda: found[name].append(run(key).block_until_ready())))  # noqa: B023
    spread = lambda x: f"{np.mean(x):,.0f} ± {np.std(x, ddof=1) / len(x) ** 0.5:.0f}"
    rows = [[x, spread(found[x]), f"{seconds[x]:.1f}", f"{seconds[x] / seconds['panel']:.2f}"] for x in runs]
    table("Twenty towns with no coupling, N = 1,000", ["form", "mean log Z of 4", "a filter, s", "cost"], rows)


def coupling_profile(folder: Path, true: float = 400) -> Any:
    """On two simulated years. At each value of g, a search finds the scale of all the towns' R0."""
    p, times, cases, *others = read_towns(folder, 104)
    at = lambda free, cases: epidemics.towns(p | {"g": free["g"], "R0": free["scale"] * p["R0"]}, times, cases, *others)
    simulated = np.asarray(models.simulate(KEY, at({"g": true, "scale": 1.0}, np.zeros(cases.shape))).observations)
    build, values = lambda free: models.blocked(at(free, simulated), 1), true * 2 ** np.linspace(-1, 1, 9)
    given = {"step_sd": 0.005, "num_iterations": 5, "num_particles": 500, "num_replicates": 4, "cooling": 0.1}
    constraints = {"g": "positive", "scale": "positive"}
    return jaxpf.profile(KEY, build, {"g": true, "scale": 1.05}, "g", values, constraints=constraints, span=1, **given)


def coupling(options: argparse.Namespace) -> None:
    if options.data is not None:
        result = coupling_profile(options.data)
        cells = [f"{result.estimate:.0f}", "{:.0f} to {:.0f}".format(*result.interval)]
        table(
            "The profile of the twenty towns' coupling, whose true value is 400", ["estimate", "95% interval"], [cells]
        )
