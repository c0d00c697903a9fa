"""Other forms of operations that are slow on one particle's few numbers. They agree with JAX's own to rounding.

A call to a library stops XLA from compiling a whole loop as one kernel, so most of these write such a call out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from jaxpf.runtime.internal.barriers import stored
from jaxpf.runtime.internal.jaxprs import Parameters, optional, types_of
from jaxpf.runtime.internal.layout import FEW_COMPONENTS

Operation = Callable[..., Sequence[Array]]

# Without one of these, the operations that it serves are left to JAX.
_xla_lgamma = optional("jax.extend.mlir.dialects.chlo", "lgamma")
_generator = optional("jax.extend.random", "threefry_prng_impl")

# Beyond this many multiplications for each particle, as in a 6 × 6 matrix times a state, a library is quicker.
MAX_PRODUCTS = 36
FEW_ARRAYS = 4

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)


def inner_program(equation: JaxprEqn, is_shared: bool) -> Jaxpr | None:
    """The simpler operations that this one comes to, if any. A derivative rule around them is dropped.

    `is_shared` says that the operands are the same for every particle.
    """
    name = equation.primitive.name
    if name in _CALLS:
        return equation.params.get(_CALLS[name])
    if is_shared or name not in _WRITTEN_OUT:
        return None
    applies, fn = _WRITTEN_OUT[name]
    types = types_of([*equation.invars, *equation.outvars])
    if not applies(equation.params, *types):
        return None
    operands = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types[:-1]]
    return cast(Jaxpr, jax.make_jaxpr(functools.partial(fn, equation.params))(*operands))


def equivalent_of(equation: JaxprEqn, is_shared: bool) -> Operation | None:
    """An operation that takes the place of this one, if any."""
    if is_shared:
        return (lambda x: [_lgamma.bind(x)]) if equation.primitive.name == "lgamma" and _xla_lgamma else None
    return _threefry if equation.primitive.name == "threefry2x32" else None


def _are_real(*types: ShapedArray) -> bool:
    return all(x.size and x.dtype == types[0].dtype for x in types) and types[0].dtype in (np.float32, np.float64)


def _is_short_sum(given: Parameters, terms: ShapedArray, result: ShapedArray) -> bool:
    """Of a few numbers or, as over a compartment's exits in each of many units, of fewer arrays."""
    return _are_real(terms, result) and terms.size <= result.size * (FEW_ARRAYS if result.shape else FEW_COMPONENTS)


def _sum(given: Parameters, terms: Array) -> Array:
    axes = tuple(given["axes"])
    flat = jnp.moveaxis(terms, axes, range(len(axes))).reshape(-1, *np.delete(terms.shape, axes))
    return functools.reduce(lax.add, [lax.index_in_dim(flat, k, keepdims=False) for k in range(len(flat))])


def _is_small_product(given: Parameters, left: ShapedArray, right: ShapedArray, result: ShapedArray) -> bool:
    (summed, _), (batch, _) = given["dimension_numbers"]
    is_plain = _are_real(left, right, result) and len(summed) == 1 and not batch
    return is_plain and result.size * left.shape[summed[0]] <= MAX_PRODUCTS


def _product(given: Parameters, left: Array, right: Array) -> Array:
    ((left_axis,), (right_axis,)), _ = given["dimension_numbers"]

    def term(k: int) -> Array:
        a, b = lax.index_in_dim(left, k, left_axis, False), lax.index_in_dim(right, k, right_axis, False)
        return lax.broadcast_in_dim(a, a.shape + b.shape, range(a.ndim)) * lax.broadcast(b, a.shape)

    return stored(functools.reduce(lax.add, map(term, range(left.shape[left_axis]))))


def _is_one_threefry_key(given: Parameters, key: ShapedArray, *others: ShapedArray) -> bool:
    return _generator is not None and str(key.dtype) == "key<fry>" and not any(x.shape for x in (key, *others[:-1]))


# Each draw ends in a barrier. Fused with what follows, it would be repeated, or make a loop too long to pipeline.


def _bits(given: Parameters, key: Array) -> Array:
    bits = _generator.random_bits(jax.random.key_data(key), given["bit_width"], given["shape"])
    return stored(bits)


def _split(given: Parameters, key: Array) -> Array:
    return _as_key(_generator.split(jax.random.key_data(key), given["shape"]))


def _fold_in(given: Parameters, key: Array, number: Array) -> Array:
    return _as_key(_generator.fold_in(jax.random.key_data(key), number))


def _as_key(words: Array) -> Array:
    return jax.random.wrap_key_data(stored(words), impl="threefry2x32")


@jax.jit
def _threefry(*words: Array) -> list[Array]:
    """Threefry-2x32-20. On a CPU, JAX runs it as five turns of a loop that copies its arrays each time."""
    first_key, second_key, a, b = jnp.broadcast_arrays(*words)
    schedule = first_key, second_key, first_key ^ second_key ^ np.uint32(0x1BD11BDA)
    a, b = a + first_key, b + second_key
    for index in range(20):
        bits = _ROTATIONS[index % 8]
        a += b
        b = (b << bits | b >> 32 - bits) ^ a
        if index % 4 == 3:
            injection = index // 4 + 1
            a, b = a + schedule[injection % 3], b + schedule[(injection + 1) % 3] + injection
    return [a, b]


_WRITTEN_OUT: dict[str, tuple[Callable[..., bool], Callable[..., Array]]] = {
    "reduce_sum": (_is_short_sum, _sum),
    "dot_general": (_is_small_product, _product),
    "random_bits": (_is_one_threefry_key, _bits),
    "random_split": (_is_one_threefry_key, _split),
    "random_fold_in": (_is_one_threefry_key, _fold_in),
}

# XLA's own, for the constant in a law of counts. JAX 0.10 uses it everywhere; later versions call a library.
_lgamma = Primitive("inline_lgamma")
_lgamma.def_impl(lax.lgamma)
_lgamma.def_abstract_eval(lambda x: x)
mlir.register_lowering(_lgamma, lambda context, x: [_xla_lgamma(x)])
batching.defvectorized(_lgamma)
