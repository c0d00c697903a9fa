"""The shapes and types of a state, which every move must keep."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxpf.protocols import Particle, PyTree
from jaxpf.runtime.conversion import USE_FLOAT64
from jaxpf.runtime.internal import Dependence, numbers_written_in, result_of
from jaxpf.runtime.staging import is_traced

# float32 holds every whole number up to this one.
LARGEST_EXACT = 2**24


def settle_types(
    x: Particle, trace: Callable[[Particle], Partial], name: str = "transition"
) -> tuple[Particle, Partial]:
    """The types of a start such as (0, 0), widened until a move widens them no more, and the move traced for them.

    Noise may take several moves to reach a leaf.
    """
    types = lambda tree: [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]
    widen = lambda x, y: cast(x, x.dtype if x.dtype == y.dtype else jnp.result_type(x, y))
    while True:
        move = trace(x)
        check_same_shapes(x, moved := result_of(move), name)
        if types(moved) == types(x) and not any(leaf.weak_type for leaf in jax.tree.leaves(x)):
            return x, move
        widened = jax.eval_shape(lambda x, moved: jax.tree.map(widen, x, moved), x, moved)
        if types(widened) == types(x):
            return x, move
        x = widened


def check_same_shapes(x: Particle, moved: Particle, name: str = "transition") -> None:
    """Requires that a move kept the structure and shapes of the state `x`."""
    before, after = (jax.tree.map(lambda leaf: list(leaf.shape), state) for state in (x, moved))
    structures: list[object] = [jax.tree.structure(x), jax.tree.structure(moved)]
    if before != after or structures[0] != structures[1]:
        raise ValueError(
            f"{name} turned a state of shape {before} into one of shape {after}; it must keep the structure and "
            "shapes that initial returns. Check noise_shape too."
        )


def cast_like(states: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, like: cast(x, like.dtype), states, like)


def cast(x: Array, dtype: DTypeLike) -> Array:
    return x if jnp.issubdtype(dtype, jax.dtypes.prng_key) else lax.convert_element_type(x, dtype)


def warn_if_rounded(initial: Partial, x: Particle, *examples: PyTree) -> None:
    """Warns if `initial` returns a count that may be large, and that the state `x` holds in float32."""
    pairs = enumerate(zip(jax.tree.leaves(result_of(initial)), jax.tree.leaves(x), strict=True))
    widened = [i for i, (start, kept) in pairs if _is_integer(start) and kept.dtype == jnp.float32]
    if not widened:
        return
    inputs = jax.tree.leaves((initial, examples))
    used = [inputs[i] for i in Dependence(lambda fn, examples: fn(*examples), initial, examples).inputs_of(widened)]
    is_known = lambda value: isinstance(value, jax.Array) and not is_traced(value)
    known = numbers_written_in(initial) + list(filter(is_known, used))
    is_large = lambda value: np.any(np.abs(np.asarray(value, float)) > LARGEST_EXACT)
    numbers = [value for value in known if jnp.issubdtype(jax.typeof(value).dtype, jnp.number)]
    if any(map(is_large, numbers)) or any(_is_integer(value) for value in used if not is_known(value)):
        warnings.warn(
            f"initial returns integers that a move turns into float32, which rounds any count above "
            f"{LARGEST_EXACT:,}. Keep them whole, as with jax.random.binomial(...).astype(int), or {USE_FLOAT64}.",
            RuntimeWarning,
            stacklevel=1,
        )


def _is_integer(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.signedinteger)
