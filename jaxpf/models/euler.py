"""Euler–Maruyama steps of dX = b(X, t) dt + σ(X, t) dW."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from jax.tree_util import Partial

from jaxpf.models.gaussian import Whitening, times
from jaxpf.protocols import Field, Particle, PyTree
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree


def euler_maruyama(drift: Field, diffusion: Field, state: Particle) -> tuple[Partial, Partial | None, tuple[int, ...]]:
    """The transition, its log density (None if the noise has too few dimensions for one) and the noise's shape."""
    if not hasattr(state, "shape") or len(state.shape) > 1:
        return _for_any_state(drift, diffusion, state)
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


def _for_any_state(drift: Field, diffusion: Field, state: Particle) -> tuple[Partial, Partial, tuple[int, ...]]:
    """A dict, a tuple or a matrix, whose numbers are strung into a vector. Each has noise of its own."""
    flat = Partial(_as_vector, as_pytree(drift)), Partial(_as_vector, as_pytree(diffusion))
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(x.dtype, float)), state)
    shapes = lambda tree: jax.tree.map(lambda x: list(jnp.shape(x)), tree)
    for name, fn in ("drift", drift), ("diffusion", diffusion):
        result = jax.eval_shape(lambda x, fn=fn: fn(x, jnp.zeros(())), example)
        try:
            jax.eval_shape(_spread, result, example)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} returned shape {shapes(result)} for a state of shape {shapes(example)}; it must be a scalar "
                "or shaped like the state. For correlated noise, make the state a vector."
            ) from None
    size = sum(x.size for x in jax.tree.leaves(state))
    return Partial(_step_any, *flat), Partial(_log_density_any, *flat), (size,)


def _spread(values: PyTree, x: Particle) -> Particle:
    return jax.tree.map(
        lambda value, x: jnp.broadcast_to(value, x.shape).astype(x.dtype), jax.tree.broadcast(values, x), x
    )


def _as_vector(coefficient: Field, x: Particle, t: Array) -> Array:
    return ravel_pytree(_spread(coefficient(x, t), x))[0]


def _step_any(drift: Field, diffusion: Field, noise: Array, x: Particle, t: Array, dt: Array) -> Particle:
    x = jax.tree.map(lambda leaf: leaf.astype(noise.dtype), x)
    vector, unravel = ravel_pytree(x)
    return unravel(_step(lambda _, t: drift(x, t), lambda _, t: diffusion(x, t), noise, vector, t, dt))


def _log_density_any(drift: Field, diffusion: Field, x_prev: Particle, x: Particle, t: Array, dt: Array) -> Array:
    coefficients = lambda _, t: drift(x_prev, t), lambda _, t: diffusion(x_prev, t)
    return _log_density(*coefficients, ravel_pytree(x_prev)[0], ravel_pytree(x)[0], t, dt)


def _step(drift: Field, diffusion: Field, noise: Array, x: Array, t: Array, dt: Array) -> Array:
    rate, scale = jnp.asarray(drift(x, t)), jnp.asarray(diffusion(x, t))
    with own_modes():
        return x + dt * rate + jnp.sqrt(dt) * (times(scale, noise) if scale.ndim == 2 else scale * noise)


def _log_density(drift: Field, diffusion: Field, x_prev: Array, x: Array, t: Array, dt: Array) -> Array:
    rate, scale = jnp.asarray(drift(x_prev, t)), jnp.asarray(diffusion(x_prev, t))
    with own_modes():
        length = jnp.where(dt > 0, dt, 1)
        mean = x_prev + length * rate
        if scale.ndim == 2:
            log_density = Whitening.of(length * times(scale, scale.T)).log_centred_density(x - mean)
        else:
            log_density = norm.logpdf(x, mean, jnp.sqrt(length) * jnp.abs(scale)).sum()
        # Between two readings at one time the state stays where it is.
        return jnp.where(dt > 0, log_density, jnp.where((x == x_prev).all(), 0, -jnp.inf))
