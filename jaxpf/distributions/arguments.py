"""The arguments of a distribution: its parameters checked against their ranges, and a key turned into normals."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxpf.randomness.noise import Purpose, Stream
from jaxpf.runtime.arguments import check_key
from jaxpf.runtime.conversion import as_numbers
from jaxpf.runtime.trees import is_traced

# From this many normals on, the filter's own generator is the quicker. A twist can steer only those of jax.random.
MANY = 1024


class Range(NamedTuple):
    """The values that a parameter may take, in words and as an elementwise test."""

    description: str
    holds: Callable[..., Array]

    def check(self, name: str, value: ArrayLike) -> None:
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


def as_reals(*values: ArrayLike) -> list[Array]:
    """The values in the widest floating type among them, which is at least float32."""
    arrays = [jnp.asarray(x if is_traced(x) or isinstance(x, Array) else _on_host(x)) for x in values]
    floating = (x.dtype for x in arrays if jnp.issubdtype(x.dtype, jnp.floating) and not x.weak_type)
    dtype = jnp.promote_types(jnp.result_type(float, *floating), jnp.float32)
    return [x.astype(dtype) for x in arrays]


def with_normals(noise: ArrayLike, *parameters: ArrayLike, each: tuple[int, ...] = ()) -> list[Array]:
    """`as_reals`, after the noise. A key gives normals of shape `each` for every element of the parameters."""
    dtype = getattr(noise, "dtype", float)
    if not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        if np.ndim(noise) == 0 and not is_traced(noise) and np.issubdtype(np.asarray(noise).dtype, np.integer):
            raise TypeError(f"noise is {noise}; it must be a standard normal or a key, as jax.random.key({noise}) is.")
        z, *arrays = as_reals(noise, *parameters)
        if each and z.shape[-1:] != each:
            raise ValueError(f"noise has shape {z.shape}; pass a key, or {each[0]} standard normals on a last axis.")
        given = z.shape[: z.ndim - len(each)]
        if is_traced(noise) and math.prod(given) < math.prod(
            draws := jnp.broadcast_shapes(given, *map(jnp.shape, arrays))
        ):
            warnings.warn(
                f"noise has shape {z.shape} for draws of shape {draws}, so some share a normal and move together. Give "
                "each its own, or say that this is meant with jnp.broadcast_to.",
                RuntimeWarning,
                stacklevel=1,
            )
        return [z, *arrays]
    arrays = as_reals(*parameters)
    shape, key = (*jnp.broadcast_shapes(*(x.shape for x in arrays)), *each), check_key(noise)
    draw = _many_normals if math.prod(shape) >= MANY else jax.random.normal
    return [draw(key, shape, arrays[0].dtype), *arrays]


@jax.jit(static_argnums=(1, 2))
def _many_normals(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return Stream.start(key).normal(Purpose.MOVE, shape, dtype)


def _on_host(value: ArrayLike) -> float | np.ndarray:
    """Whole numbers become real first, or one above 2³¹ would wrap round."""
    if isinstance(value, int | float):
        return float(value)
    array = as_numbers(value, "An argument")
    return array if array.dtype.kind == "f" else array.astype(float)
