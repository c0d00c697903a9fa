"""Branches that only a CPU takes. At each one a GPU may wait for the host, for longer than both sides would take."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxpf.protocols import PyTree


def worth_a_branch(needed: Array) -> Array:
    """The condition for work that does no harm where it is not `needed`.

    Under `vmap` it is whether any member needs it. On an accelerator it is true, and XLA then removes the branch.
    """
    return _worth_a_branch.bind(needed)


def computed_once(compute: Callable[[], PyTree], count: Array) -> PyTree:
    """`compute()`, which XLA may not repeat inside each of its users. JAX 0.10 ignores a barrier, but not a branch.

    `count` is any integer that is not negative, and that XLA cannot foresee.
    """
    compute = jax.jit(compute)
    blank = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), compute.eval_shape())
    return lax.optimization_barrier(lax.cond(worth_a_branch(lax.optimization_barrier(count) >= 0), compute, blank))


def either(flag: Array, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`, where an accelerator computes both sides. Not for derivatives, into which the other could leak."""
    return one_of(flag.astype(jnp.int32), [if_false, if_true])


def pick(flag: Array, first: PyTree, second: PyTree) -> PyTree:
    """`select` for a tree of many arrays. A branch passes them on, where XLA would compile a kernel for each."""
    return either(flag, lambda: first, lambda: second)


def one_of(index: Array, sides: Sequence[Callable[[], PyTree]]) -> PyTree:
    """`either`, for any number of sides."""
    # Under jit, each side is traced once for both forms.
    sides = [jax.jit(side) for side in sides]
    select = lambda index: jax.tree.map(lambda *x: lax.select_n(index, *x), *(side() for side in sides))
    return lax.platform_dependent(index, cpu=lambda index: lax.switch(index, sides), default=select)


def _on_platform(needed: Array) -> Array:
    return lax.platform_dependent(needed, cpu=lambda needed: needed, default=lambda _: jnp.ones((), bool))


_worth_a_branch = Primitive("worth_a_branch")
_worth_a_branch.def_impl(lambda needed: needed)
_worth_a_branch.def_abstract_eval(lambda needed: needed)
mlir.register_lowering(_worth_a_branch, mlir.lower_fun(_on_platform, multiple_results=False))
batching.fancy_primitive_batchers[_worth_a_branch] = lambda batch, flags, axes: (worth_a_branch(flags[0].any()), None)
