"""The sections of `speed.py` on models whose every step resamples, and on what is built from the filter."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import ordinary as models
from jax import Array
from timing import race, table
from workloads import COX_PARAMETERS, Peer, batch, cox_events, ours

import jaxpf

N = 1024
KEY = jax.random.key(0)
# An accelerator needs many replicates to fill it.
SCALE = 1 if jax.default_backend() == "cpu" else 256
# Short runs are repeated up to about this many particles times steps, so that the cost of a call does not count.
WORK = 2**20


def ordinary_models(options: argparse.Namespace) -> dict[str, jaxpf.FeynmanKac]:
    y = models.returns(options.data)
    return {
        "volatility": models.volatility(y),
        "thalamus": models.thalamus(options.data),
        "OU, Δ = 2^-4": jaxpf.models.ou_box(2**-4),
        "volatility, with a transition that takes a key": models.volatility_with_keys(y),
        "tracking, 4 components": models.tracking(),
        "Lorenz 96, 6 components": models.lorenz_96(),
        "linear-Gaussian, 8 components": models.linear_gaussian(),
    }


def gradient_of(one: Callable[..., Array], y: Any) -> Callable[..., Any]:
    """The volatility model's log Z and its gradient, as a function of a key and the parameters."""
    return lambda key, parameters: jax.value_and_grad(lambda p: one(key, models.volatility(y, p)))(parameters)


def nanoseconds(model: jaxpf.FeynmanKac, n: int) -> tuple[float, float]:
    """The peer's time and ours for each particle and step. The peer takes the better of `lax.map` and `vmap`."""
    size = SCALE * max(1, WORK // (n * model.num_steps))
    rivals = {how: batch(Peer(n), model, size, how) for how in (("map", "vmap") if size > 1 else ("map",))}
    times = race(rivals | {"ours": batch(ours(n), model, size, "replicate")})
    scale = 1e9 / (size * n * model.num_steps)
    return scale * min(times[how] for how in rivals), scale * times["ours"]


def ordinary(options: argparse.Namespace) -> None:
    rows = [[name, *_cells(*nanoseconds(model, N))] for name, model in ordinary_models(options).items()]
    y = models.returns(options.data)
    rows.append(["volatility, value and gradient", *_cells(*_gradient_nanoseconds(y, N))])
    table(f"Ordinary models, N = {N:,}", ["work", "BlackJAX, ns", "jaxpf, ns", "ratio"], rows)


def sizes(options: argparse.Namespace) -> None:
    y, counts = models.returns(options.data), (128, 16_384, 100_000)
    works = {
        "volatility": functools.partial(nanoseconds, models.volatility(y)),
        "volatility, with a key": functools.partial(nanoseconds, models.volatility_with_keys(y[:150])),
        "tracking": functools.partial(nanoseconds, models.tracking(60)),
        "OU, Δ = 2^-12": functools.partial(nanoseconds, jaxpf.models.ou_box(2**-12, horizon=2**-4)),
        "volatility, value and gradient": functools.partial(_gradient_nanoseconds, y[:150]),
    }
    rows = [[name, *(_cells(*work(n))[-1] for n in counts)] for name, work in works.items()]
    table("Ratios at other N", ["work", *(f"{n:,}" for n in counts)], rows)


def few_particles(options: argparse.Namespace) -> None:
    counts, rows = (4, 8, 12, 16, 24, 32, 40, 48, 64, 100, 128, 256), []
    cox = jaxpf.models.cox(cox_events(options.events), **COX_PARAMETERS)
    for name, model in {"volatility": models.volatility(models.returns(options.data)), "Cox": cox}.items():
        times = race({n: batch(ours(n), model, 20, "map") for n in counts}, 0.5)
        rows.append([name, *(f"{1e9 * seconds / (20 * model.num_steps):.0f}" for seconds in times.values())])
    table("Nanoseconds for a step of all N particles, in a compiled loop", ["N", *map(str, counts)], rows)


def smoothing(options: argparse.Namespace) -> None:
    rows = []
    for name, model in list(ordinary_models(options).items())[:3:2]:
        paths = lambda key, model: jaxpf.smooth(key, model, N, num_paths=N).paths
        times = race({one: functools.partial(jax.jit(one), KEY, jax.device_put(model)) for one in (paths, ours(N))})
        rows.append([name, f"{np.divide(*times.values()):.1f}"])
    table(f"Smoothing, N = M = {N:,}", ["work", "cost / filter"], rows)


def online(options: argparse.Namespace) -> None:
    y, rows = models.returns(options.data), []
    for name, model in {"built in": models.volatility(y), "a user's": models.volatility_with_keys(y)}.items():

        @jax.jit
        def peer_step(carry: Any, u: Array, model: jaxpf.FeynmanKac = model) -> Any:
            key, *keys = jax.random.split(carry[0], 3)
            return key, Peer(N).step(model, carry[1], keys, u)

        our_step = jax.jit(lambda state, u, model=model: jaxpf.online.step(state, model, u))
        starts = {peer_step: (KEY, Peer(N).start(KEY, model)), our_step: jaxpf.online.init(KEY, model, N, y[0])}
        times = race({step: functools.partial(functools.reduce, step, y[1:], start) for step, start in starts.items()})
        peer, own = (1e6 * seconds / len(y[1:]) for seconds in times.values())
        rows.append([name, f"{peer:.0f}", f"{own:.0f}", f"{peer / own:.2f}×"])
    table(
        f"One jitted step of the volatility model from Python, N = {N:,}",
        ["model", "BlackJAX, µs", "jaxpf, µs", "ratio"],
        rows,
    )


def _gradient_nanoseconds(y: Any, n: int) -> tuple[float, float]:
    parameters = jax.device_put(models.VOLATILITY)
    rivals = Peer(n, corrected=True), ours(n)
    times = race({one: functools.partial(jax.jit(gradient_of(one, y)), KEY, parameters) for one in rivals})
    peer, own = (1e9 * seconds / (n * len(y)) for seconds in times.values())
    return peer, own


def _cells(peer: float, own: float) -> list[str]:
    return [f"{peer:.1f}", f"{own:.1f}", f"{peer / own:.1f}×"]
