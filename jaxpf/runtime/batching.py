"""Branches that survive `vmap`, which would otherwise turn each into a select that runs every side.

A filter saves most of its resampling by skipping it. These keep that saving when several filters run as a batch.
"""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal import pick
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.platforms import on_accelerator
from jaxpf.runtime.sharding import device_by_device


@custom_vmap
def any_in_batch(flag: Array) -> Array:
    """`flag` itself or, under `vmap`, whether it is set for any member: a predicate that keeps `lax.cond` real."""
    return flag


@any_in_batch.def_vmap
def _any_over_members(size: int, batched: PyTree, flag: Array) -> tuple[Array, bool]:
    return any_in_batch(flag.any()), False


def if_needed(flag: Array, work: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`work()` if `flag`, else `otherwise`. A batch does the work if any member needs it. Not differentiable.

    A `lax.cond` on a batched flag would give each member a copy of all that the work reads, such as the data.
    """
    return lax.cond(any_in_batch(flag), lambda: pick(flag, work(), otherwise), lambda: otherwise)


def side_by_side(fn: Callable[[PyTree], PyTree], jobs: PyTree) -> PyTree:
    """`fn` of each of a few rows: as a batch on an accelerator, and in turn on a CPU, whose branches then stay real."""
    return jax.vmap(fn)(jobs) if on_accelerator() else lax.map(fn, jobs)


def member_by_member(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn`, but `vmap` loops over the batch on a CPU, so each member takes its own branches. Not differentiable."""
    wrapped = custom_vmap(fn)

    @wrapped.def_vmap
    @own_modes()
    def rule(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        widen = lambda x, has_axis: x if has_axis else lax.broadcast(x, (size,))
        each = lambda members: lax.platform_dependent(
            members,
            cpu=lambda members: lax.map(lambda member: wrapped(*member), members),
            default=lambda members: jax.vmap(fn)(*members),
        )
        result = device_by_device(each, jax.tree.map(widen, list(arguments), list(batched)))
        return result, jax.tree.map(lambda _: True, result)

    return wrapped
