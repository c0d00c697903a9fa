"""Parts of a state that have no noise of their own, such as a running total or a recurrent network's memory.

Such a part has no density, so `log_transition` leaves it out. Backward sampling gives a particle another parent, and
would then make paths that the model cannot take. So a parent counts only if it leads to the child's own value. Where
that cannot be worked out, because the part adds up the new noise, each particle must keep the parent that it has.
"""

import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.engine import prepend
from jaxpf.engine.tracing import cast_like, trace_dynamics, trace_move
from jaxpf.model import FeynmanKac, row
from jaxpf.protocols import Function, Particle, Particles, Path, PyTree, Row
from jaxpf.randomness.noise import noise_type
from jaxpf.runtime.internal import influences, numbered, union
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import one_row, type_of

# In units of the precision: a value that is computed again may be rounded in another way.
ROUNDING = 128
# In a larger array than this, the numbers are not told apart.
MOST = 1024


def leads_to(model: FeynmanKac, parents: Particles, children: Particles, u: Row) -> Array | bool:
    """For each pair, whether the parent's move gives the parts of the child that no noise reaches."""
    move, masks = _without_noise(model, one_row(parents), u)
    if not any(mask.any() for mask in jax.tree.leaves(masks)):
        return True

    def agrees(mask: np.ndarray, expected: Array, found: Array) -> Array | bool:
        if not mask.any():
            return True
        is_same = expected == found
        if jnp.issubdtype(found.dtype, jnp.inexact):
            scale = jnp.where(jnp.isfinite(expected), jnp.abs(expected), 0).max(axis=0, keepdims=True)
            is_near = jnp.abs(expected - found) <= ROUNDING * jnp.finfo(found.dtype).eps * scale
            is_same |= is_near | (jnp.isnan(expected) & jnp.isnan(found))
        return (is_same | ~mask[None]).reshape(len(found), -1).all(axis=1)

    flags = jax.tree.map(agrees, masks, jax.vmap(move, (0, None))(parents, u), children)
    return jax.tree.reduce(jnp.logical_and, flags)


def replayed(model: FeynmanKac, path: Path) -> Path:
    """`path`, with the parts that no noise reaches worked out anew, since it may come from other parameters."""
    move, masks = _without_noise(model, one_row(path), row(model.inputs, 0))
    if model.collapsed is not None or not any(mask.any() for mask in jax.tree.leaves(masks)):
        return path

    def step(parent: Particle, at: tuple[Particle, Row]) -> tuple[Particle, Particle]:
        merged = lambda mask, new, old: jnp.where(mask, new, old) if mask.any() else old
        return (jax.tree.map(merged, masks, move(parent, at[1]), at[0]),) * 2

    return prepend(row(path, 0), lax.scan(step, row(path, 0), row((path, model.inputs), slice(1, None)))[1])


@own_modes()
def needs_own_parents(model: FeynmanKac, option: str) -> bool:
    """Whether the state has a noisy part that builds on its own past, and that `log_transition` does not read.

    If so it warns, and names the `option` by which the caller can choose to follow the ancestors.
    """
    u = one_row(model.inputs)
    x, log_transition = trace_dynamics(model, u)[0].result, cast(Function, model.log_transition)
    read = union(influences(lambda new: log_transition(_blank(x), new, _blank(u)), x, MOST))
    own = numbered(x, MOST)
    if not union(own) & ~read:
        return False
    _, is_noisy, inherited = _sources(model, x, u)
    for (path, noisy), bits, sources in zip(
        jax.tree.leaves_with_path(is_noisy), own, jax.tree.leaves(inherited), strict=True
    ):
        if (noisy & np.asarray(np.asarray(bits & sources, object) & ~read, bool)).any():
            warnings.warn(
                f"A part of x{jax.tree_util.keystr(path)} builds on its own past, and log_transition leaves it out, so "
                f"no particle can take another parent. Paths follow their ancestors instead, as with {option}. They "
                "mix better if that part is taken out of the state, and is computed along the paths.",
                RuntimeWarning,
                stacklevel=1,
            )
            return True
    return False


def _without_noise(model: FeynmanKac, x: Particle, u: Row) -> tuple[Function, PyTree]:
    """A move `(x, u) -> x` with any noise; and masks of the numbers in its result that only the parent decides."""
    move, is_noisy, inherited = _sources(model, x, u)
    is_key = lambda leaf: jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    mask = lambda leaf, noisy, sources: ~noisy & np.asarray(sources, bool) & (not is_key(leaf))
    return move, jax.tree.map(mask, x, is_noisy, inherited)


def _sources(model: FeynmanKac, x: Particle, u: Row) -> tuple[Function, PyTree, PyTree]:
    """That move; and for each number in its result, whether the noise reaches it, and which of the parent's do."""
    noise, u = noise_type(model.noise_shape, x), jax.tree.map(type_of, u)
    transition = trace_move(model.transition, model.noise_shape, x, u)
    found = influences(lambda given: transition(given[1], given[0], _blank(u)), (x, noise), MOST)
    of_parent = union(numbered(x, MOST))
    move = lambda x, u: cast_like(transition(_blank(noise), x, u), x)
    part = lambda chosen, kind: jax.tree.map(lambda bits: np.asarray(bits & chosen, kind), found)
    return move, part(~of_parent, bool), part(of_parent, object)


def _blank(types: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
