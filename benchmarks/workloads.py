"""The models that the benchmarks time, and the peers' filters for them."""

import dataclasses
import functools
import importlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxpf
from jaxpf.engine.population import draw_initial, evaluate, move
from jaxpf.engine.state import NoiseBuffer
from jaxpf.model import row
from jaxpf.randomness.noise import Stream

Filter = Callable[[Array, jaxpf.FeynmanKac], Array]
Resample = Callable[[Array, Array, int], Array]
Carry = tuple[Array, Array, Array]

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


@functools.cache
def blackjax_resampler(scheme: str) -> Resample:
    """Imported on first use, since the GPU's checks do without it."""
    return lambda *arguments: getattr(importlib.import_module("blackjax.smc.resampling"), scheme)(*arguments)


def textbook_systematic(method: str) -> Resample:
    """With one of `jnp.searchsorted`'s methods."""

    def resample(key: Array, weights: Array, size: int) -> Array:
        levels = (jnp.arange(size) + jax.random.uniform(key)) / size
        return jnp.searchsorted(jnp.cumsum(weights), levels, method=method).clip(max=size - 1)

    return resample


@dataclasses.dataclass(frozen=True)
class Peer:
    """A filter made of a resampler, by default BlackJAX's, and the same model functions. Noise is drawn in bulk."""

    num_particles: int
    resample: Resample = dataclasses.field(default_factory=lambda: blackjax_resampler("systematic"))
    corrected: bool = False
    """Whether weights carry the stop-gradient correction of Ścibior and Wood (2021), as ours do."""

    def __call__(self, key: Array, model: jaxpf.FeynmanKac) -> Array:
        first_key, rest_key = jax.random.split(key)
        rows = jax.random.split(rest_key, (model.num_steps - 1, 2)), row(model.inputs, slice(1, None))
        step = lambda carry, row: (self.step(model, carry, *row), None)
        return lax.scan(step, self.start(first_key, model), rows)[0][2]

    def start(self, key: Array, model: jaxpf.FeynmanKac) -> Carry:
        u = row(model.inputs, 0)
        particles = jax.vmap(model.initial, (0, None))(jax.random.split(key, self.num_particles), u)
        return particles, *self.normalise(jax.vmap(model.log_potential, (0, 0, None))(particles, particles, u))

    def step(self, model: jaxpf.FeynmanKac, carry: Carry, keys: Array, u: Any) -> Carry:
        (particles, weights, log_z), size, shape = carry, self.num_particles, model.noise_shape
        ancestors = self.resample(keys[0], lax.stop_gradient(weights), size)
        noise = jax.random.split(keys[1], size) if shape is None else jax.random.normal(keys[1], (size, *shape))
        parents = particles[ancestors]
        particles = jax.vmap(model.transition, (0, 0, None))(noise, parents, u)
        log_weights = jax.vmap(model.log_potential, (0, 0, None))(parents, particles, u)
        if self.corrected:
            chosen = jnp.log(weights[ancestors])
            log_weights += chosen - lax.stop_gradient(chosen)
        weights, increment = self.normalise(log_weights)
        return particles, weights, log_z + increment

    def normalise(self, log_weights: Array) -> tuple[Array, Array]:
        top = lax.stop_gradient(log_weights.max())
        weights = jnp.exp(log_weights - top)
        return weights / weights.sum(), top + jnp.log(weights.sum()) - math.log(self.num_particles)


def floor(num_particles: int) -> Filter:
    """The same model with no resampling at all: our noise, the move and a sum of log potentials for each particle."""

    def run(key: Array, model: jaxpf.FeynmanKac) -> Array:
        def step(carry: tuple[Any, ...], u: Any) -> tuple[tuple[Any, ...], None]:
            stream, buffer, parents, log_weights = carry
            buffer, noise, _ = buffer.use(model.noise_shape, stream.advance(), parents, log_weights.dtype)
            particles = move(model, noise, parents, u)
            log_weights += evaluate(model, "log_potential", parents, particles, u=u)
            return (stream.advance(), buffer, particles, log_weights), None

        stream, log_weights = Stream.start(key), jnp.zeros(num_particles)
        particles = draw_initial(model.initial, stream, num_particles, row(model.inputs, 0))
        start = (
            stream,
            NoiseBuffer.empty(model.noise_shape, stream, particles, log_weights.dtype),
            particles,
            log_weights,
        )
        return jax.nn.logsumexp(lax.scan(step, start, model.inputs)[0][-1])

    return run


def ours(num_particles: int, resampler: Any = "systematic_partition") -> Filter:
    return lambda key, model: jaxpf.particle_filter(key, model, num_particles, resampler=resampler).log_z


def peer(num_particles: int, scheme: str = "systematic") -> Filter:
    return Peer(num_particles, blackjax_resampler(scheme))


@dataclasses.dataclass(frozen=True)
class Batch:
    run: Filter
    model: jaxpf.FeynmanKac
    size: int
    key: Array

    def __call__(self) -> Array:
        return self.run(self.key, self.model)

    def repeated(self, runs: int) -> np.ndarray:
        """The results of at least this many independent runs."""
        keys = jax.random.split(self.key, -(-runs // self.size))
        return np.concatenate([self.run(key, self.model) for key in keys]).astype(float)


def batch(one: Filter, model: jaxpf.FeynmanKac, size: int, how: str) -> Batch:
    """`size` runs in one compiled call, by "map", "vmap" or "replicate". The model is an argument, not a constant."""

    @jax.jit
    def run(key: Array, model: jaxpf.FeynmanKac) -> Array:
        fn = lambda key: one(key, model)
        if how == "replicate":
            return jaxpf.replicate(fn, key, size)
        return lax.map(fn, jax.random.split(key, size)) if how == "map" else jax.vmap(fn)(jax.random.split(key, size))

    return Batch(run, jax.device_put(model), size, jax.random.key(0))
