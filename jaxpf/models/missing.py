"""Observations in which NaN means missing. It must reach neither a value nor, as 0 × NaN, a derivative."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.runtime.staging import as_pytree, is_traced


def as_observations(y: Any) -> Array:
    """`y` as an array of at least one row. Masked entries become NaN, and integers stay integers."""
    if not is_traced(y):
        y = y.astype(float).filled(np.nan) if np.ma.is_masked(y) else np.asarray(y)
        if not (jnp.issubdtype(y.dtype, jnp.number) or y.dtype == bool):
            raise TypeError(f"y has type {y.dtype}; it must be an array of numbers, with NaN for a missing value.")
        if y.ndim and np.isinf(y).any():
            raise ValueError(f"y[{np.argwhere(np.isinf(y))[0, 0]}] is infinite. Use NaN for a missing value.")
    y = jnp.asarray(y)
    if y.ndim == 0 or y.size == 0:
        raise ValueError(f"y has shape {y.shape}; it must have one row for each step, and at least one value.")
    return y


def as_series(y: Any) -> Array:
    """`y` as one real number a step."""
    y = as_observations(y)
    if y.ndim != 1:
        raise ValueError(f"y has shape {y.shape}; this model takes one number a step, in a flat array.")
    return y.astype(jnp.result_type(y, float))


def where_observed(y: Array, log_density: Callable[[Array], Array], stand_in: Any = 0) -> Array:
    """`log_density(y)`, component by component, and zero for the missing ones, which it sees as `stand_in`."""
    missing = jnp.isnan(y)
    return jnp.where(missing, 0, log_density(jnp.where(missing, stand_in, y)))


def unless_missing(y: Array, observed: Callable[[], Any], missing: Callable[[], Any]) -> Any:
    """`missing()` if the whole row is NaN, else `observed()`. A branch, so the other's NaNs cannot leak."""
    return lax.cond(jnp.isnan(y).all(), missing, observed)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SkippingMissing:
    """A user's function `(x, y, u) -> log density`, as a scalar that leaves out what is missing."""

    log_density: Callable[..., Any]
    stand_in: Array
    name: str = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Any, y: Array, u: Any) -> Array:
        def terms(y: Array) -> Array:
            value = jnp.asarray(self.log_density(x, y, u))
            return value.astype(jnp.result_type(value, float))

        result = jax.eval_shape(terms, y)
        if result.shape not in ((), y.shape):
            raise ValueError(
                f"{self.name} returned shape {result.shape} for a row of shape {y.shape}; "
                "it must return a scalar, or one term for each component of the row."
            )
        observed = lambda: where_observed(y, terms, self.stand_in).sum() if result.shape else terms(y)
        return unless_missing(y, observed, lambda: jnp.zeros((), result.dtype))


def skipping_missing(log_density: Callable[..., Any], y: Array, name: str) -> SkippingMissing:
    return SkippingMissing(as_pytree(log_density), _stand_in(y), name)


@jax.jit
def _stand_in(y: Array) -> Array:
    """A value that each component has been seen to take, and so lies in its support; one if there is none."""
    first = jnp.take_along_axis(y, jnp.isnan(y).argmin(axis=0, keepdims=True), axis=0)[0]
    return lax.stop_gradient(jnp.where(jnp.isnan(first), jnp.ones_like(first), first))
