"""Where a loop over the particles ends on a CPU. Neither function changes a bit, and an accelerator ignores both.

Left alone, XLA's CPU backend computes a value again inside each loop that uses it. On a GPU that is the quicker way.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.protocols import PyTree

# LLVM unrolls a loop of a few operations up to about this length, and does not vectorise what it has unrolled.
SHORT_LOOP = 64


def stored(tree: PyTree) -> PyTree:
    """Computed once, and kept in memory. Where the answer depends on that, use `lax.optimization_barrier`."""
    return jax.tree.map(functools.partial(_stored.bind, is_vectorised=False), tree)


def vectorised(tree: PyTree) -> PyTree:
    """`stored`, for values that take only a few operations each: their loop is vectorised even if it is short."""
    return jax.tree.map(functools.partial(_stored.bind, is_vectorised=True), tree)


def _on_cpu(x: Array, is_vectorised: bool) -> Array:
    if is_vectorised and x.ndim and 8 <= x.shape[-1] < SHORT_LOOP and x.dtype.kind in "fiu":
        # XLA forbids LLVM to unroll any loop but the innermost. So add one inside, over the value and a zero.
        bits = lax.bitcast_convert_type(x, jnp.dtype(f"uint{8 * x.dtype.itemsize}"))
        both = lax.pad(bits[None], jnp.zeros((), bits.dtype), [(0, 1, 0)] + [(0, 0, 0)] * x.ndim)
        x = lax.bitcast_convert_type(lax.reduce_sum(both, [0]), x.dtype)
    return lax.optimization_barrier(x)


def _on_platform(x: Array, is_vectorised: bool) -> Array:
    return lax.platform_dependent(x, cpu=lambda x: _on_cpu(x, is_vectorised), default=lambda x: x)


_stored = Primitive("stored")
_stored.def_impl(lambda x, is_vectorised: x)
_stored.def_abstract_eval(lambda x, is_vectorised: x)
mlir.register_lowering(_stored, mlir.lower_fun(_on_platform, multiple_results=False))
batching.defvectorized(_stored)
ad.deflinear2(_stored, lambda cotangent, x, **options: [_stored.bind(cotangent, **options)])
