"""Euler–Maruyama steps of dX = b(X, t) dt + σ(X, t) dW."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import multivariate_normal, norm
from jax.tree_util import Partial

from jaxpf.runtime.staging import as_pytree

Coefficient = Callable[[Array, Array], Any]


def euler_maruyama(
    drift: Coefficient, diffusion: Coefficient, state: Any
) -> tuple[Partial, Partial | None, tuple[int, ...]]:
    """The transition, its log density (None if the noise has too few dimensions for one) and the noise's shape."""
    if not hasattr(state, "shape") or len(state.shape) > 1:
        raise ValueError("With drift and diffusion the state must be a scalar or a vector. Use transition for others.")
    example = jax.ShapeDtypeStruct(state.shape, jnp.result_type(state.dtype, float))
    shape_of = lambda fn: jax.eval_shape(lambda x: jnp.asarray(fn(x, jnp.zeros(()))), example).shape
    if shape_of(drift) not in ((), state.shape):
        raise ValueError(f"drift returned shape {shape_of(drift)}; it must have the state's shape, {state.shape}.")
    scale = shape_of(diffusion)
    is_matrix = len(scale) == 2 and scale[:1] == state.shape
    if not is_matrix and scale not in ((), state.shape):
        raise ValueError(
            f"diffusion returned shape {scale} for a state of shape {state.shape}; it must be a scalar, "
            "a vector like the state, or a matrix with one row for each component."
        )
    coefficients = as_pytree(drift), as_pytree(diffusion)
    density = None if is_matrix and scale[1] < scale[0] else Partial(_log_density, *coefficients)
    return Partial(_step, *coefficients), density, scale[1:] if is_matrix else state.shape


def _step(drift: Coefficient, diffusion: Coefficient, noise: Array, x: Array, t: Array, dt: Array) -> Array:
    scale = jnp.asarray(diffusion(x, t))
    return x + dt * jnp.asarray(drift(x, t)) + jnp.sqrt(dt) * (scale @ noise if scale.ndim == 2 else scale * noise)


def _log_density(drift: Coefficient, diffusion: Coefficient, x_prev: Array, x: Array, t: Array, dt: Array) -> Array:
    mean, scale = x_prev + dt * jnp.asarray(drift(x_prev, t)), jnp.asarray(diffusion(x_prev, t))
    if scale.ndim == 2:
        return jnp.asarray(multivariate_normal.logpdf(x, mean, dt * scale @ scale.T))
    return norm.logpdf(x, mean, jnp.sqrt(dt) * jnp.abs(scale)).sum()
