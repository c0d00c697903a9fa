"""Values that take their derivatives from another function, which is traced only when a derivative is asked for.

This is a primitive, not a `custom_jvp`, for the reason that `primitives` gives, and so that `vmap` reaches the other
function before a derivative does. The other way round, JAX cannot transpose a branch whose condition is batched.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.runtime.modes import own_modes


def differentiate_as(values: Any, surrogate: Callable[..., Any], *arguments: Any) -> Any:
    """`values`, with the derivatives of every order of `surrogate(*arguments)`, a pytree like them.

    The surrogate runs long after this call, so it must close over no array: they all belong in `arguments`.
    """
    return _bind(lax.stop_gradient(values), surrogate, arguments, keeps_values=True)


def unless_differentiated(fn: Callable[..., Any], surrogate: Callable[..., Any], *arguments: Any) -> Any:
    """`fn(*arguments)` or, in a derivative, `surrogate(*arguments)`, which must give the same values another way."""
    return _bind(fn(*lax.stop_gradient(arguments)), surrogate, arguments, keeps_values=False)


def _bind(values: Any, surrogate: Callable[..., Any], arguments: Any, keeps_values: bool) -> Any:
    leaves, structure = jax.tree.flatten(values)
    operands, signature = jax.tree.flatten(arguments)
    # The surrogate repeats the draws on purpose, which JAX's check for reused keys must be told.
    clone = lambda x: jax.random.clone(x) if jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key) else x
    leaves, operands = list(map(clone, leaves)), list(map(clone, operands))
    flat = _Flat(surrogate, signature, keeps_values)
    return jax.tree.unflatten(structure, _differentiate_as.bind(*leaves, *operands, surrogate=flat, count=len(leaves)))


def varied_part(fn: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    """For a derivative's rule: `fn` of only those leaves that have a tangent, the leaves, and the tangents."""
    leaves, structure = jax.tree.flatten(primals)
    varied = {i: t for i, t in enumerate(jax.tree.leaves(tangents, is_leaf=_is_zero)) if not _is_zero(t)}
    part = lambda values: fn(*jax.tree.unflatten(structure, [values.get(i, x) for i, x in enumerate(leaves)]))
    return part, {i: leaves[i] for i in varied}, varied


def varied_leaves(leaves: list[Any]) -> set[int]:
    """Inside a surrogate: which of these depend on what is being differentiated."""
    varied: set[int] = set()
    _note_varied(varied.update, leaves)
    return varied


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A surrogate on flat lists of arrays, under the `vmap`s that it has passed through, innermost first."""

    surrogate: Callable[..., Any]
    signature: Any
    keeps_values: bool
    batches: tuple[tuple[Any, Any, int], ...] = ()

    def __call__(self, *operands: Array) -> list[Array]:
        fn = lambda *operands: jax.tree.leaves(self.surrogate(*self.signature.unflatten(operands)))
        for axes, name, size in self.batches:
            fn = jax.vmap(fn, axes, axis_name=name, axis_size=size)
        return fn(*operands)

    def __repr__(self) -> str:
        return self.surrogate.__name__


@own_modes()
def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, surrogate: _Flat, count: int) -> tuple[Any, Any]:
    values = _differentiate_as.bind(*primals, surrogate=surrogate, count=count)
    fn, operands, directions = varied_part(surrogate, primals[count:], tangents[count:])
    # jax.jvp fills in zeros. A constant must stay one, since a model may refuse to be differentiated in it.
    varies: set[int] = set()
    noted = lambda operands: _note_varied(varies.update, list(map(_like, fn(operands), values)))
    own_values, derivatives = jax.jvp(noted, [operands], [directions])
    values = values if surrogate.keeps_values else own_values
    zero = lambda value: ad.Zero(jax.typeof(value).to_tangent_aval())
    return values, [derivatives[i] if i in varies else zero(value) for i, value in enumerate(values)]


def _batch(batch: Any, operands: Sequence[Array], axes: Sequence[Any], *, surrogate: _Flat, count: int) -> Any:
    if all(axis is None for axis in axes):
        return _differentiate_as.bind(*operands, surrogate=surrogate, count=count), [None] * count
    values = [batching.bdim_at_front(x, axis, batch.size) for x, axis in zip(operands[:count], axes, strict=False)]
    batches = (*surrogate.batches, (tuple(axes[count:]), batch.name, batch.size))
    surrogate = dataclasses.replace(surrogate, batches=batches)
    return _differentiate_as.bind(*values, *operands[count:], surrogate=surrogate, count=count), [0] * count


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _note_varied(note: Callable[[list[int]], None], values: list[Array]) -> list[Array]:
    return values


@functools.partial(_note_varied.defjvp, symbolic_zeros=True)
def _note_varied_jvp(note: Callable[[list[int]], None], primals: Any, tangents: Any) -> Any:
    note([i for i, tangent in enumerate(tangents[0]) if not _is_zero(tangent)])
    return primals[0], tangents[0]


def _like(x: Array, value: Array) -> Array:
    return jnp.astype(x, value.dtype) if jnp.issubdtype(value.dtype, jnp.inexact) else x


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero | ad.Zero)


def _first(*operands: Any, surrogate: _Flat, count: int) -> Any:
    return list(operands[:count])


_differentiate_as = Primitive("differentiate_as")
_differentiate_as.multiple_results = True
_differentiate_as.def_impl(_first)
_differentiate_as.def_abstract_eval(_first)
mlir.register_lowering(_differentiate_as, lambda context, *operands, **params: _first(*operands, **params))
ad.primitive_jvps[_differentiate_as] = _jvp
batching.fancy_primitive_batchers[_differentiate_as] = _batch
