"""Where the particles of step 0 come from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxpf.engine.tracing import TracedModel
from jaxpf.randomness.draws import OpenDraws


class Seeds(NamedTuple):
    """For each particle: a key, any normals that stand in for its draws, and the log weight that makes up for them."""

    keys: Array
    normals: Array | None = None
    log_weights: Array | None = None


def seeds_from(model: TracedModel, keys: Array, u: Any) -> Seeds:
    """Just the keys, unless the model is twisted."""
    if model.steering is None:
        return Seeds(keys)
    model, u = lax.stop_gradient((model, u))
    draws, log_potential = open_draws(model.initial, u), lambda x: model.log_potential(None, x, x, u)
    return Seeds(*jax.vmap(lambda key: model.steering.start(key, draws, log_potential))(keys))


def grow(initial: Callable[..., Any], seeds: Seeds, u: Any) -> Any:
    if seeds.normals is None:
        return jax.vmap(initial, (0, None))(seeds.keys, u)
    return jax.vmap(open_draws(initial, u))(seeds.keys, seeds.normals)


def open_draws(initial: Callable[..., Any], u: Any) -> OpenDraws:
    return OpenDraws(lambda key: initial(key, u))
