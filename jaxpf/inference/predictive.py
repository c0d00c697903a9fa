"""Forecasts and simulated data that carry the uncertainty of the parameters: each draw has parameters of its own."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.filter import particle_filter
from jaxpf.model import FeynmanKac, Model, check_model, row
from jaxpf.models.simulation import Forecast, Simulation, forecast, simulate
from jaxpf.protocols import Params, Particles, Path, PyTree, Row
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.devices import map_on_devices


def spread_draws(samples: Params, num_draws: int) -> Params:
    """Parameters from evenly spaced places in the chains, whose axes (chain, draw) become one."""
    pooled = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[2:])), samples)
    size, num_draws = len(jax.tree.leaves(pooled)[0]), check_count(num_draws, "num_draws")
    return row(pooled, ((jnp.arange(num_draws) + 0.5) * (size / num_draws)).astype(int).clip(max=size - 1))


def forecast_from(
    key: Array, build_model: Callable[[Params], Any], draws: Params, future: Row, num_particles: int, **options: Any
) -> Forecast:
    """One future for each row of `draws`, from a last state that a new filter with those parameters gives."""

    def one(key: Array, params: Params) -> tuple[PyTree, Array]:
        filter_key, pick_key, future_key = jax.random.split(key, 3)
        check_model(model := build_model(params))
        run = particle_filter(filter_key, model, num_particles, **options)
        ahead = one_future(pick_key, future_key, run.particles, run.log_weights, model, future)
        return ahead, run.failed_at >= 0

    futures, failed = _each_draw(one, key, draws)
    particles, observations = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), futures)
    return Forecast(particles, jnp.where(failed, jnp.nan, -jnp.log(failed.size)), observations)


def one_future(
    pick_key: Array, future_key: Array, particles: Particles, log_weights: Array, model: FeynmanKac, future: Row
) -> tuple[Path, Row]:
    """The coming states and observations of one particle, drawn by its weight."""
    last = row(particles, jax.random.categorical(pick_key, log_weights, shape=(1,)))
    ahead = forecast(future_key, SimpleNamespace(particles=last, log_weights=jnp.zeros(1)), model, future)
    return row((ahead.particles, ahead.observations), (slice(None), 0))


def simulate_from(key: Array, build_model: Callable[[Params], Model], draws: Params) -> Simulation:
    """New states and data for each row of `draws`."""
    return _each_draw(lambda key, params: simulate(key, build_model(params)), key, draws)


def _each_draw(fn: Callable[[Array, Params], PyTree], key: Array, draws: Params) -> PyTree:
    keys = jax.random.split(check_key(key), len(jax.tree.leaves(draws)[0]))
    return map_on_devices(lambda job: fn(*job), (keys, draws))
