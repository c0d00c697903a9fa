"""Derivatives that leave out the particles of zero weight."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.runtime.primitives import derivative_only
from jaxpf.runtime.reductions import last_index


def with_derivative(values: Any, others: Any, alive: Array) -> Any:
    """`values`, with the derivative of `others` for the particles that are `alive` and none for the rest."""

    def attach(value: Array, other: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        return lax.stop_gradient(value) + derivative_only(
            jnp.where(_by_row(alive, other), other, 0).astype(value.dtype)
        )

    return jax.tree.map(attach, values, others)


def borrow(alive: Array, particles: Any) -> Any:
    """`particles`, with a living one in the place of each that is not `alive`.

    Derivatives are taken here. Masking a dead particle's result is not enough: in reverse mode 0 × ∞ is NaN.
    """
    donor = last_index(alive)
    return jax.tree.map(lambda x: jnp.where(_by_row(alive, x), x, lax.stop_gradient(x)[donor]), particles)


def map_living(fn: Callable[[Any], Any], log_weights: Array, particles: Any) -> Any:
    """`vmap(fn)(particles)`, with no derivative for the particles of zero weight."""
    alive = log_weights != -jnp.inf
    return with_derivative(jax.vmap(fn)(particles), jax.vmap(fn)(borrow(alive, particles)), alive)


def _by_row(flags: Array, x: Array) -> Array:
    return flags.reshape(-1, *[1] * (x.ndim - 1))
