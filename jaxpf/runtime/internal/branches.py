"""Branches that only a CPU takes. At each one a GPU may wait for the host, for longer than both sides would take."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import batching, mlir

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.barriers import stored
from jaxpf.runtime.internal.jaxprs import (
    apply_equation,
    bare,
    count_primitive,
    interpret,
    operations,
    trace,
    with_parts_retraced,
)
from jaxpf.runtime.platforms import on_accelerator

# A side is costly if it has a loop of more turns than this, as the sub-steps of a long gap are, or one of these.
FEW_TURNS = 32
_COSTLY = "while", "pure_callback", "ffi_call"


def worth_a_branch(needed: Array) -> Array:
    """The condition for work that does no harm where it is not `needed`.

    Under `vmap` it is whether any member needs it. On an accelerator it is true, and XLA then removes the branch.
    """
    # Reverse mode would store any flag but a constant, and XLA could not then remove the branch of the backward pass.
    return cast(Array, np.True_) if on_accelerator() else _worth_a_branch.bind(needed)


def computed_once(compute: Callable[[], PyTree], count: Array) -> PyTree:
    """`compute()`, `stored` on any version of JAX: 0.10 ignores a barrier on a CPU, but not a branch.

    `count` is any integer that is not negative, and that XLA cannot foresee.
    """
    compute = jax.jit(compute)
    blank = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), compute.eval_shape())
    return stored(lax.cond(worth_a_branch(stored(count) >= 0), compute, blank))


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


def is_cheap(sides: Sequence[Jaxpr]) -> bool:
    """Whether an accelerator had better compute all the sides of this branch than wait to learn which is wanted."""
    every = [equation for side in sides for equation in operations(bare(side))]
    turns = [equation.params["length"] for equation in every if equation.primitive.name == "scan"]
    return max(turns, default=0) <= FEW_TURNS and not any(e.primitive.name in _COSTLY or e.effects for e in every)


def without_branches(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, but an accelerator computes all sides of each cheap branch. One that is not taken reaches no derivative."""

    def selecting(*arguments: PyTree) -> PyTree:
        traced = trace(fn, *arguments)
        return traced.outputs.unflatten(_selecting(traced.jaxpr, *traced.constants, *jax.tree.leaves(arguments)))

    return selecting if on_accelerator() and not jax.config.jax_disable_jit else fn


def _selecting(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    def apply(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        if any(count_primitive(bare(part), "cond") for part in jaxprs_in_params(equation.params)):
            equation = with_parts_retraced(equation, _selecting)
        is_choice = equation.primitive.name == "cond" and not equation.params.get("branches_platforms")
        if not (is_choice and is_cheap(equation.params["branches"])):
            return apply_equation(equation, *inputs)
        # JAX makes just such a select of a branch whose index is batched.
        results = jax.vmap(lambda index: apply_equation(equation, index, *inputs[1:]))(lax.broadcast(inputs[0], (1,)))
        return [lax.squeeze(x, [0]) for x in results]

    return interpret(jaxpr, inputs, apply)


def _on_platform(needed: Array) -> Array:
    return lax.platform_dependent(needed, cpu=lambda needed: needed, default=lambda _: jnp.ones((), bool))


_worth_a_branch = Primitive("worth_a_branch")
_worth_a_branch.def_impl(lambda needed: needed)
_worth_a_branch.def_abstract_eval(lambda needed: needed)
mlir.register_lowering(_worth_a_branch, mlir.lower_fun(_on_platform, multiple_results=False))
batching.fancy_primitive_batchers[_worth_a_branch] = lambda batch, flags, axes: (worth_a_branch(flags[0].any()), None)
