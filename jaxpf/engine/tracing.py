"""A model's functions as programs. Each is traced once, however often the step and its derivatives then apply it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.model import FeynmanKac
from jaxpf.randomness.noise import KEY_KIND, noise_dtype
from jaxpf.runtime.staging import as_data, one_row, result_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Start:
    """A model's `initial`, which is `draw`, with its result in the `types` that the transition will keep states in."""

    draw: Partial
    types: tuple[Any, ...] = dataclasses.field(metadata={"static": True})

    def __call__(self, key: Array, u: Any) -> Any:
        leaves, structure = jax.tree.flatten(self.draw(key, u))
        return jax.tree.unflatten(structure, map(_cast, leaves, self.types))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedModel:
    """A `FeynmanKac` as the step takes it: with no inputs, and with every array that its functions use as a leaf.

    The one difference is `log_potential(noise, x_prev, x, u)`, which also sees the noise of the move. Where no move
    led from `x_prev` to `x` that is None, and the potential is the one that goes with the model's densities.
    """

    initial: Any
    """None in a model that only goes on from given particles."""
    transition: Callable[..., Any]
    log_potential: Callable[..., Any]
    log_initial: Any
    log_transition: Any
    noise_shape: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})


def trace_model(model: FeynmanKac, u: Any, densities: bool = False, particles: Any = None) -> TracedModel:
    """`model` for rows like `u`, and for states like its own first ones, or like `particles` if they are given."""
    if particles is None:
        initial, transition = trace_dynamics(model, u)
        x = jax.eval_shape(initial, _key_type(), u)
    else:
        initial, x = None, one_row(particles)
        transition = _trace_transition(model, x, u)
    potential = Partial(_without_noise, as_data(model.log_potential, x, x, u))
    density = lambda fn, *states: as_data(fn, *states, u) if densities else None
    log_initial, log_transition = initial and density(model.log_initial, x), density(model.log_transition, x, x)
    return TracedModel(initial, transition, potential, log_initial, log_transition, model.noise_shape)


def trace_dynamics(model: FeynmanKac, u: Any) -> tuple[Start, Partial]:
    """The model's `initial` and its `transition`."""
    initial = as_data(model.initial, _key_type(), u)
    if not jax.tree.leaves(result_of(initial)):
        raise ValueError("initial returned no arrays; it must return the state of one particle.")
    x, transition = settle_types(result_of(initial), lambda x: _trace_transition(model, x, u))
    return Start(initial, tuple(leaf.dtype for leaf in jax.tree.leaves(x))), transition


def settle_types(x: Any, trace_move: Callable[[Any], Partial]) -> tuple[Any, Partial]:
    """The types of a start such as (0, 0), widened until a move widens them no more, and the move traced for them.

    Noise may take several moves to reach a leaf.
    """
    types = lambda tree: [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]
    widen = lambda x, y: _cast(x, x.dtype if x.dtype == y.dtype else jnp.result_type(x, y))
    while True:
        move = trace_move(x)
        check_same_shapes(x, result_of(move))
        widened = jax.eval_shape(lambda x, moved: jax.tree.map(widen, x, moved), x, result_of(move))
        if types(widened) == types(x):
            return x, move
        x = widened


def check_same_shapes(x: Any, moved: Any) -> None:
    """Requires that a move kept the structure and shapes of the state `x`."""
    before, after = (jax.tree.map(lambda leaf: list(leaf.shape), state) for state in (x, moved))
    structures: list[Any] = [jax.tree.structure(x), jax.tree.structure(moved)]
    if before != after or structures[0] != structures[1]:
        raise ValueError(
            f"transition turned a state of shape {before} into one of shape {after}; it must keep the structure and "
            "shapes that initial returns. Check noise_shape too."
        )


def cast_like(states: Any, like: Any) -> Any:
    return jax.tree.map(lambda x, like: _cast(x, like.dtype), states, like)


def _trace_transition(model: FeynmanKac, x: Any, u: Any) -> Partial:
    noise = _key_type() if model.noise_shape is None else jax.ShapeDtypeStruct(model.noise_shape, noise_dtype(x))
    return as_data(model.transition, noise, x, u)


def _key_type() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl=KEY_KIND))


def _cast(x: Array, dtype: Any) -> Array:
    return x if jnp.issubdtype(dtype, jax.dtypes.prng_key) else lax.convert_element_type(x, dtype)


def _without_noise(log_potential: Callable[..., Any], noise: Any, x_prev: Any, x: Any, u: Any) -> Any:
    return log_potential(x_prev, x, u)
