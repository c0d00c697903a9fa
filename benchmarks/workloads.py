"""The models that the benchmarks time, and the peers' filters for them."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import blackjax.smc.resampling
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxpf
from jaxpf.engine.population import draw_initial, evaluate, move
from jaxpf.engine.reserve import Reserve
from jaxpf.model import row
from jaxpf.randomness.noise import Stream

Filter = Callable[[Array, jaxpf.FeynmanKac], Array]

COX_PARAMETERS: dict[str, Any] = {"sigma": 0.3, "alpha": 1.0, "beta": 0.5, "window": (0, 200)}


def cox_events(path: Path | None) -> np.ndarray:
    if path is None:
        return jaxpf.models.simulate_cox(jax.random.key(0), **COX_PARAMETERS).event_times
    return jaxpf.read_events(path).times


def own_sde() -> jaxpf.FeynmanKac:
    """A user's model: a three-dimensional double well with a weak quadratic potential, in 4,096 steps."""
    return jaxpf.models.path_integral(
        jaxpf.models.uniform_mesh(0, 4, 2**-10),
        initial=lambda key: jax.random.normal(key, (3,)),
        drift=lambda x, t: x - x**3,
        diffusion=lambda x, t: 0.7,
        potential=lambda x, t: 0.5 * jnp.sum((x - 0.5) ** 2),
    )


def peer_filter(key: Array, model: jaxpf.FeynmanKac, num_particles: int, resample: Callable[..., Array]) -> Array:
    """log Z from one of BlackJAX's resamplers in a scan, on the same model functions, with noise drawn in bulk."""
    move, potential = jax.vmap(model.transition, (0, 0, None)), jax.vmap(model.log_potential, (0, 0, None))

    def normalise(log_weights: Array) -> tuple[Array, Array]:
        top = log_weights.max()
        weights = jnp.exp(log_weights - top)
        return weights / weights.sum(), top + jnp.log(weights.sum()) - math.log(num_particles)

    def step(carry: tuple[Array, Array, Array], row: tuple[Array, Any]) -> tuple[tuple[Array, Array, Array], None]:
        (particles, weights, log_z), (keys, u) = carry, row
        parents = particles[resample(keys[0], weights, num_particles)]
        particles = move(jax.random.normal(keys[1], (num_particles, *model.noise_shape)), parents, u)
        weights, increment = normalise(potential(parents, particles, u))
        return (particles, weights, log_z + increment), None

    first_key, rest_key = jax.random.split(key)
    first, rest = (jax.tree.map(lambda x, rows=rows: x[rows], model.inputs) for rows in (0, slice(1, None)))
    particles = jax.vmap(model.initial, (0, None))(jax.random.split(first_key, num_particles), first)
    start = (particles, *normalise(potential(particles, particles, first)))
    return lax.scan(step, start, (jax.random.split(rest_key, (model.num_steps - 1, 2)), rest))[0][2]


def floor(num_particles: int) -> Filter:
    """The same model with no resampling at all: our noise, the move and a sum of log potentials for each particle."""

    def run(key: Array, model: jaxpf.FeynmanKac) -> Array:
        def step(carry: tuple[Any, ...], u: Any) -> tuple[tuple[Any, ...], None]:
            stream, reserve, parents, log_weights = carry
            reserve, noise, _ = reserve.use(model.noise_shape, stream.advance(), parents, log_weights.dtype)
            particles = move(model, noise, parents, u)
            log_weights += evaluate(model, "log_potential", parents, particles, u=u)
            return (stream.advance(), reserve, particles, log_weights), None

        stream, log_weights = Stream.start(key), jnp.zeros(num_particles)
        particles = draw_initial(model.initial, stream, num_particles, row(model.inputs, 0))
        start = stream, Reserve.empty(model.noise_shape, stream, particles, log_weights.dtype), particles, log_weights
        return jax.nn.logsumexp(lax.scan(step, start, model.inputs)[0][-1])

    return run


def ours(num_particles: int, resampler: Any = "systematic_partition") -> Filter:
    return lambda key, model: jaxpf.particle_filter(key, model, num_particles, resampler=resampler).log_z


def peer(num_particles: int, scheme: str = "systematic") -> Filter:
    return lambda key, model: peer_filter(key, model, num_particles, getattr(blackjax.smc.resampling, scheme))


def batch(one: Filter, model: jaxpf.FeynmanKac, size: int, how: str) -> Callable[[], Array]:
    """`size` runs in one compiled call, by "map", "vmap" or "replicate". The model is an argument, not a constant."""

    @jax.jit
    def run(key: Array, model: jaxpf.FeynmanKac) -> Array:
        fn = lambda key: one(key, model)
        if how == "replicate":
            return jaxpf.replicate(fn, key, size)
        return lax.map(fn, jax.random.split(key, size)) if how == "map" else jax.vmap(fn)(jax.random.split(key, size))

    return functools.partial(run, jax.random.key(0), jax.device_put(model))
