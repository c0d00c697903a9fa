"""Derivatives that leave out the particles of zero weight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.runtime.reductions import last_index
from jaxpf.runtime.staging import as_data, one_row
from jaxpf.runtime.surrogates import differentiate_as


def borrow(alive: Array, particles: Any) -> Any:
    """`particles`, with a living one in the place of each that is not `alive`.

    Derivatives are taken here. Masking a dead particle's result is not enough: in reverse mode 0 × ∞ is NaN.
    """
    donor = last_index(alive)
    return jax.tree.map(lambda x: jnp.where(_by_row(alive, x), x, lax.stop_gradient(x)[donor]), particles)


def only_living(alive: Array, values: Any) -> Any:
    """`values`, with a constant in the place of each real number whose particle is not `alive`."""
    mask = lambda x: jnp.where(_by_row(alive, x), x, 0) if jnp.issubdtype(x.dtype, jnp.inexact) else x
    return jax.tree.map(mask, values)


def map_living(fn: Callable[[Any], Any], log_weights: Array, particles: Any) -> Any:
    """`vmap(fn)(particles)`, with no derivative for the particles of zero weight."""
    fn = as_data(fn, one_row(particles))
    values = jax.vmap(lax.stop_gradient(fn))(lax.stop_gradient(particles))
    return differentiate_as(values, _map_borrowed, fn, log_weights != -jnp.inf, particles)


def _map_borrowed(fn: Callable[[Any], Any], alive: Array, particles: Any) -> Any:
    return only_living(alive, jax.vmap(fn)(borrow(alive, particles)))


def _by_row(flags: Array, x: Array) -> Array:
    return flags.reshape(-1, *[1] * (x.ndim - 1))
