"""The units of a coupled model, such as towns, and the blocks that they are resampled in.

Each leaf of such a model's state has the units on its first axis, and its log potential has a term for each.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.protocols import Particles


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Blocks:
    """The numbers of the units in each block. Every unit is in just one."""

    members: tuple[tuple[int, ...], ...]

    def __len__(self) -> int:
        return len(self.members)

    @property
    def num_units(self) -> int:
        return len(self.of_unit)

    @functools.cached_property
    def of_unit(self) -> np.ndarray:
        """The number of each unit's block."""
        numbers = np.repeat(np.arange(len(self), dtype=np.int32), list(map(len, self.members)))
        return numbers[np.argsort(np.concatenate(self.members))]

    @functools.cached_property
    def firsts(self) -> np.ndarray:
        """One unit of each block."""
        return np.array([units[0] for units in self.members], np.int32)

    def sums(self, terms: Array) -> Array:
        """From terms with axes (particle, unit), each block's sum, with axes (block, particle)."""
        size = lambda block: len(self.members[block])
        order, parts = sorted(range(len(self)), key=size), []
        # Blocks of one size are summed together, so the program does not grow with their number.
        for _, alike in itertools.groupby(order, size):
            units = np.array([self.members[block] for block in alike])
            parts.append(_rows(terms.T, units.ravel()).reshape(*units.shape, -1).sum(axis=1))
        return _rows(jnp.concatenate(parts), np.argsort(order))

    def take(self, particles: Particles, slots: Array) -> Particles:
        """New particles, whose units in block b are those of the particles `slots[b]`."""
        slots = _rows(slots, self.of_unit).astype(jnp.uint32)

        def taken(x: Array) -> Array:
            # With the particles last, as the filter's loop holds them, and by one flat index, which XLA leaves so.
            x = jnp.moveaxis(x, 0, -1)
            starts = lax.iota(jnp.uint32, x.size // x.shape[-1]).reshape(*x.shape[:-1], 1) * x.shape[-1]
            places = starts + jnp.expand_dims(slots, range(1, x.ndim - 1))
            return jnp.moveaxis(x.reshape(-1).at[places].get(mode="promise_in_bounds"), -1, 0)

        return jax.tree.map(taken, particles)


def _rows(x: Array, numbers: np.ndarray) -> Array:
    return x if np.array_equal(numbers, np.arange(len(x))) else x[numbers]
