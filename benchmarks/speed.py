"""Times the filter beside its peers, in one run. Run it with nothing else running; it works unchanged on a GPU."""

import argparse
import functools
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

# On a CPU every figure is for one core. This must precede JAX's start, which sizes its thread pool.
ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
if ALL_CORES:
    os.sched_setaffinity(0, {min(ALL_CORES)})

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from accuracy import accuracy  # noqa: E402
from continuous import bridges, levels, reactions  # noqa: E402
from coupled import coupling, ring, towns, units  # noqa: E402
from epidemic_speed import cholera, draws, measles  # noqa: E402
from first_answer import first_answer, lengths, precision  # noqa: E402
from gains import quasi, twisted_gradient, twisted_pmmh, twisting  # noqa: E402
from learning import learning, minibatches, variational  # noqa: E402
from methods import methods  # noqa: E402
from mixing import mixing  # noqa: E402
from ordinary import VOLATILITY, returns, volatility, volatility_with_keys  # noqa: E402
from ordinary_speed import SCALE, N, few_particles, gradient_of, online, ordinary, sizes, smoothing  # noqa: E402
from timing import race, table, timed  # noqa: E402
from workloads import COX_PARAMETERS, Peer, batch, cox_events, floor, ours, own_sde, peer  # noqa: E402

import jaxpf  # noqa: E402
from jaxpf.runtime.internal import forget_programs  # noqa: E402

HERE = Path(__file__).parent
# Single runs one after another, as inside PMMH, where neither side can batch them.
LOOPED = "Cox, N = 32, one run at a time in a compiled loop"
NEAREST_PEER = {"multinomial": "multinomial", "killing": "multinomial", "residual": "residual"}
NEAREST_PEER |= {"stratified": "stratified", "stratified_partition": "stratified"}


def workloads(options: argparse.Namespace) -> dict[str, tuple[jaxpf.FeynmanKac, int, int]]:
    """The model, N and the number of replicates."""
    cox = jaxpf.models.cox(cox_events(options.events), **COX_PARAMETERS)
    return {
        "OU, N = 512, Δ = 2^-12": (jaxpf.models.ou_box(2**-12), 512, 2 * SCALE),
        "Cox, N = 32, one run a call": (cox, 32, 1),
        LOOPED: (cox, 32, 20),
        "3-d SDE, N = 512, Δ = 2^-10": (own_sde(), 512, 4 * SCALE),
    }


def per_step(times: dict[Any, float], model: jaxpf.FeynmanKac, particles: int) -> dict[Any, float]:
    return {name: 1e9 * seconds / (model.num_steps * particles) for name, seconds in times.items()}


def ratios(options: argparse.Namespace) -> None:
    rows = []
    for name, (model, n, size) in workloads(options).items():
        rivals = {how: batch(peer(n), model, size, how) for how in ("map", "vmap")}
        rivals["ours"] = batch(ours(n), model, size, "map" if name == LOOPED else "replicate")
        rivals["ours under vmap"] = batch(ours(n), model, max(size, 8), "vmap")
        rivals["peer under vmap"] = batch(peer(n), model, max(size, 8), "vmap")
        rivals["floor"] = batch(floor(n), model, size, "replicate")
        ns = per_step(race(rivals), model, n * size)
        wide = size / max(size, 8)
        best = min(ns["map"], ns["vmap"], ns["peer under vmap"] * wide if size > 1 else np.inf)
        best = ns["map"] if name == LOOPED else best
        under_vmap = min(best, ns["peer under vmap"] * wide) / (ns["ours under vmap"] * wide)
        figures = [f"{best:.1f}", f"{ns['ours']:.2f}", f"{best / ns['ours']:.1f}×", f"{under_vmap:.1f}×"]
        rows.append([name, *figures, f"{ns['ours'] / ns['floor']:.2f}"])
    header = ["work", "BlackJAX, ns", "jaxpf, ns", "ratio", "ratio under vmap", "cost / floor"]
    table("Time per particle and step", header, rows)


def schemes(options: argparse.Namespace) -> None:
    model, size = jaxpf.models.ou_box(2**-12), SCALE
    rivals: dict[Any, Any] = {
        name: batch(ours(512, name), model, size, "replicate") for name in jaxpf.resampling.SCHEMES
    }
    for name in ("systematic", *dict.fromkeys(NEAREST_PEER.values())):
        rivals["peer", name] = batch(peer(512, name), model, size, "map" if size == 1 else "vmap")
    ns, rows = per_step(race(rivals), model, 512 * size), []
    for name in jaxpf.resampling.SCHEMES:
        nearest = NEAREST_PEER.get(name, "systematic")
        relative = ns[name] / ns["systematic_partition"]
        rows.append([name, f"{ns[name]:.2f}", f"{relative:.2f}", nearest, f"{ns['peer', nearest] / ns[name]:.1f}×"])
    table("Schemes on OU, N = 512, Δ = 2^-12", ["scheme", "ns", "cost / default", "BlackJAX's nearest", "ratio"], rows)


def scaling(options: argparse.Namespace) -> None:
    cases = [(n, 256) for n in (512, 4096, 65_536, 1_000_000)] + [(512, steps) for steps in (4096, 65_536, 1_048_576)]
    models = {steps: jaxpf.models.ou_box(2**-12, horizon=steps * 2**-12) for _, steps in cases}
    # Short runs are repeated, so that the cost of a call does not count.
    repeats = {(n, steps): max(1, 2**22 // (n * steps)) for n, steps in cases}
    times = race({(n, steps): batch(ours(n), models[steps], repeats[n, steps], "map") for n, steps in cases})
    rows = [[f"{n:,}", f"{t:,}", f"{1e9 * times[n, t] / (n * t * repeats[n, t]):.2f}"] for n, t in cases]
    table("Scaling on OU, Δ = 2^-12", ["N", "steps", "ns"], rows)


def first_call(options: argparse.Namespace) -> None:
    y = returns(options.data)
    works: dict[str, Any] = {
        name: ((peer(n), ours(n)), model) for name, (model, n, _) in workloads(options).items() if name != LOOPED
    }
    works["volatility"] = (peer(N), ours(N)), volatility(y)
    works["volatility, value and gradient"] = (
        [gradient_of(x, y) for x in (Peer(N, corrected=True), ours(N))],
        VOLATILITY,
    )
    rows = []
    for name, (rivals, argument) in works.items():
        best = dict.fromkeys(rivals, np.inf)
        for one in 3 * list(rivals):
            jax.clear_caches()
            forget_programs()
            best[one] = min(best[one], timed(functools.partial(jax.jit(one), jax.random.key(0), argument)))
        theirs, own = best.values()
        rows.append([name, f"{theirs:.1f}", f"{own:.1f}", f"{theirs / own:.2f}×"])
    table("The first call, with no cache", ["work", "BlackJAX, s", "jaxpf, s", "ratio"], rows)


def repeated_call(options: argparse.Namespace) -> None:
    y, key, rows = returns(options.data)[:50], jax.random.key(0), []
    for name, model in {"built in": volatility(y), "a user's": volatility_with_keys(y)}.items():
        jitted = jax.jit(functools.partial(ours(32), model=model))
        times = race({"plain": functools.partial(ours(32), key, model), "jit": functools.partial(jitted, key)})
        rows.append([name, *(f"{1e3 * seconds:.1f}" for seconds in times.values())])
    table("A repeated filter of the volatility model, N = 32, 50 steps", ["model", "plain, ms", "jit, ms"], rows)


def pmmh(options: argparse.Namespace) -> None:
    events, key, iterations = cox_events(options.events), jax.random.key(0), 10_000
    build = lambda log: jaxpf.models.cox(events, window=(0, 200), **jax.tree.map(jnp.exp, log))
    prior = lambda log: -0.2 * sum(x**2 for x in log.values())
    start = {name: np.log(COX_PARAMETERS[name]) for name in ("sigma", "alpha", "beta")}
    # The cost of a filter depends on the parameters, so the chain's are scaled down until both rivals run the same one.
    fixed = lambda log: build(jax.tree.map(lambda x, held: held + 1e-30 * x, log, start))
    chain = lambda key, count: jaxpf.pmmh(key, fixed, prior, start, num_iterations=count, num_particles=32).samples
    rivals = {
        "filter": batch(ours(32), build(start), iterations, "replicate"),
        "jit": functools.partial(jax.jit(chain, static_argnums=1), key, iterations),
        "chunks": functools.partial(chain, key, iterations),
        "call": functools.partial(chain, key, 1),
    }
    times = race(rivals, 3)
    ratios = times["jit"] / times["filter"], (times["chunks"] - times["call"]) / times["jit"]
    cells = [f"{x:.3f}" for x in (1e3 * times["jit"] / iterations, *ratios, times["call"])]
    table("PMMH on Cox, N = 32", ["iteration under jit, ms", "cost / filter", "in chunks / jit", "a call, s"], [cells])


def devices(options: argparse.Namespace) -> None:
    if len(ALL_CORES) < 2 or jax.default_backend() != "cpu":
        return
    seconds: dict[int, list[list[float]]] = {1: [], 2: []}
    for count in (1, 2, 1, 2):
        command = [sys.executable, HERE / "many_runs.py", *map(str, sorted(ALL_CORES)[:count])]
        output = subprocess.check_output(command, env=os.environ | {"JAX_NUM_CPU_DEVICES": str(count)})
        seconds[count].append(json.loads(output))
    one, two = (np.min(seconds[count], axis=0) for count in (1, 2))
    rows = [
        [name, f"{a:.2f}", f"{b:.2f}", f"{a / b:.2f}×"]
        for name, a, b in zip(("replicate", "pmmh"), one, two, strict=True)
    ]
    table("Two CPU devices on two cores", ["work", "one, s", "two, s", "ratio"], rows)


SPEED = ordinary, ratios, sizes, online, repeated_call, smoothing, first_call, schemes, scaling, pmmh, devices
SPEED += few_particles, first_answer, lengths
EPIDEMICS = draws, measles, cholera, precision
COUPLED = ring, units, towns, coupling
GAINS = twisting, quasi, twisted_gradient, twisted_pmmh, bridges, levels, reactions
LEARNING = learning, minibatches, variational
SECTIONS = {fn.__name__: fn for fn in (*SPEED, *EPIDEMICS, *GAINS, *LEARNING, *COUPLED, methods, mixing, accuracy)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--events", type=Path, help="event times in (0, 200) for the Cox model (default: simulated)")
    parser.add_argument("--data", type=Path, help="a folder with the data that docs/measurements/speed.md names")
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release, for first_answer and lengths")
    parser.add_argument("--particles-python", type=Path, help="a Python that has the particles package")
    parser.add_argument("--out", type=Path, default=Path("results/bench"))
    options = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {platform.machine()}, float32")
    for name in options.only:
        SECTIONS[name](options)
