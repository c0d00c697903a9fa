"""The section of `speed.py` on the time to a first answer, and the program that it starts for each measurement.

Every call is the first in a new process, and is timed in CPU seconds after the imports. The models are written out as a
user would write them, with only the names of release a05e8b3, so that a checkout of that can run them too.
"""

import argparse
import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import table

Work = Callable[[], Any]
WORKS = {
    "consett": "filter, measles in Consett",
    "london": "filter, measles in London",
    "consett_search": "`iterated_filter`, Consett",
    "london_search": "`iterated_filter`, London",
    "twist": "`twist` and a filter, volatility",
    "pmmh": "`pmmh`, volatility",
    "smc2": "`smc2`, volatility",
    "fit": "`fit`, volatility",
    "choose_particles": "`choose_particles`, volatility",
    "cox": "`jaxpf cox`, with 10 iterations",
}


def first_answer(options: argparse.Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data = _stored_data(options.data, Path(folder))
        for work, name in WORKS.items():
            cache = Path(folder, work)
            first, again = _measured(work, data, "--again", "--cache", cache)
            figures = [first, _measured(work, data, "--cache", cache)[0], again]
            rows.append([name, *(f"{x:.2f}" for x in figures)])
            if options.baseline:
                (before,) = _measured(work, data, checkout=options.baseline)
                rows[-1] += [f"{before:.1f}", *(f"{before / x:.1f}×" for x in figures[:2])]
    header = ["work", "first call", "in a second process", "second call"]
    header += ["baseline's first call", "ratio", "ratio in a second process"] if options.baseline else []
    table("CPU seconds to an answer", header, rows)


def lengths(options: argparse.Namespace) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        data = _stored_data(options.data, Path(folder))
        for work in "filter", "twist", "search", "pmmh", "weekly_smc2":
            now = sum(_measured(work, data, "--lengths", 30))
            rows.append([work, f"{now:.1f}"])
            if options.baseline:
                first, later = _measured(work, data, "--lengths", 2, checkout=options.baseline)
                rows[-1] += [f"{first + 29 * later:.0f}", f"{(first + 29 * later) / now:.1f}×"]
    header = ["work", "jaxpf", *["baseline, as its first and 29 of its second", "ratio"] * bool(options.baseline)]
    table("CPU seconds for 30 lengths", header, rows)


def precision(options: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        data = _stored_data(options.data, Path(folder))
        single, double = (_measured("london", data, "--again", *flags)[1] for flags in ([], ["--float64"]))
    cells = [f"{single:.2f}", f"{double:.2f}", f"{double / single:.1f}×"]
    table("A filter of measles in London, N = 2,000", ["float32, s", "float64, s", "cost"], [cells])


def _measured(work: str, data: Path, *flags: object, checkout: Path | None = None) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout or Path(__file__).parents[1]), "JAX_NUM_CPU_DEVICES": "1"}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, __file__, work, str(data), *map(str, flags)]
    with tempfile.TemporaryDirectory() as home:
        return json.loads(subprocess.check_output(command, env=environment | {"XDG_CACHE_HOME": home}))


def _stored_data(given: Path | None, folder: Path) -> Path:
    """The data in a file, so that the timed process compiles nothing to make them."""
    import epidemics
    from epidemic_speed import consett_cases
    from ordinary import returns

    import jaxpf

    if given:
        reports, known = pd.read_csv(given / "towns_measles.csv"), pd.read_csv(given / "towns_covariates.csv")
        known = known[known.town == "London"]
        times, cases, knots, pop, births = reports.time, reports.London, known.time, known["pop"], known.births
        events = pd.read_csv(given / "coal.csv").iloc[:, -1]
    else:
        times, knots, pop, births = 1950 + 7 * np.arange(730) / 365.25, [1949, 1965], [3.4e6, 3.1e6], [5e4, 5e4]
        blank = epidemics.london(epidemics.LONDON, times, 0 * times, (knots, {"pop": pop, "births": births}))
        cases = jaxpf.models.simulate(jax.random.key(0), blank).observations
        events = np.sort(1851 + 112 * np.random.default_rng(0).random(191) ** 2)
    arrays = {"times": times, "london": cases, "knots": knots, "pop": pop, "births": births, "events": events}
    arrays |= {"consett": consett_cases(given), "returns": returns(given)}
    np.savez(folder / "data.npz", **{name: np.asarray(x, float) for name, x in arrays.items()})
    return folder / "data.npz"


def _works(data: Any, length: int | None) -> dict[str, Work]:
    import epidemics
    import optax
    from jax.scipy.stats import norm

    import jaxpf
    from jaxpf import cli

    key, y = lambda: jax.random.key(0), data["returns"][:length]
    start, bounds = {"mu": -1.02, "rho": 0.9702, "sigma": 0.178}, {"rho": (-1, 1), "sigma": "positive"}
    log_prior = lambda p: norm.logpdf(p["mu"], 0, 2) + 8 * jnp.log1p(p["rho"]) - 2 * p["sigma"]
    table = data["knots"], {name: data[name] for name in ("pop", "births")}
    consett = lambda p: epidemics.measles(p, data["consett"])
    london = lambda p: epidemics.london(p, data["times"], data["london"], table)

    def volatility(p: Any, y: Any = y) -> jaxpf.FeynmanKac:
        return jaxpf.models.state_space(
            y,
            initial=lambda key, u: p["mu"] + p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) * jax.random.normal(key),
            transition=lambda noise, x, u: p["mu"] + p["rho"] * (x - p["mu"]) + p["sigma"] * noise,
            log_observation=lambda x, y, u: norm.logpdf(y, 0, jnp.exp(x / 2)),
            noise_shape=(),
        )

    def draw_prior(key: Any) -> Any:
        a, b, c = jax.random.uniform(key, (3,), minval=1e-6)
        return {"mu": 2 * norm.ppf(a), "rho": 2 * b ** (1 / 9) - 1, "sigma": -jnp.log(c) / 2}

    def search(build: Any, initial: Any, constraints: Any, size: int) -> Any:
        options = {"step_sd": 0.02, "num_iterations": 2, "num_particles": size, "num_replicates": 2}
        return jaxpf.iterated_filter(key(), build, initial, constraints=constraints, **options).log_z

    def smc2(y: Any, resume: Any = None) -> Any:
        options = {"num_samples": 100, "num_particles": 32, "max_particles": 32, "constraints": bounds}
        return jaxpf.smc2(key(), lambda p: volatility(p, y), log_prior, draw_prior, resume=resume, **options)

    def weekly_smc2() -> Any:
        result = smc2(y, *_EARLIER)
        _EARLIER[:] = [result.state]
        return result.log_evidence

    def cox() -> None:
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
            np.savetxt(file := Path(out, "events.txt"), data["events"])
            cli.main(["cox", str(file), "--out", str(Path(out, "fit")), "--iterations", "10"])

    in_london = dict.fromkeys(epidemics.LONDON, "positive") | {"mu": "fixed", "shares": "fixed"}
    in_london |= dict.fromkeys(["rho", "amplitude", "cohort"], "unit_interval")
    sampler = {"num_particles": 32, "constraints": bounds}
    return {
        "filter": lambda: jaxpf.particle_filter(key(), volatility(start), 1024).log_z,
        "consett": lambda: jaxpf.particle_filter(key(), consett(epidemics.MEASLES), 2000).log_z,
        "london": lambda: jaxpf.particle_filter(key(), london(epidemics.LONDON), 2000).log_z,
        "consett_search": lambda: search(consett, epidemics.MEASLES_GUESS, epidemics.MEASLES_CONSTRAINTS, 2000),
        "london_search": lambda: search(london, epidemics.LONDON, in_london, 200),
        "search": lambda: search(volatility, start, bounds, 128),
        "twist": lambda: jaxpf.particle_filter(key(), jaxpf.twist(key(), volatility(start)), 64).log_z,
        "pmmh": lambda: jaxpf.pmmh(key(), volatility, log_prior, start, num_iterations=200, **sampler).log_z,
        "smc2": lambda: smc2(y[:100]).log_evidence,
        "weekly_smc2": weekly_smc2,
        "fit": lambda: jaxpf.fit(key(), volatility, start, optimizer=optax.adam(0.02), num_steps=20, **sampler).log_z,
        "choose_particles": lambda: jaxpf.choose_particles(key(), volatility(start)).variance,
        "cox": cox,
    }


_EARLIER: list[Any] = []


def _seconds(work: Work) -> float:
    start = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Prints the CPU seconds of each call of one work.")
    parser.add_argument("work")
    parser.add_argument("data", type=Path)
    parser.add_argument("--again", action="store_true", help="make a second call")
    parser.add_argument("--lengths", type=int, help="make a call for each of so many successive lengths")
    parser.add_argument("--cache", type=Path, help="call jaxpf.configure first, with this folder")
    parser.add_argument("--float64", action="store_true")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", given.float64)
    if given.cache:
        import jaxpf

        jaxpf.configure(cache=given.cache)
    stored = dict(np.load(given.data))
    calls = range(100, 100 + given.lengths) if given.lengths else [None] * (1 + given.again)
    print(json.dumps([_seconds(_works(stored, length)[given.work]) for length in calls]))
