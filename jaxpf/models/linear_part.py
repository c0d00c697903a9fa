"""The part of a model that is linear and Gaussian given the rest: its coefficients, checked and in full shape."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.models.gaussian import semidefinite_root
from jaxpf.models.linear import checked_root, finite
from jaxpf.models.observations import Names
from jaxpf.models.square_root import Link, Normal
from jaxpf.protocols import Coefficient, Numbers, Particle, PyTree, Row
from jaxpf.runtime.conversion import as_real_array
from jaxpf.runtime.modes import own_modes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearPart:
    """Each coefficient by name: an array, or a function `(s, u)`. A fixed covariance is held as a root."""

    given: dict[str, Numbers | Coefficient]

    @classmethod
    def checked(cls, names: Names, **given: PyTree) -> "LinearPart":
        def held(name: str, value: Numbers | Coefficient) -> PyTree:
            if callable(value):
                return names.give_to(value)
            value = finite(value, name)
            if not name.endswith("covariance"):
                return value
            if value.size > 1 and value.shape != (len(value),) * 2:
                raise ValueError(
                    f"{name} has shape {value.shape}; it must be a number or a square matrix. {_BY_REGIME}"
                )
            return checked_root(value, name, len(jnp.atleast_1d(value)))

        return cls({name: held(name, value) for name, value in given.items()})

    def start(self, s: Particle, u: Row) -> Normal:
        """Its mean has the shape that the user gave it."""
        mean = self._value("initial_mean", s, u)
        if mean.ndim > 1 or not mean.size:
            raise ValueError(f"initial_mean has shape {mean.shape}; it must be a number or a vector.")
        return Normal(mean, self._root("initial_covariance", s, u, jnp.ones(mean.size, bool)))

    def move(self, s: Particle, u: Row, size: int) -> Link:
        return self._link("transition", s, u, jnp.ones(size, bool), size)

    def sight(self, s: Particle, u: Row, size: int, seen: Array) -> Link:
        """The coefficients of a component that was not `seen` may be NaN, and are left out."""
        return self._link("observation", s, u, seen, size)

    def _link(self, kind: str, s: Particle, u: Row, used: Array, size: int) -> Link:
        matrix = self._shaped(f"{kind}_matrix", s, u, (used.size, size))
        offset = self._shaped(f"{kind}_offset", s, u, used.shape)
        root = self._root(f"{kind}_covariance", s, u, used)
        with own_modes():
            return Link(jnp.where(used[:, None], matrix, 0), jnp.where(used, offset, 0), root)

    def _root(self, name: str, s: Particle, u: Row, used: Array) -> Array:
        """NaN if a function returns what is no covariance."""
        value = self._shaped(name, s, u, 2 * used.shape)
        if not callable(self.given[name]):
            return value
        with own_modes():
            value = jnp.where(used & used[:, None], value, 0)
            if value.size == 1:
                return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
            is_lopsided = (value - value.T) ** 2 > 1e-10 * jnp.outer(value.diagonal(), value.diagonal())
            return jnp.where(is_lopsided.any(), jnp.nan, semidefinite_root(value))

    def _shaped(self, name: str, s: Particle, u: Row, shape: tuple[int, ...]) -> Array:
        value = self._value(name, s, u)
        if len(shape) == 1 and not value.ndim:
            return jnp.broadcast_to(value, shape)
        is_column = shape[1:] == (1,) and value.shape == shape[:1]
        if (1,) * (len(shape) - value.ndim) + value.shape != shape and not is_column:
            verb, advice = ("returned", "") if callable(self.given[name]) else ("has", f" {_BY_REGIME}")
            raise ValueError(
                f"{name} {verb} shape {value.shape}; to match y and initial_mean it must be {shape}.{advice}"
            )
        return value.reshape(shape)

    def _value(self, name: str, s: Particle, u: Row) -> Array:
        value = self.given[name]
        value = value(s, u) if callable(value) else value
        with own_modes():
            return as_real_array(value)


_BY_REGIME = "For a value that depends on the regime, pass a function such as lambda s, u: values[s]."
