"""Parts of a state that have no noise of their own, such as a running total or a recurrent network's memory.

Such a part has no density, so `log_transition` leaves it out. Backward sampling gives a particle another parent, and
would then make paths that the model cannot take. So a parent counts only if it leads to the same value as the
child's own parent. Where that cannot be worked out, because the part adds up the new noise, each particle must keep the
parent that it has.
"""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.engine import prepend
from jaxpf.engine.tracing import cast_like, trace_dynamics, trace_move
from jaxpf.model import FeynmanKac, row
from jaxpf.protocols import Function, Particle, Particles, Path, PyTree, Row
from jaxpf.randomness.noise import key_type, noise_type
from jaxpf.runtime.internal import as_data, influences, numbered, union
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import one_row, type_of

# In units of the precision: a value that is computed again may be rounded in another way.
ROUNDING = 128
# In a larger array than this, the numbers are not told apart.
MOST = 1024


def interchangeable(model: FeynmanKac, previous: Particles, u: Row) -> Callable[[Array, Array], Array | bool]:
    """A function of two arrays of slots: whether those `previous` particles lead to the same noise-free parts."""
    sources = _Sources.of(model, one_row(previous), u)
    if not any(mask.any() for mask in sources.decided):
        return lambda first, second: True
    # A part that no draw has ever reached, such as a season, is the same for all, however it was rounded.
    random = union([_where(flags, sources.bits) for flags in (_drawn_at_start(model, u), sources.is_noisy)])
    while more := union(_where([_meets(x, random) for x in sources.inherited], sources.bits)) & ~random:
        random |= more
    masks = [mask & _meets(own, random) for mask, own in zip(sources.decided, sources.bits, strict=True)]
    moved = jax.tree.leaves(jax.vmap(sources.move, (0, None))(previous, u))
    parts = [x.reshape(len(x), -1)[:, np.flatnonzero(mask)] for x, mask in zip(moved, masks, strict=True) if mask.any()]

    def agree(x: Array, first: Array, second: Array) -> Array:
        a, b = jnp.broadcast_arrays(x[first], x[second])
        if not jnp.issubdtype(x.dtype, jnp.inexact):
            return (a == b).all(axis=1)
        scale = jnp.where(jnp.isfinite(x), jnp.abs(x), 0).max(axis=0, keepdims=True)
        is_near = jnp.abs(a - b) <= ROUNDING * jnp.finfo(x.dtype).eps * scale
        return ((a == b) | is_near | (jnp.isnan(a) & jnp.isnan(b))).all(axis=1)

    return lambda first, second: functools.reduce(operator.and_, (agree(x, first, second) for x in parts), True)


def replayed(model: FeynmanKac, path: Path, fresh: Particle) -> Path:
    """`path`, with the parts that no noise reaches worked out anew, since it may come from other parameters.

    `fresh` is any draw from the model's `initial`.
    """
    if model.collapsed is not None:
        return path
    sources, structure = _Sources.of(model, one_row(path), u := row(model.inputs, 0)), jax.tree.structure(path)
    if not any(mask.any() for mask in sources.decided):
        return path

    def merged(masks: list[np.ndarray], new: Particle, old: Particle) -> Particle:
        one = lambda mask, new, old: jnp.where(mask, new, old) if mask.any() and not _is_key(old) else old
        return jax.tree.map(one, jax.tree.unflatten(structure, masks), new, old)

    step = lambda parent, at: (merged(sources.decided, sources.move(parent, at[1]), at[0]),) * 2
    first = merged([~mask for mask in _drawn_at_start(model, u)], fresh, row(path, 0))
    return prepend(first, lax.scan(step, first, row((path, model.inputs), slice(1, None)))[1])


@own_modes()
def running_part(model: FeynmanKac, u: Row) -> str | None:
    """The name of a noisy part of the state that builds on its own past, and that `log_transition` does not read."""
    u, log_transition = jax.tree.map(type_of, u), cast(Function, model.log_transition)
    x = trace_dynamics(model, u)[0].result
    read = union(influences(lambda new: log_transition(_blank(x), new, _blank(u)), x, MOST))
    # A density that reads no part at all leaves none out in particular.
    if not read or not union(numbered(x, MOST)) & ~read:
        return None
    sources = _Sources.of(model, x, u)
    for (path, _), bits, inherited, is_noisy in zip(jax.tree.leaves_with_path(x), *sources[1:4], strict=True):
        if (is_noisy & _meets(_both(bits, inherited), ~read)).any():
            return f"x{jax.tree_util.keystr(path)}"
    return None


def needs_own_parents(model: FeynmanKac, u: Row, option: str = "") -> bool:
    """Whether the model has a `running_part`. If so it warns, and names any `option` that follows the ancestors."""
    if name := running_part(model, u):
        warnings.warn(
            f"A part of {name} builds on its own past, and log_transition leaves it out, so no particle can take "
            f"another parent. Paths follow their ancestors instead{option and f', as with {option}'}. They mix better "
            "if that part is taken out of the state, and is computed along the paths.",
            RuntimeWarning,
            stacklevel=1,
        )
    return name is not None


class _Sources(NamedTuple):
    """What each number in a move's result is computed from. The lists have an array for each leaf of the state."""

    move: Callable[[Particle, Row], Particle]
    """With a noise that is held at one value."""
    bits: list[np.ndarray]
    """A bit for each number of a state."""
    inherited: list[np.ndarray]
    """The bits of the parent's numbers that reach it."""
    is_noisy: list[np.ndarray]
    decided: list[np.ndarray]
    """Whether the parent alone decides it."""

    @classmethod
    def of(cls, model: FeynmanKac, x: Particle, u: Row) -> "_Sources":
        noise, u = noise_type(model.noise_shape, x), jax.tree.map(type_of, u)
        transition = trace_move(model.transition, model.noise_shape, x, u)
        found = jax.tree.leaves(influences(lambda given: transition(given[1], given[0], _blank(u)), (x, noise), MOST))
        of_parent = union(bits := numbered(x, MOST))
        inherited, is_noisy = [_both(x, of_parent) for x in found], [_meets(x, ~of_parent) for x in found]
        leaves = zip(jax.tree.leaves(x), inherited, is_noisy, strict=True)
        decided = [_meets(sources, of_parent) & ~noisy & (not _is_key(leaf)) for leaf, sources, noisy in leaves]
        return cls(lambda x, u: cast_like(transition(_blank(noise), x, u), x), bits, inherited, is_noisy, decided)


def _drawn_at_start(model: FeynmanKac, u: Row) -> list[np.ndarray]:
    initial = as_data(model.initial, key_type(), u := jax.tree.map(type_of, u))
    return [_meets(x, -1) for x in jax.tree.leaves(influences(lambda key: initial(key, _blank(u)), key_type()))]


def _both(first: np.ndarray, second: np.ndarray | int) -> np.ndarray:
    """For sets of bits, which are Python's integers of any size."""
    return np.asarray(np.asarray(first, object) & np.asarray(second, object), object)


def _meets(sets: np.ndarray, bits: int) -> np.ndarray:
    return _both(sets, bits).astype(bool)


def _where(masks: list[np.ndarray], sets: list[np.ndarray]) -> list[np.ndarray]:
    return [x[mask] for mask, x in zip(masks, sets, strict=True)]


def _is_key(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _blank(types: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
