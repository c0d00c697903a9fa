"""Operations whose derivatives are not those of their values.

The filter's gradient estimators are of this kind: the particles and weights are those of the plain step, and their
derivatives are those of another function, a surrogate, which is traced only when a derivative is asked for.

They are primitives, and not `custom_jvp` functions, for two reasons. JAX 0.10 drops such a rule when it linearises a
scan, which would make second derivatives wrong in silence. And `vmap` must reach a surrogate before a derivative does,
since JAX cannot transpose a branch whose condition is batched.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxpf.protocols import Function, PyTree
from jaxpf.runtime.internal.jaxprs import optional
from jaxpf.runtime.modes import own_modes

Leaves = dict[int, Array]
"""Some of a pytree's leaves, by their numbers."""


def differentiate_as(values: PyTree, surrogate: Function, *arguments: PyTree) -> PyTree:
    """`values`, with the derivatives of every order of `surrogate(*arguments)`, a pytree like them.

    The surrogate runs long after this call, so it must close over no array: they all belong in `arguments`.
    """
    return _bind(lax.stop_gradient(values), surrogate, arguments, keeps_values=True)


def unless_differentiated(fn: Function, surrogate: Function, *arguments: PyTree) -> PyTree:
    """`fn(*arguments)` or, in a derivative, `surrogate(*arguments)`, which must give the same values another way."""
    return _bind(fn(*lax.stop_gradient(arguments)), surrogate, arguments, keeps_values=False)


def derivative_only(x: ArrayLike) -> Array:
    """x − stop_gradient(x). Its value does not read x, so XLA drops the code that computes x."""
    return _derivative_only.bind(x)


def refuse_derivative(tree: PyTree, reason: str) -> PyTree:
    """`tree`, unless it depends on what is being differentiated. That raises, where the gradient would be wrong."""
    return jax.tree.map(lambda x: _refuse_derivative.bind(jnp.asarray(x), reason=reason), tree)


def recomputed(fn: Function, policy: Callable[..., bool] | None = None, prevent_cse: bool = False) -> Function:
    """`jax.checkpoint`, for use inside a surrogate or a derivative's rule."""
    return _classic_checkpoints()(lambda *x: jax.checkpoint(fn, prevent_cse=prevent_cse, policy=policy)(*x))


def named(x: Array, name: str) -> Array:
    """x, under a name by which the policy of `recomputed` can keep it."""
    with _classic_checkpoints():
        return checkpoint_name(x, name)


@contextlib.contextmanager
def _classic_checkpoints() -> Iterator[None]:
    """Under `jax_remat3`, a checkpoint inside a forward-mode rule would store everything, or fail to transpose."""
    setting = optional("jax._src.config", "remat3")
    with setting(False) if setting is not None else contextlib.nullcontext():
        yield


def _bind(values: PyTree, surrogate: Function, arguments: PyTree, keeps_values: bool) -> PyTree:
    leaves, structure = jax.tree.flatten(values)
    operands, signature = jax.tree.flatten(arguments)
    # The surrogate repeats the draws on purpose, which JAX's check for reused keys must be told.
    clone = lambda x: jax.random.clone(x) if jnp.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key) else x
    leaves, operands = list(map(clone, leaves)), list(map(clone, operands))
    flat = _Flat(surrogate, signature, keeps_values)
    return jax.tree.unflatten(structure, _differentiate_as.bind(*leaves, *operands, surrogate=flat, count=len(leaves)))


def varied_part(fn: Function, primals: PyTree, tangents: PyTree) -> tuple[Function, Leaves, Leaves]:
    """For a derivative's rule: `fn` of only those leaves that have a tangent, the leaves, and the tangents."""
    leaves = jax.tree.leaves(primals)
    varied = {i: t for i, t in enumerate(jax.tree.leaves(tangents, is_leaf=_is_zero)) if not _is_zero(t)}
    return of_some_leaves(fn, primals), {i: leaves[i] for i in varied}, varied


def of_some_leaves(fn: Function, arguments: Sequence[PyTree]) -> Callable[[Leaves], PyTree]:
    """`fn(*arguments)` as a function of whichever leaves it is given. The others keep their values."""
    leaves, structure = jax.tree.flatten(arguments)
    return lambda values: fn(*jax.tree.unflatten(structure, [values.get(i, x) for i, x in enumerate(leaves)]))


def varied_leaves(leaves: list[Array]) -> set[int]:
    """Inside a surrogate: which of these depend on what is being differentiated."""
    varied: set[int] = set()
    _note_varied(varied.update, leaves)
    return varied


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A surrogate on flat lists of arrays, under the `vmap`s that it has passed through, innermost first."""

    surrogate: Function
    signature: PyTreeDef
    keeps_values: bool
    batches: tuple[tuple[Sequence[int | None], Hashable, int], ...] = ()

    def __call__(self, *operands: Array) -> list[Array]:
        fn = lambda *operands: jax.tree.leaves(self.surrogate(*self.signature.unflatten(operands)))
        for axes, name, size in self.batches:
            fn = jax.vmap(fn, axes, axis_name=name, axis_size=size)
        return fn(*operands)

    def __repr__(self) -> str:
        return getattr(self.surrogate, "__name__", type(self.surrogate).__name__)


@own_modes()
def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, surrogate: _Flat, count: int) -> PyTree:
    values = _differentiate_as.bind(*primals, surrogate=surrogate, count=count)
    fn, operands, directions = varied_part(surrogate, primals[count:], tangents[count:])
    # jax.jvp fills in zeros. A constant must stay one, since a model may refuse to be differentiated in it.
    varies: set[int] = set()
    noted = lambda operands: _note_varied(varies.update, list(map(_like, fn(operands), values)))
    own_values, derivatives = jax.jvp(noted, [operands], [directions])
    values = values if surrogate.keeps_values else own_values
    zero = lambda value: ad.Zero(jax.typeof(value).to_tangent_aval())
    return values, [derivatives[i] if i in varies else zero(value) for i, value in enumerate(values)]


def _batch(
    batch: Any, operands: Sequence[Array], axes: Sequence[int | None], *, surrogate: _Flat, count: int
) -> PyTree:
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
def _note_varied_jvp(note: Callable[[list[int]], None], primals: PyTree, tangents: PyTree) -> PyTree:
    note([i for i, tangent in enumerate(tangents[0]) if not _is_zero(tangent)])
    return primals[0], tangents[0]


def _like(x: Array, value: Array) -> Array:
    return jnp.astype(x, value.dtype) if jnp.issubdtype(value.dtype, jnp.inexact) else x


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero | ad.Zero)


def _elementwise(name: str, value: Callable[..., Array], tangent: Callable[..., Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(value)
    primitive.def_abstract_eval(lambda x, **params: x)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, tangent)
    return primitive


def _refuse(tangent: Array, x: Array, reason: str) -> Array:
    raise ValueError(reason)


def _first(*operands: PyTree, surrogate: _Flat, count: int) -> list[PyTree]:
    return list(operands[:count])


_derivative_only = _elementwise("derivative_only", lambda x: jnp.zeros_like(x), lambda tangent, x: tangent)
_refuse_derivative = _elementwise("refuse_derivative", lambda x, reason: x, _refuse)

_differentiate_as = Primitive("differentiate_as")
_differentiate_as.multiple_results = True
_differentiate_as.def_impl(_first)
_differentiate_as.def_abstract_eval(_first)
mlir.register_lowering(_differentiate_as, lambda context, *operands, **params: _first(*operands, **params))
ad.primitive_jvps[_differentiate_as] = _jvp
batching.fancy_primitive_batchers[_differentiate_as] = _batch
