"""Forecasts and simulated data that carry the uncertainty of the parameters: each draw has parameters of its own."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.inference.target import BuildModel
from jaxpf.model import FeynmanKac, check_model, row
from jaxpf.models.simulation import Forecast, Simulation, before_padding, forecast, simulate
from jaxpf.protocols import Params, Particles, PyTree, Row
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.trees import is_traced

Filtered = Callable[[Array, FeynmanKac, Array], tuple[Particles, Array, Array]]
"""For a key, a draw's model and its number: the last particles, their log weights, and whether the filter failed."""


def spread_draws(samples: Params, num_draws: int) -> Params:
    """Parameters from evenly spaced places in the chains, whose axes (chain, draw) become one."""
    pooled = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[2:])), samples)
    size, num_draws = len(jax.tree.leaves(pooled)[0]), check_count(num_draws, "num_draws")
    return row(pooled, ((jnp.arange(num_draws) + 0.5) * (size / num_draws)).astype(int).clip(max=size - 1))


def forecast_from(key: Array, build_model: BuildModel, draws: Params, future: Row, filtered: Filtered) -> Forecast:
    """One future for each row of `draws`, from one particle, drawn by weight, of the filter that `filtered` gives."""

    def one(key: Array, params: Params, index: Array) -> tuple[PyTree, Array]:
        filter_key, pick_key, future_key = jax.random.split(key, 3)
        # The times lay out the future, so whatever no parameter reaches must not be traced.
        with jax.ensure_compile_time_eval():
            check_model(model := cast(FeynmanKac, build_model(params)))
        if model.clock is not None and is_traced(model.clock.end):
            raise TypeError(
                "The times of the observations are traced, so the steps of a forecast cannot be laid out. Keep them "
                "apart from the parameters, and out of the arguments of any jit."
            )
        particles, log_weights, has_failed = filtered(filter_key, model, index)
        particles, log_weights = before_padding(filter_key, model, particles, log_weights)
        last = row(particles, jax.random.categorical(pick_key, log_weights, shape=(1,)))
        ahead = forecast(future_key, SimpleNamespace(particles=last, log_weights=jnp.zeros(1)), model, future)
        return row((ahead.particles, ahead.observations), (slice(None), 0)), has_failed

    futures, failed = each_draw(one, key, draws)
    particles, observations = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), futures)
    return Forecast(particles, jnp.where(failed, jnp.nan, -jnp.log(failed.size)), observations)


def simulate_from(key: Array, build_model: BuildModel, draws: Params) -> Simulation:
    """New states and data for each row of `draws`."""
    return each_draw(lambda key, params, _: simulate(key, build_model(params)), key, draws)


def each_draw(fn: Callable[[Array, Params, Array], PyTree], key: Array, draws: Params) -> PyTree:
    """`fn(key, params, number)` for each row of `draws`, spread over the devices."""
    keys = jax.random.split(check_key(key), len(jax.tree.leaves(draws)[0]))
    return map_on_devices(lambda job: fn(*job), (keys, draws, jnp.arange(keys.size)))
