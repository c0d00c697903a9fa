"""Models of coupled units, such as towns or the cells of a grid, in the form that the block filter takes."""

import dataclasses
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.model import FeynmanKac, data_of, split
from jaxpf.models.missing import SkippingMissing, terms_of, unless_missing
from jaxpf.models.observations import Columns
from jaxpf.models.state_spaces import observation_of
from jaxpf.protocols import Particle, Row
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.internal import as_data, as_unvarying, result_of
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import frozen_pytree, is_traced, static
from jaxpf.units import Blocks


@own_modes()
def blocked(model: FeynmanKac, blocks: int | Sequence[Sequence[int]]) -> FeynmanKac:
    """A model whose filter is the block filter: all the units move together, and each block resamples by itself.

    Its error grows in step with the number of units, and not exponentially. But Ẑ is biased by the coupling between
    blocks, however many particles there are. With no such coupling, or with one block, it is unbiased.

    Args:
        model: From `state_space` or `markov_process`. Each leaf of its state has the units on its first axis. So has
            a row of y, or each entry of a dict y. `log_observation` returns a term for each entry of y, or one for
            each unit.
        blocks: The number of neighbouring units in each block, of which the last may have fewer. Or a list of blocks,
            each a list of the numbers of its units.
    """
    columns = observation_of(model, "blocked").names.y
    members = _as_blocks(blocks, _count_units(split(data_of(model.inputs))[0], columns))
    is_density = lambda node: isinstance(node, SkippingMissing | ByUnit)
    if not any(map(is_density, jax.tree.leaves(model.log_potential, is_leaf=is_density))):
        raise TypeError(
            "blocked needs the log_observation of a model from state_space or markov_process. To change the "
            "log_potential, do so after blocked: it then has a term for each unit."
        )
    by_unit = lambda node: ByUnit(node, members.num_units, columns) if isinstance(node, SkippingMissing) else node
    log_potential = jax.tree.map(by_unit, model.log_potential, is_leaf=is_density)
    return dataclasses.replace(model, log_potential=log_potential, blocks=members)


@frozen_pytree
class ByUnit:
    """A user's `log_observation`, with a term for each unit that leaves out what is missing."""

    whole: SkippingMissing
    count: int = static()
    columns: Columns | None = static()

    @own_modes()
    def __call__(self, x: Particle, y: Array, u: Row) -> Array:
        terms = as_data(terms_of(self.whole.log_density), x, y, u)
        if (result := result_of(terms)).shape not in (y.shape, (self.count,)):
            raise ValueError(
                f"log_observation returned shape {result.shape}. In a blocked model it must return a term for each of "
                f"the {self.count} units, or for each entry of y. Do not sum over the units."
            )
        terms, stand_in, x, y, u = as_unvarying((terms, self.whole.stand_in, x, y, u))
        is_missing = jnp.isnan(y)

        def observed() -> Array:
            if result.shape == y.shape:
                return self._sums(jnp.where(is_missing, 0, terms(x, jnp.where(is_missing, stand_in, y), u)))
            # The function is left to deal with a unit that is only partly missing.
            is_unseen = self._sums(~is_missing) == 0
            return jnp.where(is_unseen, 0, terms(x, jnp.where(is_unseen[self._unit_of(y)], stand_in, y), u))

        return unless_missing(y, observed, lambda: jnp.zeros(self.count, result.dtype))

    def _sums(self, entries: Array) -> Array:
        parts = self.columns.named(entries).values() if _has_vectors(self.columns) and self.columns else [entries]
        return jnp.stack([part.reshape(self.count, -1).sum(axis=1) for part in parts]).sum(axis=0)

    def _unit_of(self, y: Array) -> np.ndarray:
        """For each entry."""
        shapes = self.columns.shapes if _has_vectors(self.columns) and self.columns else [y.shape]
        return np.concatenate([np.indices(shape)[0].ravel() for shape in shapes]).reshape(y.shape)


def _has_vectors(columns: Columns | None) -> bool:
    """Whether y is a dict whose entries each hold all the units. Otherwise each column, named or not, is a unit."""
    return columns is not None and any(columns.shapes)


def _count_units(y: Array, columns: Columns | None) -> int:
    shapes = columns.shapes if _has_vectors(columns) and columns else [y.shape[1:]]
    if len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        raise ValueError(
            f"A row of y holds arrays of shapes {list(shapes)}. In a blocked model each must have the units on its "
            "first axis, so y has a column for each unit."
        )
    return shapes[0][0]


def _as_blocks(blocks: int | Sequence[Sequence[int]], count: int) -> Blocks:
    if is_traced(blocks):
        raise TypeError("blocks shapes the filter, so it cannot be traced. Make it a static argument of your jit.")
    if isinstance(blocks, numbers.Number) or not np.iterable(blocks):
        size = check_count(blocks, "blocks")
        return Blocks(tuple(tuple(range(first, min(first + size, count))) for first in range(0, count, size)))
    members = [np.asarray(block) for block in blocks]
    if not members or not all(x.ndim == 1 and x.size and x.dtype.kind in "iu" for x in members):
        raise TypeError(
            "blocks must be the number of units in a block, or a list of blocks, each a list of the numbers of its "
            "units, such as [[0, 1], [2]]. None may be empty."
        )
    units = np.concatenate(members)
    if (strays := units[(units < 0) | (units >= count)]).size:
        raise ValueError(f"blocks holds unit {strays[0]}, but the model's {count} units are numbered from 0.")
    if (wrong := np.flatnonzero((times := np.bincount(units.astype(int), minlength=count)) != 1)).size:
        raise ValueError(f"Unit {wrong[0]} is in {times[wrong[0]]} blocks. Each must be in just one.")
    return Blocks(tuple(tuple(x.tolist()) for x in members))
