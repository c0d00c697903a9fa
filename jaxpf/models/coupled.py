"""Models of coupled units, such as towns or the cells of a grid, in the form that the block filter takes."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.model import FeynmanKac, data_of, split
from jaxpf.models.missing import SkippingMissing, misordered, only_read, terms_of, unless_missing, where_observed
from jaxpf.models.observations import Columns
from jaxpf.models.state_spaces import observation_of
from jaxpf.protocols import Particle, Row
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.internal import as_data, as_unvarying, branch, has_forward_mode, result_of
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.tangents import in_forward_mode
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
    layout = Layout(observation_of(model, "blocked").names.y, split(data_of(model.inputs))[0].shape[1:])
    members = _as_blocks(blocks, layout.count)
    is_density = lambda node: isinstance(node, SkippingMissing | ByUnit)
    if not any(map(is_density, jax.tree.leaves(model.log_potential, is_leaf=is_density))):
        raise TypeError(
            "blocked needs the log_observation of a model from state_space or markov_process, so write the model with "
            "one of those. If you replaced its log_potential, do so after blocked: it then has a term for each unit."
        )
    by_unit = lambda node: ByUnit(node, layout) if isinstance(node, SkippingMissing) else node
    log_potential = jax.tree.map(by_unit, model.log_potential, is_leaf=is_density)
    return dataclasses.replace(model, log_potential=log_potential, blocks=members)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which entries of a row of y belong to which unit."""

    columns: Columns | None
    shape: tuple[int, ...]

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of each entry of a dict whose entries hold all the units. Otherwise each column, named or not, is a unit."""
        return self.columns.shapes if self.columns and any(self.columns.shapes) else (self.shape,)

    @property
    def count(self) -> int:
        if len({shape[:1] for shape in self.shapes}) > 1 or not self.shapes[0]:
            raise ValueError(
                f"A row of y holds arrays of shapes {list(self.shapes)}. In a blocked model each must have the units "
                "on its first axis, so y has a column for each unit."
            )
        return self.shapes[0][0]

    @property
    def units(self) -> np.ndarray:
        return np.concatenate([np.indices(shape)[0].ravel() for shape in self.shapes])

    def sums(self, entries: Array) -> Array:
        parts = jnp.split(entries.ravel(), np.cumsum(list(map(math.prod, self.shapes)))[:-1])
        return functools.reduce(jnp.add, [part.reshape(self.count, -1).sum(axis=1) for part in parts])


@frozen_pytree
class ByUnit:
    """A user's `log_observation`, with a term for each unit that leaves out what is missing."""

    whole: SkippingMissing
    layout: Layout = static()

    @own_modes()
    def __call__(self, x: Particle, y: Array, u: Row) -> Array:
        terms = as_data(terms_of(self.whole.log_density), x, y, u)
        if (result := result_of(terms)).shape not in (y.shape, (self.layout.count,)):
            raise ValueError(
                f"log_observation returned shape {result.shape}. In a blocked model it must return a term for each of "
                f"the {self.layout.count} units, or for each entry of y. Do not sum over the units."
            )
        arguments = as_unvarying((terms, self.whole.stand_in, x, y, u))
        observed = whole = lambda: _observed(self.layout, *arguments)
        is_by_name = self.layout.columns is not None and result.shape == y.shape
        # As in the plain model, a covariate may be NaN where y is, and terms by name may be in the wrong order.
        if is_by_name or (jax.tree.leaves(u) and has_forward_mode(terms)):
            fn = functools.partial(_observed, self.layout)
            kept = lambda: in_forward_mode(fn, *only_read(fn, arguments))
            guard = lambda: misordered(*lax.stop_gradient(arguments)) if is_by_name else 0
            partial = lambda: (kept() if jax.tree.leaves(u) and has_forward_mode(terms) else whole()) + guard()
            observed = lambda: branch(jnp.isnan(y).any(), partial, whole)
        return unless_missing(y, observed, lambda: jnp.zeros(self.layout.count, result.dtype))


def _observed(layout: Layout, terms: Partial, stand_in: Array, x: Particle, y: Array, u: Row) -> Array:
    if result_of(terms).shape == y.shape:
        return layout.sums(where_observed(y, lambda y: terms(x, y, u), stand_in))
    # The function is left to deal with a unit that is only partly missing.
    is_unseen = layout.sums(~jnp.isnan(y)) == 0
    return jnp.where(is_unseen, 0, terms(x, jnp.where(is_unseen[layout.units.reshape(y.shape)], stand_in, y), u))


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
