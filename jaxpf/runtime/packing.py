"""A pytree in few arrays. A call from Python pays some microseconds for each array that it returns."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# A larger leaf takes longer to copy than to return alone.
MAX_JOINED = 4096


class _Layout:
    """A tree's structure, and for each leaf its array (or type, if empty), its start there if joined, and its shape."""

    never_changes = True

    def __init__(self, structure: Any, places: tuple[Any, ...]) -> None:
        self.structure, self.places = structure, places


# Equal layouts are one object, which is quick to compare.
_layout = functools.cache(_Layout)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The small leaves of each type end to end, and the rest as they are."""

    arrays: list[Array]
    layout: _Layout = dataclasses.field(metadata={"static": True})


@jax.jit
def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[Any, list[Array]] = {}
    places: list[tuple[Any, ...]] = []
    for number, x in enumerate(leaves):
        if not x.size:
            places.append((x.dtype, None, x.shape))
            continue
        is_joined = x.size <= MAX_JOINED and jnp.issubdtype(x.dtype, jnp.number)
        name = str(x.dtype) if is_joined else number
        group = groups.setdefault(name, [])
        places.append((list(groups).index(name), sum(x.size for x in group) if is_joined else None, x.shape))
        group.append(x.reshape(-1) if is_joined else x)
    arrays = [jnp.concatenate(group) if len(group) > 1 else group[0] for group in groups.values()]
    return Packed(arrays, _layout(structure, tuple(places)))


@jax.jit
def unpack(packed: Packed) -> Any:
    def leaf(source: Any, start: int | None, shape: tuple[int, ...]) -> Array:
        if not math.prod(shape):
            return jnp.zeros(shape, source)
        array = packed.arrays[source]
        return array if start is None else array[start : start + math.prod(shape)].reshape(shape)

    return packed.layout.structure.unflatten([leaf(*place) for place in packed.layout.places])
