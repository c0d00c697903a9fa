"""A model's per-particle functions, applied to N particles and checked for mistakes of shape."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.model import FeynmanKac
from jaxpf.randomness.noise import Purpose, Stream


def draw_initial(model: FeynmanKac, stream: Stream, num_particles: int, u: Any) -> Any:
    """N initial states, in the types that the transition will keep them in."""
    particles = jax.vmap(model.initial, (0, None))(stream.keys(Purpose.MOVE, num_particles), u)
    return settle_types(particles, lambda x: _transition(model, draw_noise(model, stream, x), x, u))


def settle_types(particles: Any, move: Callable[[Any], Any]) -> Any:
    """Widens a start such as (0, 0) until `move` widens it no more. Noise may take several moves to reach a leaf."""
    types = lambda tree: [(leaf.dtype, getattr(leaf, "weak_type", False)) for leaf in jax.tree.leaves(tree)]
    while True:
        widened = jax.tree.map(lambda x, y: _cast(x, _wider(x, y)), particles, jax.eval_shape(move, particles))
        if types(widened) == types(particles):
            return widened
        particles = widened


def draw_noise(
    model: FeynmanKac, stream: Stream, particles: Any, purpose: Purpose = Purpose.MOVE, batch: tuple[int, ...] = ()
) -> Array:
    """What each particle's transition takes as `noise`, with the axes `batch` in front."""
    leaves = jax.tree.leaves(particles)
    if not leaves:
        raise ValueError("initial returned no arrays; it must return the state of one particle.")
    shape = (*batch, len(leaves[0]))
    if model.noise_shape is None:
        return stream.keys(purpose, math.prod(shape)).reshape(shape)
    reals = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return stream.normal(purpose, (*shape, *model.noise_shape), jnp.result_type(float, *reals))


def move(model: FeynmanKac, noise: Array, particles: Any, u: Any) -> Any:
    return jax.tree.map(lambda y, x: _cast(y, x.dtype), _transition(model, noise, particles, u), particles)


def evaluate(model: FeynmanKac, name: str, *states: Any, u: Any) -> Array:
    """The model's `log_potential`, `log_initial` or `log_transition`, for each particle."""
    fn: Callable[..., Any] = getattr(model, name)

    def one(*states: Any) -> Array:
        value = fn(*states, u)
        if not jax.tree_util.all_leaves([value]):
            raise ValueError(f"{name} returned a {type(value).__name__}; it must return a scalar.")
        if jnp.shape(value) != ():
            raise ValueError(
                f"{name} returned shape {jnp.shape(value)} for one particle; it must return a scalar. "
                "Sum over the components."
            )
        return jnp.asarray(value)

    values = jax.vmap(one)(*states)
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def _transition(model: FeynmanKac, noise: Array, particles: Any, u: Any) -> Any:
    moved = jax.vmap(model.transition, (0, 0, None))(noise, particles, u)
    before, after = (jax.tree.map(lambda x: list(x.shape[1:]), tree) for tree in (particles, moved))
    if before != after or not _same_structure(particles, moved):
        raise ValueError(
            f"transition turned a state of shape {before} into one of shape {after}; it must keep the structure and "
            "shapes that initial returns. Check noise_shape too."
        )
    return moved


def _same_structure(first: Any, second: Any) -> bool:
    structures: list[Any] = [jax.tree.structure(first), jax.tree.structure(second)]
    return bool(structures[0] == structures[1])


def _wider(x: Any, y: Any) -> Any:
    return x.dtype if x.dtype == y.dtype else jnp.result_type(x, y)


def _cast(x: Array, dtype: Any) -> Array:
    return x if jnp.issubdtype(dtype, jax.dtypes.prng_key) else lax.convert_element_type(x, dtype)
