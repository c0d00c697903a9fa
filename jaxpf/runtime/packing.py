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
    """A tree's structure, and for each leaf its array, its start there if it was joined, its shape and its type."""

    never_changes = True

    def __init__(self, structure: Any, places: tuple[Any, ...]) -> None:
        self.structure, self.places = structure, places


# Equal layouts are one object, which is quick to compare.
_layout = functools.lru_cache(maxsize=512)(_Layout)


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
            places.append((None, None, x.shape, x.dtype))
            continue
        is_joined = x.size <= MAX_JOINED and jnp.issubdtype(x.dtype, jnp.number)
        name = str(x.dtype) if is_joined else number
        group = groups.setdefault(name, [])
        start = sum(earlier.size for earlier in group) if is_joined else None
        places.append((list(groups).index(name), start, x.shape, x.dtype))
        group.append(x.reshape(-1) if is_joined else x)
    arrays = [jnp.concatenate(group) if len(group) > 1 else group[0] for group in groups.values()]
    return Packed(arrays, _layout(structure, tuple(places)))


@jax.jit
def unpack(packed: Packed) -> Any:
    def leaf(source: int | None, start: int | None, shape: tuple[int, ...], dtype: Any) -> Array:
        if source is None:
            return jnp.zeros(shape, dtype)
        array = packed.arrays[source]
        return array if start is None else array[start : start + math.prod(shape)].reshape(shape)

    return packed.layout.structure.unflatten([leaf(*place) for place in packed.layout.places])
