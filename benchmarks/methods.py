"""What each method of inference costs on one epidemic, written with counts and again with real states."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from timing import table, timed

import jaxpf
from jaxpf.distributions import binomial, log_negative_binomial, negative_binomial
from jaxpf.runtime.internal import forget_programs

Params = dict[str, Any]

POPULATION, WEEKS = 50_000, np.arange(1, 21)
TRUTH = {"beta": 1.6, "rho": 0.3, "seeds": 20.0}
GUESS = {"beta": 2.0, "rho": 0.5, "seeds": 5.0}
CONSTRAINTS = dict.fromkeys(TRUTH, "positive")
PRIOR_SD = {"beta": 0.3, "rho": 0.5, "seeds": 1.5}
ITERATIONS, BURN_IN, NUM_SAMPLES, NUM_RUNS = 10_000, 2000, 1000, 4


def sir(p: Params, reports: Any, *, counts: bool) -> jaxpf.FeynmanKac:
    """The tutorial's model, whose contact rate also varies from day to day. With real states that is its only noise."""

    def step(noise: Any, x: Params, u: None, t: Any, dt: Any) -> Params:
        chances = -jnp.expm1(-dt * jnp.array([p["beta"] * jnp.exp(0.3 * noise[0]) * x["I"] / POPULATION, 1]))
        sizes = jnp.array([x["S"], x["I"]])
        infected, recovered = binomial(noise[1:], sizes, chances) if counts else sizes * chances
        return {"S": x["S"] - infected, "I": x["I"] + infected - recovered, "cases": x["cases"] + infected}

    seeds = jnp.ceil(p["seeds"]) if counts else p["seeds"]
    return jaxpf.models.markov_process(
        WEEKS,
        reports,
        start=0,
        dt=1 / 7,
        initial=lambda key, u: {"S": POPULATION - seeds, "I": seeds, "cases": 0.0},
        step=step,
        noise_shape=(3 if counts else 1,),
        accumulators=["cases"],
        log_observation=lambda x, y, u: log_negative_binomial(y, p["rho"] * x["cases"] + 0.1, 100),
        observation=lambda key, x, u: negative_binomial(key, p["rho"] * x["cases"] + 0.1, 100),
    )


def log_prior(p: Params) -> Any:
    return sum(norm.logpdf(jnp.log(p[name] / GUESS[name]), 0, sd) - jnp.log(p[name]) for name, sd in PRIOR_SD.items())


def draw_prior(key: jax.Array) -> Params:
    normals = dict(zip(GUESS, jax.random.normal(key, (3,)), strict=True))
    return {name: GUESS[name] * jnp.exp(sd * normals[name]) for name, sd in PRIOR_SD.items()}


def runs(method: Callable[[jax.Array], Any], number: int) -> tuple[float, float, list[Any]]:
    """The seconds of the first call with nothing compiled, the mean of those of the others, and every result."""
    jax.clear_caches()
    forget_programs()
    results: list[Any] = []
    call = lambda seed: results.append(jax.block_until_ready(method(jax.random.key(seed))))
    first, *later = (timed(functools.partial(call, seed)) for seed in range(number))
    return first, float(np.mean(later)), results


def methods(options: argparse.Namespace) -> None:
    for counts in True, False:
        model = functools.partial(sir, counts=counts)
        reports = jaxpf.models.simulate(jax.random.key(0), model(TRUTH, np.zeros(WEEKS.size))).observations
        build, title = functools.partial(model, reports=reports), "counts" if counts else "real states"
        start = estimates(build, counts, f"Estimates, with {title}")
        posteriors(build, start, counts, f"Posteriors, with {title}")


def estimates(build: Callable[[Params], jaxpf.FeynmanKac], counts: bool, title: str) -> Params:
    shared = {"build_model": build, "initial": GUESS, "constraints": CONSTRAINTS}
    steps = {"beta": 0.02, "rho": 0.05, "seeds": 0.3}
    searches = {
        "iterated_filter": functools.partial(
            jaxpf.iterated_filter, step_sd=steps, cooling=0.2, num_iterations=80, num_particles=1000, **shared
        ),
        "fit": functools.partial(
            jaxpf.fit,
            optimizer=optax.adam(optax.cosine_decay_schedule(0.1, 200)),
            num_steps=200,
            num_particles=256,
            **shared,
        ),
    }
    rows = []
    for name in list(searches)[: 1 if counts else 2]:
        first, later, results = runs(searches[name], NUM_RUNS)
        log_z = [float(jaxpf.log_likelihood(jax.random.key(0), build(x.params), 5000).log_z) for x in results]
        rows.append([name, f"{first:.1f}", f"{later:.1f}", f"{min(log_z):.1f} to {max(log_z):.1f}"])
    table(title, ["method", "first call, s", "later, s", "log Z at the end"], rows)
    return results[int(np.argmax(log_z))].params


def posteriors(build: Callable[[Params], jaxpf.FeynmanKac], start: Params, counts: bool, title: str) -> None:
    size = int(jaxpf.choose_particles(jax.random.key(0), build(start)).num_particles)
    mixture = {"proposal": "mixture", "num_particles": 2 * size}
    chains = {"random walk": {"num_particles": size}, "mixture": mixture}
    chains |= {"mixture, correlation=0.9": mixture | {"correlation": 0.9, "num_particles": size}}
    chains |= {} if counts else {"mixture, twist=True": mixture | {"twist": True, "num_particles": 16}}
    lengths, rows = {"num_iterations": ITERATIONS, "burn_in": BURN_IN, "constraints": CONSTRAINTS}, []

    def add(name: str, size: int, first: float, later: float, ess: float, means: Any) -> None:
        rows.append([name, str(size), f"{first:.1f}", f"{later:.1f}", f"{ess / later:.0f}", f"{means.mean():.3f}"])

    for name, settings in chains.items():
        chain = lambda key, settings=settings: jaxpf.pmmh(key, build, log_prior, start, **lengths, **settings)
        first, later, results = runs(chain, NUM_RUNS)
        summaries = [result.summary() for result in results]
        means = np.array([summary["mean"]["beta"] for summary in summaries])
        add(f"pmmh: {name}", settings["num_particles"], first, later, np.mean([x.ess_bulk for x in summaries]), means)
    sizes = {"num_samples": NUM_SAMPLES, "num_particles": size, "constraints": CONSTRAINTS}
    first, later, results = runs(lambda key: jaxpf.smc2(key, build, log_prior, draw_prior, **sizes), 2 * NUM_RUNS)
    means, sds = (np.array([result.summary()[column] for result in results]) for column in ("mean", "sd"))
    # Its samples are not a chain, so their worth shows in how their means vary from run to run.
    add("smc2", size, first, later, 1 / np.mean(means.var(axis=0, ddof=1) / (sds**2).mean(axis=0)), means[:, 0])
    table(title, ["method", "N", "first call, s", "later, s", "ESS a second", "mean of beta"], rows)
