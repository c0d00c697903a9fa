"""Where the particles' axis lies in memory.

In every interface it comes first. But a CPU vectorises along the last axis, and a state of a few components does not
fill its registers. So small states are transposed, or "turned", for each piece of work. Where one piece follows
another, XLA cancels the two transposes.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.protocols import Particles, PyTree

# A leaf with more components than this fills the registers as it is, and is quicker to copy row by row.
FEW_COMPONENTS = 16
# Within `particles_last(True)` every leaf is turned. That suits many units, each of which has a few components.
particles_last = jax.make_user_context(default_value=False)


def particle_axis(shape: tuple[int, ...]) -> int:
    """Where the particles' axis is best put, in an array that has this shape for each of them."""
    return len(shape) if math.prod(shape) <= FEW_COMPONENTS or particles_last.value else 0


def particle_axes(particles: Particles) -> PyTree:
    """`particle_axis` for each leaf."""
    return jax.tree.map(lambda x: particle_axis(x.shape[1:]), particles)


def turned(particles: Particles, axes: PyTree) -> PyTree:
    """Each leaf with the particles moved from the front to its axis in `axes`."""
    return jax.tree.map(lambda x, axis: jnp.moveaxis(x, 0, axis), particles, axes)


def turned_back(particles: PyTree, axes: PyTree) -> Particles:
    return jax.tree.map(lambda x, axis: jnp.moveaxis(x, axis, 0), particles, axes)


def take_turned(x: Array, axis: int, indices: Array) -> Array:
    """The particles at `indices`, of which there is one for each particle, known to be in range."""
    if axis == x.ndim - 1 and jnp.issubdtype(x.dtype, jnp.inexact):
        return _take_last.bind(x, indices)
    return _gather(x, indices, axis)


def _gather(x: Array, indices: Array, axis: int = -1) -> Array:
    indices, axis = indices.astype(jnp.uint32), axis % x.ndim
    if not axis or not 0 < x.size < 2**31:
        return x.at[(slice(None),) * axis + (indices,)].get(mode="promise_in_bounds")
    # Asked for whole columns, XLA would turn the array back.
    row_starts = lax.iota(jnp.uint32, x.size // indices.size).reshape(*x.shape[:-1], 1) * indices.size
    flat = row_starts + lax.broadcast(indices, x.shape[:-1])
    return x.reshape(-1).at[flat].get(mode="promise_in_bounds")


def _batch(batch: object, operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int | None]:
    if axes[0] is None and axes[1] is None:
        return _take_last.bind(*operands), None
    if axes[0] is not None and axes[1] is None:
        return _take_last.bind(jnp.moveaxis(operands[0], axes[0], 0), operands[1]), 0
    return jax.vmap(_gather, tuple(axes))(operands[0], operands[1]), 0


def _transpose(cotangent: Array, x: object, indices: Array) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    return [*jax.linear_transpose(lambda x: _gather(x, indices), cotangent)(cotangent), None]


# A primitive, so that the tangents of several parameters are rows of one array, as the components of a state are.
_take_last = Primitive("take_last")
_take_last.def_impl(_gather)
_take_last.def_abstract_eval(lambda x, indices: x)
mlir.register_lowering(_take_last, mlir.lower_fun(_gather, multiple_results=False))
batching.fancy_primitive_batchers[_take_last] = _batch
ad.defjvp(_take_last, lambda tangent, x, indices: _take_last.bind(tangent, indices), None)
ad.primitive_transposes[_take_last] = _transpose
