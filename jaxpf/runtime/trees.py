"""Array operations on whole pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def zeros_like_result(fn: Any, *arguments: Any) -> Any:
    """Zeros in place of `fn(*arguments)`, for a loop's state before its first turn."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lambda: fn(*arguments)))


def select(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def between(share: Array, old: Any, new: Any) -> Any:
    """This share of the way from `old` to `new`, which a share of one gives exactly."""
    return jax.tree.map(lambda old, new: new + (1 - share) * (old - new), old, new)
