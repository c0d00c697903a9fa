"""A law's parameters and its noise, as floating arrays of one type."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.randomness.noise import Purpose, Stream
from jaxpf.runtime.arguments import check_key
from jaxpf.runtime.conversion import as_numbers
from jaxpf.runtime.staging import is_traced

# From this many normals on, the filter's own generator is the quicker. A twist can steer only those of jax.random.
MANY = 1024


class Range(NamedTuple):
    description: str
    holds: Callable[[Any], Any]

    def check(self, name: str, value: Any) -> None:
        """NaN passes, since it may be a missing value. What is computed from it is NaN too."""
        if not is_traced(value):
            values = as_numbers(value, name).astype(float)
            with np.errstate(invalid="ignore"):
                wrong = values[~self.holds(values) & ~np.isnan(values)]
            if wrong.size:
                raise ValueError(f"{name} is {wrong[0]}; it must be {self.description}.")


PROBABILITY = Range("in [0, 1]", lambda p: (p >= 0) & (p <= 1))
FINITE = Range("finite, and not negative", lambda x: (x >= 0) & (x < np.inf))
WHOLE = Range("a whole number that is not negative. Round it", lambda n: FINITE.holds(n) & (n == n.round()))
POSITIVE = Range("positive", lambda x: x > 0)


def as_reals(*values: Any) -> list[Array]:
    arrays = [jnp.asarray(x if is_traced(x) or isinstance(x, Array) else _on_host(x)) for x in values]
    floating = (x.dtype for x in arrays if jnp.issubdtype(x.dtype, jnp.floating) and not x.weak_type)
    dtype = jnp.promote_types(jnp.result_type(float, *floating), jnp.float32)
    return [x.astype(dtype) for x in arrays]


def with_normals(noise: Any, *parameters: Any, each: tuple[int, ...] = ()) -> list[Array]:
    """`as_reals`, after the noise. A key gives normals of shape `each` for every element of the parameters."""
    if not _is_key(noise):
        if np.ndim(noise) == 0 and not is_traced(noise) and np.issubdtype(np.asarray(noise).dtype, np.integer):
            raise TypeError(f"noise is {noise}; it must be a standard normal or a key, as jax.random.key({noise}) is.")
        return as_reals(noise, *parameters)
    arrays = as_reals(*parameters)
    shape, key = (*jnp.broadcast_shapes(*(x.shape for x in arrays)), *each), check_key(noise)
    draw = _many_normals if math.prod(shape) >= MANY else jax.random.normal
    return [draw(key, shape, arrays[0].dtype), *arrays]


@jax.jit(static_argnums=(1, 2))
def _many_normals(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return Stream.start(key).normal(Purpose.MOVE, shape, dtype)


def _on_host(value: Any) -> Any:
    """Whole numbers become real first, or one above 2³¹ would wrap round."""
    if isinstance(value, int | float):
        return float(value)
    array = as_numbers(value, "An argument")
    return array if array.dtype.kind == "f" else array.astype(float)


def _is_key(noise: Any) -> bool:
    dtype = getattr(noise, "dtype", None)
    return dtype is not None and (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32)
