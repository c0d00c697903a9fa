"""A model's rows, with room for more: a run that goes on with a few new ones then finds its filter compiled."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.inference.eager import call_once
from jaxpf.inference.smc2.positions import FlatTarget
from jaxpf.model import FeynmanKac, data_of, row
from jaxpf.protocols import Row
from jaxpf.runtime.internal import Dependence

LEAST_ROOM = 16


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

        def look(positions: Array) -> tuple[Row, Array]:
            position = positions[jnp.isfinite(jax.vmap(target.log_prior)(positions)).argmax()]
            return padded(target.model(position), room) if are_shared else None, position

        return cls(count, room, *call_once(look, positions))


def padded(model: FeynmanKac, room: int) -> Row:
    """The rows of the model's bootstrap form, with the last repeated."""
    indices = jnp.minimum(jnp.arange(room), model.num_steps - 1)
    return row(jax.tree.map(jnp.asarray, data_of(model.inputs)), indices)
