"""Observations in which NaN means missing. It must reach neither a value nor, as 0 × NaN, a derivative."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.models.observations import ByName, Names
from jaxpf.protocols import LogObservation, Numbers, Particle, PyTree, Row
from jaxpf.runtime.internal import (
    Dependence,
    as_data,
    as_unvarying,
    branch,
    factorised_once,
    has_forward_mode,
    result_of,
)
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.tangents import in_forward_mode
from jaxpf.runtime.trees import array_module, frozen_pytree, static


def where_observed(y: Array, log_density: Callable[[Array], Array], stand_in: Numbers = 0) -> Array:
    """`log_density(y)`, component by component, and zero for the missing ones, which it sees as `stand_in`."""
    missing = jnp.isnan(y)
    return jnp.where(missing, 0, log_density(jnp.where(missing, stand_in, y)))


def unless_missing(y: Array, observed: Callable[[], PyTree], missing: Callable[[], PyTree]) -> PyTree:
    """`missing()` if the whole row is NaN, else `observed()`. A branch, so the other's NaNs cannot leak."""
    return branch(jnp.isnan(y).all(), missing, observed)


@frozen_pytree
class SkippingMissing:
    """A user's function `(x, y, u) -> log density`, as a scalar that leaves out what is missing."""

    log_density: LogObservation
    stand_in: Array
    name: str = static()

    @own_modes()
    def __call__(self, x: Particle, y: Array, u: Row) -> Array:
        # The filter could not take a factorisation out from under the rule for partly missing rows.
        terms = factorised_once(as_data(terms_of(self.log_density), x, y, u), x, y, u)
        result = result_of(terms)
        if result.shape not in ((), y.shape):
            raise ValueError(
                f"{self.name} returned shape {result.shape} for a row of shape {y.shape}; "
                "it must return a scalar, or one term for each component of the row."
            )
        is_by_name = isinstance(self.log_density, ByName) and bool(self.log_density.columns[0] and result.shape)
        return _skipping(is_by_name, *as_unvarying((terms, self.stand_in, x, y, u)))


# Under jit, these branches are traced once for each program, and not in every call of a filter.
@jax.jit(static_argnums=0, inline=True)
def _skipping(is_by_name: bool, terms: Partial, stand_in: Array, x: Particle, y: Array, u: Row) -> Array:
    arguments = terms, stand_in, x, y, u
    observed = whole = lambda: _observed_sum(*arguments)
    if y.size > 1 and has_forward_mode(terms):
        # A term that is left out may be NaN, as where its error bar is missing too. Only forward mode drops it.
        guard = lambda: misordered(*lax.stop_gradient(arguments)) if is_by_name else 0
        partial = lambda: in_forward_mode(_observed_sum, *only_read(_observed_sum, arguments)) + guard()
        observed = lambda: branch(jnp.isnan(y).any(), partial, whole)
    return unless_missing(y, observed, lambda: jnp.zeros((), result_of(terms).dtype))


def misordered(terms: Partial, stand_in: Array, x: Particle, y: Array, u: Row) -> Array:
    """NaN if a term that is kept reads a missing value, as when terms are not in the columns' order."""
    missing = jnp.isnan(y)
    given, replaced = terms(x, y, u), terms(x, jnp.where(missing, stand_in, y), u)
    differs = ~jnp.isclose(given, replaced, rtol=1e-3, atol=1e-3)
    return jnp.where((differs & ~missing).any(), jnp.nan, 0)


def skipping_missing(log_density: LogObservation, y: Numbers, names: Names, name: str) -> SkippingMissing:
    return SkippingMissing(names.give_to(log_density, reads_y=True), _stand_in(y), name)


def terms_of(log_density: LogObservation) -> LogObservation:
    """The user's function, with its result as one real array."""
    return Partial(_terms, log_density)


def _terms(log_density: LogObservation, x: Particle, y: Array, u: Row) -> Array:
    value = log_density(x, y, u)
    with own_modes():
        if isinstance(log_density, ByName) and (columns := log_density.columns[0]):
            if not isinstance(value, Mapping) and jnp.ndim(value) and not columns.is_ordered:
                raise ValueError("JAX sorts the entries of a dict that it traces, so return y's terms as a dict too.")
            value = columns.joined(value, "The dict of terms")
        value = jnp.asarray(value)
        return value.astype(jnp.result_type(value, float))


def _observed_sum(terms: Partial, stand_in: Array, x: Particle, y: Array, u: Row) -> Array:
    if result_of(terms).shape:
        return where_observed(y, lambda y: terms(x, y, u), stand_in).sum()
    return terms(x, y, u)


def only_read(fn: Callable[..., Array], arguments: PyTree) -> PyTree:
    """With zeros for what the terms never read, which a derivative rule would make look used, and so look a jump."""
    leaves, structure = jax.tree.flatten(arguments)
    read = Dependence(fn, *arguments).inputs_of()
    is_idle = lambda i, x: i not in read and jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)
    return jax.tree.unflatten(structure, [jnp.zeros_like(x) if is_idle(i, x) else x for i, x in enumerate(leaves)])


def _stand_in(y: Numbers) -> Array:
    """A value that each component has been seen to take, and so lies in its support; one if there is none."""
    y = (xp := array_module(y)).asarray(y)
    first = xp.take_along_axis(y, xp.isnan(y).argmin(axis=0, keepdims=True), axis=0)[0]
    first = xp.where(xp.isnan(first), xp.ones_like(first), first)
    return lax.stop_gradient(first) if xp is jnp else jax.device_put(first)
