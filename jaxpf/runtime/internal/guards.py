"""The operands of one side of a branch, for a batch in which only some members take that side.

Under `vmap` every member computes every side, and a side that is not taken may be NaN, as at a missing row. JAX keeps
that out of a derivative by giving each member its own copy of every operand, which turns a network's one matrix
product into many small ones. Here the other members borrow their operands from one that does take the side, so
nothing is NaN, and what they share stays shared.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.protocols import PyTree


def guarded(is_taken: Array, operands: PyTree) -> PyTree:
    """`operands`, if the side `is_taken`. If not, values that the caller must discard, and that have no derivative."""
    return jax.tree.map(lambda x: _guard.bind(is_taken, x, is_tangent=False), operands)


def _value(is_taken: Array, x: Array, is_tangent: bool) -> Array:
    return lax.select(is_taken, x, jnp.zeros_like(x)) if is_tangent else x


def _batch(batch: object, operands: Sequence[Array], axes: Sequence[int | None], is_tangent: bool) -> PyTree:
    (is_taken, x), (flag_axis, axis) = operands, axes
    if flag_axis is not None and axis is not None:
        x, axis = jnp.moveaxis(x, axis, 0), 0
        donor = jnp.where(is_taken, lax.iota(jnp.uint32, is_taken.size), 0).max()
        stand_in = jnp.zeros_like(x) if is_tangent else lax.dynamic_index_in_dim(lax.stop_gradient(x), donor)
        x = jnp.where(is_taken.reshape(-1, *[1] * (x.ndim - 1)), x, stand_in)
    return _guard.bind(is_taken if flag_axis is None else is_taken.any(), x, is_tangent=is_tangent), axis


def _transpose(cotangent: Array, is_taken: Array, x: object, is_tangent: bool) -> list[Array | None]:
    return [None, _value(is_taken, ad.instantiate_zeros(cotangent), is_tangent)]


_guard = Primitive("guard")
_guard.def_impl(_value)
_guard.def_abstract_eval(lambda is_taken, x, is_tangent: x)
mlir.register_lowering(_guard, mlir.lower_fun(_value, multiple_results=False))
batching.fancy_primitive_batchers[_guard] = _batch
ad.defjvp(_guard, None, lambda tangent, is_taken, x, is_tangent: _guard.bind(is_taken, tangent, is_tangent=True))
ad.primitive_transposes[_guard] = _transpose
