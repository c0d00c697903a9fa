"""The user's prior and model, as functions of one flat vector of free parameters."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.inference.constraints import Constraints, Space, require_free
from jaxpf.inference.parameters import as_real_parameters, short_names_of
from jaxpf.inference.priors import as_prior
from jaxpf.inference.smc2.control import call_once
from jaxpf.model import FeynmanKac, Panel, check_model, row
from jaxpf.runtime.modes import callers_modes, in_modes
from jaxpf.runtime.staging import is_traced, one_row
from jaxpf.runtime.trees import select


@dataclasses.dataclass(frozen=True)
class Target:
    """A `position` is the free parameters, flat. `free` and `natural` hold the shapes and types of the two forms."""

    build_model: Callable[[Any], Any]
    prior: Callable[[Any], Array]
    space: Space
    free: Any
    natural: Any

    @classmethod
    def drawn(
        cls, build_model: Any, log_prior: Any, draw_prior: Any, constraints: Constraints | None, size: int, key: Array
    ) -> tuple["Target", Array]:
        """The target, and `size` positions from its prior. A draw that breaks a constraint is NaN."""
        draw_prior = _sampler_of(log_prior) if draw_prior is None else draw_prior
        for name, fn in {"build_model": build_model, "draw_prior": draw_prior}.items():
            if not callable(fn):
                raise TypeError(f"{name} is a {type(fn).__name__}; it must be a function.")
        one = lambda key: as_real_parameters(_as_called(draw_prior, key))
        many = lambda key: jax.vmap(one)(jax.random.split(jax.random.fold_in(key, 0), size))
        draws = call_once(many, key)
        log_prior, constraints = as_prior(log_prior, draws, constraints)
        if not callable(log_prior):
            raise TypeError(f"log_prior is a {type(log_prior).__name__}; it must be a function, or a dict of priors.")
        space, free, positions = call_once(lambda draws: _freed(draws, constraints), draws)
        if not is_traced(positions):
            _check_spread(free, np.asarray(positions), {name: draws[name] for name in space.fixed})
        return cls(build_model, space.density_on_free(log_prior), space, one_row(free), one_row(draws)), positions

    def params(self, position: Array) -> Any:
        """As the user knows them."""
        return self.space.natural(_shaped(self.free, position))

    def values(self, position: Array) -> Array:
        """The same, flat."""
        return ravel_pytree(self.params(position))[0].astype(float)

    def by_name(self, values: Array) -> Any:
        """Rows of `values` as a pytree like the parameters."""
        return jax.vmap(functools.partial(_shaped, self.natural))(values)

    def log_prior(self, position: Array) -> Array:
        value = jnp.asarray(_as_called(self.prior, _shaped(self.free, position)), float)
        if value.shape != ():
            raise ValueError(f"log_prior returned shape {value.shape}; it must return a scalar. Sum the components.")
        return jnp.where(jnp.isfinite(position).all(), value, -jnp.inf)

    def model(self, position: Array) -> FeynmanKac:
        model = _as_called(self.build_model, self.params(position))
        if isinstance(model, Panel):
            raise TypeError(
                "smc2 takes observations in one order, and the series of a panel have none in common. Use pmmh, or "
                "write the series as one model whose state and rows have an entry for each."
            )
        check_model(model)
        return model


def _as_called(fn: Callable[[Any], Any], argument: Any) -> Any:
    with in_modes(callers_modes()):
        return fn(argument)


def _sampler_of(prior: Any) -> Callable[[Array], Any]:
    if hasattr(prior, "sample"):
        return prior.sample
    if not isinstance(prior, Mapping) or not all(hasattr(x, "sample") for x in prior.values()):
        raise TypeError("smc2 needs draw_prior, a function of a key, unless log_prior holds NumPyro's distributions.")
    names = sorted(prior)
    return lambda key: {name: prior[name].sample(jax.random.fold_in(key, k)) for k, name in enumerate(names)}


def _freed(draws: Any, constraints: Constraints | None) -> tuple[Space, Any, Array]:
    def one(params: Any) -> tuple[Space, Any, Array]:
        space, free = Space.of(params, constraints)
        require_free(free)
        # A draw that was rounded onto a bound comes back from the natural scale just inside it.
        position, inside = (ravel_pytree(x)[0] for x in (free, Space.of(space.natural(free), constraints)[1]))
        return space, free, select(jnp.isinf(position), inside, position).astype(float)

    spaces, free, positions = jax.vmap(one)(draws)
    return row(spaces, 0), free, positions


def _check_spread(free: Any, positions: np.ndarray, fixed: dict[str, Any]) -> None:
    for name, is_constant in zip(short_names_of(free, 1), (positions == positions[0]).all(axis=0), strict=True):
        if is_constant:
            raise ValueError(
                f"draw_prior gave the same {name} for every key. Draw it from the key with jax.random, or make it "
                '"fixed" in constraints.'
            )
    for name, values in fixed.items():
        if any((x != x[0]).any() for x in map(np.asarray, jax.tree.leaves(values))):
            raise ValueError(f'{name!r} is "fixed", so draw_prior must return the value to hold it at, and not a draw.')


def _shaped(types: Any, vector: Array) -> Any:
    flat, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types))
    return unravel(vector.astype(flat.dtype))
