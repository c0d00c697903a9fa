"""The target as SMC² takes it.

Its parameters are a *position*: the free ones as one flat vector, which can be moved in bulk. Its rows have room for
more, so that a run which goes on with a few new ones finds its filter compiled.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.inference.eager import call_once, call_quickly, prepared
from jaxpf.inference.parameters import Constraints, Space, as_real_parameters, require_free, short_names_of
from jaxpf.inference.smc2.prior_check import warn_of_other_law, with_steps
from jaxpf.inference.target import BuildModel, Prior, Target, as_prior, call_users, sampler_of
from jaxpf.model import FeynmanKac, Panel, check_model, data_of, padded, row
from jaxpf.protocols import Params, Row
from jaxpf.runtime.internal import Dependence
from jaxpf.runtime.trees import array_module, is_traced, one_row, select

LEAST_ROOM = 16
DrawPrior = Callable[[Array], Params]


@dataclasses.dataclass(frozen=True)
class FlatTarget:
    """`free` and `natural` hold the shapes and types of the two forms of the parameters."""

    target: Target
    free: Params
    natural: Params

    @classmethod
    def drawn(
        cls,
        key: Array,
        build_model: BuildModel,
        log_prior: Prior,
        draw_prior: DrawPrior | None,
        constraints: Constraints | None,
        size: int,
        **options: Any,
    ) -> tuple["FlatTarget", Array]:
        """The target, and `size` positions from its prior. A draw that breaks a constraint is NaN."""
        if not callable(draw := sampler_of(log_prior) if draw_prior is None else draw_prior):
            raise TypeError(
                "smc2 needs draw_prior, a function of a key, unless log_prior holds NumPyro's distributions."
            )
        one = lambda key: as_real_parameters(call_users(draw, key))
        draws = call_once(lambda key: jax.vmap(one)(jax.random.split(jax.random.fold_in(key, 0), size)), key)
        log_prior, constraints = as_prior(log_prior, draws, constraints)
        if not callable(log_prior):
            raise TypeError(f"log_prior is a {type(log_prior).__name__}; it must be a function, or a dict of priors.")
        space, free, positions = call_once(lambda draws: _freed(draws, constraints), draws)
        if not is_traced(positions):
            _check_spread(free, np.asarray(positions), {name: draws[name] for name in space.fixed})
        return cls(Target.checked(build_model, log_prior, space, **options), one_row(free), one_row(draws)), positions

    def values(self, position: Array) -> Array:
        """The natural parameters, flat."""
        return ravel_pytree(self.target.space.natural(shaped(self.free, position)))[0].astype(float)

    def log_prior(self, position: Array) -> Array:
        value = self.target.log_free_prior(shaped(self.free, position)).astype(float)
        return jnp.where(jnp.isfinite(position).all(), value, -jnp.inf)

    def model(self, position: Array) -> FeynmanKac:
        model = self.target.model(shaped(self.free, position))
        if isinstance(model, Panel):
            raise TypeError(
                "smc2 takes observations in one order, and the series of a panel have none in common. Use pmmh, or "
                "write the series as one model whose state and rows have an entry for each."
            )
        check_model(model)
        return model


def shaped(types: Params, vectors: Array) -> Params:
    """The last axis of `vectors` as a pytree of these `types`."""
    leaves, structure = jax.tree.flatten(types)
    parts = array_module(vectors).split(jax.device_get(vectors), np.cumsum([x.size for x in leaves])[:-1], axis=-1)
    like = lambda part, x: part.reshape((*part.shape[:-1], *x.shape)).astype(x.dtype)
    return jax.tree.unflatten(structure, map(like, parts, leaves))


def _freed(draws: Params, constraints: Constraints | None) -> tuple[Space, Params, Array]:
    def one(params: Params) -> tuple[Space, Params, Array]:
        space, free = Space.of(params, constraints)
        require_free(free)
        # A draw that was rounded onto a bound comes back from the natural scale just inside it.
        position, inside = (ravel_pytree(x)[0] for x in (free, Space.of(space.natural(free), constraints)[1]))
        return space, free, select(jnp.isinf(position), inside, position).astype(float)

    spaces, free, positions = jax.vmap(one)(draws)
    return row(spaces, 0), free, positions


def _check_spread(free: Params, positions: np.ndarray, fixed: dict[str, Params]) -> None:
    for name, is_constant in zip(short_names_of(free, 1), (positions == positions[0]).all(axis=0), strict=True):
        if is_constant:
            raise ValueError(
                f"draw_prior gave the same {name} for every key. Draw it from the key with jax.random, or make it "
                '"fixed" in constraints.'
            )
    for name, values in fixed.items():
        if any((x != x[0]).any() for x in map(np.asarray, jax.tree.leaves(values))):
            raise ValueError(f'{name!r} is "fixed", so draw_prior must return the value to hold it at, and not a draw.')


@dataclasses.dataclass(frozen=True)
class Rows:
    count: int
    room: int
    shared: Row
    """The rows, unless they depend on the parameters."""
    position: Array
    """One that the prior allows."""

    @classmethod
    def of(cls, target: FlatTarget, positions: Array) -> "Rows":
        found = []

        def data_at(positions: Array) -> Row:
            model = target.model(positions[0])
            found.extend([model.num_steps, model.steering is not None])
            return data_of(model.inputs)

        are_shared = not Dependence(data_at, positions).inputs_of()
        count, is_twisted = found
        if is_twisted:
            message = "build_model returns a twisted model, which sees later rows. smc2 drops that: pass twist=True."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        room = max(LEAST_ROOM, 1 << (count - 1).bit_length())

        def look(points: Array) -> tuple[Row, Array, Array]:
            log_priors = jax.vmap(jax.vmap(target.log_prior))(points)
            position = points[0, jnp.isfinite(log_priors[0]).argmax()]
            return padded_data(target.model(position), room) if are_shared else None, position, log_priors

        points: Any = positions[None] if is_traced(positions) else with_steps(np.asarray(positions))
        shared, position, log_priors = call_quickly(prepared(look, points), points)
        if not is_traced(log_priors):
            warn_of_other_law(points, np.asarray(log_priors), short_names_of(target.free, 0))
        return cls(count, room, shared, position)


def padded_data(model: FeynmanKac, room: int) -> Row:
    """The rows of the model's bootstrap form, with the last repeated."""
    return jax.tree.map(jnp.asarray, padded(data_of(model.inputs), room))
