"""A model's rows, with room for more: a run that goes on with a few new ones then finds its filter compiled."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.inference.smc2.control import call_once, quick_jit
from jaxpf.inference.smc2.target import Target
from jaxpf.model import FeynmanKac, data_of, row
from jaxpf.models.arrivals import ending_at as ending_at
from jaxpf.models.arrivals import lasting_data
from jaxpf.runtime.internal import Dependence

LEAST_ROOM = 16
# Rows that are computed from the parameters may be rounded differently by another program.
ROUNDING = 8


class Witness(NamedTuple):
    """What the user's functions gave at one position. A run can go on only if they still do."""

    position: Array
    prior: Array
    """The natural parameters there, and then the log prior."""
    rows: Any


@dataclasses.dataclass(frozen=True)
class Rows:
    count: int
    room: int
    shared: Any
    """The rows, unless they depend on the parameters."""
    witness: Witness

    @classmethod
    def of(cls, target: Target, positions: Array) -> "Rows":
        """The witness is at the first of `positions` that the prior allows."""
        found = []

        def data_at(positions: Array) -> Any:
            model = target.model(positions[0])
            found.extend([model.num_steps, model.steering is not None])
            return data_of(model.inputs)

        are_shared = not Dependence(data_at, positions).inputs_of()
        count, is_twisted = found
        if is_twisted:
            message = "build_model returns a twisted model, which sees later rows. smc2 drops that: pass twist=True."
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        room = max(LEAST_ROOM, 1 << (count - 1).bit_length())

        def look(positions: Array) -> tuple[Any, Witness]:
            position = positions[jnp.isfinite(jax.vmap(target.log_prior)(positions)).argmax()]
            model = target.model(position)
            data, prior = padded(model, room), jnp.append(target.values(position), target.log_prior(position))
            return data if are_shared else None, Witness(position, prior, lasting_data(model, data))

        return cls(count, room, *call_once(look, positions))


def padded(model: FeynmanKac, room: int) -> Any:
    """The rows of the model's bootstrap form, with the last repeated."""
    indices = jnp.minimum(jnp.arange(room), model.num_steps - 1)
    return row(jax.tree.map(jnp.asarray, data_of(model.inputs)), indices)


@quick_jit
def first_change(old: Witness, new: Witness, count: Array) -> tuple[Array, Array]:
    """Whether the prior differs; and the first of `count` rows that does, or −1."""
    room = len(jax.tree.leaves(old.rows)[0])
    pairs = zip(jax.tree.leaves(old.rows), jax.tree.leaves(new.rows), strict=True)
    same = jnp.stack([_agree(a, b[:room]).reshape(room, -1).all(axis=1) for a, b in pairs]).all(axis=0)
    differs = ~same & (jnp.arange(room) < count)
    is_same_prior = jnp.allclose(old.prior, new.prior, rtol=1e-4, atol=1e-5, equal_nan=True)
    return ~is_same_prior, jnp.where(differs.any(), differs.argmax(), -1)


def _agree(old: Array, new: Array) -> Array:
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return old == new
    return jnp.isclose(old, new, rtol=ROUNDING * float(jnp.finfo(old.dtype).eps), atol=0, equal_nan=True)
