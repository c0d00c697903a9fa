"""Forecasts from the filters that the parameter particles own, so that none has to be run again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.inference.predictive import one_future
from jaxpf.model import check_model, row
from jaxpf.models.simulation import Forecast
from jaxpf.protocols import Params, Particles, PyTree, Row
from jaxpf.runtime.devices import map_on_devices


class Posterior(NamedTuple):
    """Of the parameters and the last state, after `num_steps` rows."""

    samples: Params
    log_weights: Array
    particles: Particles
    particle_log_weights: Array
    num_steps: int


def forecast_from(
    key: Array, build_model: Callable[[Params], Any], posterior: Posterior, future: Row, num_draws: int
) -> Forecast:
    def one(key: Array) -> PyTree:
        member_key, particle_key, future_key = jax.random.split(key, 3)
        member = jax.random.categorical(member_key, posterior.log_weights)
        model = build_model(row(jax.tree.map(jnp.asarray, posterior.samples), member))
        if (count := check_model(model)) != posterior.num_steps:
            raise ValueError(
                f"The model has {count} rows, and the run took {posterior.num_steps}. Pass the same build_model, or "
                "resume the run first."
            )
        particles, log_weights = jax.tree.map(lambda x: jnp.asarray(x)[member], posterior[2:4])
        return one_future(particle_key, future_key, particles, log_weights, model, future)

    futures = map_on_devices(one, jax.random.split(key, num_draws))
    particles, observations = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), futures)
    log_weight = jnp.where(jnp.isnan(posterior.log_weights).any(), jnp.nan, -jnp.log(num_draws))
    return Forecast(particles, jnp.full(num_draws, log_weight), observations)
