"""Checks of arguments that are known while tracing."""

import numbers
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxpf.runtime.trees import as_pytree, is_traced


def check_count(value: Any, name: str, minimum: int = 1, maximum: float = 2**31 - 1) -> int:
    """`value` as a Python integer in that range. Steps and slots are counted in 32 bits."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's size, so it cannot be traced. Make it a static argument of your jit.")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} is {value!r}; it must be an integer.") from None
    if count < minimum:
        raise ValueError(f"{name} is {count}; it must be at least {minimum}.")
    if count > maximum:
        raise ValueError(f"{name} is {count:,}; it must be at most {maximum:,}.")
    return count


def check_shape(value: Any, name: str) -> tuple[int, ...]:
    """A shape, or the length of a vector, as a tuple."""
    return tuple(check_count(size, name) for size in ((value,) if isinstance(value, numbers.Number) else value))


def check_range(value: Any, name: str, lower: float, upper: float) -> None:
    """Requires a scalar, and one in [lower, upper] if it is not traced."""
    if jnp.shape(value) != ():
        raise ValueError(f"{name} has shape {jnp.shape(value)}; it must be a scalar. Use vmap for several values.")
    if not is_traced(value) and not lower <= np.asarray(value) <= upper:
        raise ValueError(f"{name} is {value}; it must lie in [{lower}, {upper}].")


def check_positive(**values: Any) -> None:
    """Requires scalars, and positive finite ones where they are not traced."""
    for name, value in values.items():
        check_range(value, name, -np.inf, np.inf)
        if not is_traced(value) and not 0 < np.asarray(value) < np.inf:
            raise ValueError(f"{name} is {value}; it must be positive and finite.")


def check_function_of_state(fn: Any, name: str) -> Any:
    """An optional function of one state, in a form that `jit` accepts."""
    if fn is not None and not callable(fn):
        raise TypeError(f"{name} is {fn!r}; it must be a function of one state, such as lambda x: x.")
    return as_pytree(fn)


def in_float64(value: Any, objection: str) -> NDArray[np.float64]:
    """`value` on the host. The `objection` to a traced one says why it cannot be, and what to do."""
    try:
        return np.asarray(value, dtype=np.float64)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(objection) from None


def check_key(key: Any) -> jax.Array:
    """`key` as one typed PRNG key."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim > 0:
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(f"key is a {type(key).__name__}, not a PRNG key. Make one with jax.random.key(seed).")
    if key.shape != ():
        raise ValueError(f"key has shape {key.shape}; pass one key, and use jaxpf.replicate or vmap for many.")
    return key
