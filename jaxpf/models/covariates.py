"""A process's covariates: a table with times of its own, which is read at each sub-step and each observation."""

import dataclasses
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from jaxpf.models.times import as_times, packed, unpadded
from jaxpf.protocols import Numbers, PyTree, Row, Table
from jaxpf.runtime.conversion import as_numbers, is_frame, narrowed
from jaxpf.runtime.trees import is_traced, one_row

Interpolation = str | Mapping[str, str]
"""Either "linear" or "constant", for all the covariates or for some by name."""

# A time may lie outside the covariates' own by this share of their nearest gap, which allows for rounding.
OVERHANG = 1e-3


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reading:
    """How a table is read."""

    constant: tuple[int, ...] = ()
    """The numbers of the columns that hold their value until their next time. The others are linear between."""
    is_for_observations: bool = False
    """Whether no move reads the table, which then need only span the observations."""


class Covariates(NamedTuple):
    """Its `knots` are `packed` times, unless they were traced."""

    knots: Numbers
    values: PyTree
    reading: Reading = Reading()

    @classmethod
    def checked(
        cls,
        covariates: Table,
        interpolation: Interpolation,
        epoch: Numbers | None,
        read_by_moves: Callable[[Row], set[int]],
        start: Numbers,
    ) -> "Covariates":
        """`read_by_moves` gives the columns that the dynamics read. Only those must have no gaps from `start` on."""
        if not (isinstance(covariates, tuple | list) and len(covariates) == 2):
            raise TypeError("covariates must be a pair (times, values), in which values has a row for each time.")
        times, values = covariates
        times = jnp.asarray(times, float) if is_traced(times) else as_times(times, "The covariates' times", epoch)
        if times.ndim != 1 or times.size < 2 or not (is_traced(times) or (np.diff(unpadded(times)) > 0).all()):
            raise ValueError(
                "The covariates' times must be a flat array of at least two numbers that increase. For a covariate "
                'that jumps, pass interpolation="constant".'
            )
        values = {label: values[label] for label in values.columns} if is_frame(values) else values
        is_constant, name = _constancy(interpolation, values), lambda path: f"covariates{jax.tree_util.keystr(path)}"

        def column(path: KeyPath, leaf: Table) -> Numbers:
            leaf = jnp.asarray(leaf) if is_traced(leaf) else as_numbers(leaf, name(path))
            leaf = leaf if is_constant(path) and leaf.dtype.kind in "biu" else leaf.astype(float)
            if leaf.shape[:1] != times.shape:
                raise ValueError(
                    f"{name(path)} has shape {leaf.shape}; it must have a row for each of {times.size} times."
                )
            return leaf if is_traced(leaf) else narrowed(leaf, name(path))

        values = jax.tree.map_with_path(column, values, is_leaf=lambda node: isinstance(node, list))
        columns = dict(enumerate(jax.tree.leaves_with_path(values)))
        reading = Reading(tuple(k for k, (path, _) in columns.items() if is_constant(path)))
        if is_traced(times):
            return cls(times, values, reading)
        given = {k: leaf[: unpadded(times).size] for k, (_, leaf) in columns.items() if not is_traced(leaf)}
        gaps = {k: at[0, 0] for k, leaf in given.items() if len(at := np.argwhere(~np.isfinite(leaf)))}
        # The dynamics are traced only if the answer matters.
        if gaps or (not is_traced(start) and times[0] > start):
            read = read_by_moves(one_row(values))
            for k in sorted(gaps.keys() & read):
                raise ValueError(
                    f"{name(columns[k][0])} is not finite at time {times[gaps[k]]}. Fill it in, or drop that row."
                )
            reading = dataclasses.replace(reading, is_for_observations=not read)
        return cls(packed(times), values, reading)

    def at(self, times: Numbers, dt: Numbers, rounding: Numbers, are_needed: bool = True) -> tuple[Row, Numbers]:
        """The values, and which of the times are needed and lie outside the table. Unless traced, those raise.

        A time that is short of a jump by the times' `rounding`, or by a hundredth of its step `dt`, counts as after it.
        """
        xp: ModuleType = jnp if is_traced((times, self.knots, rounding)) else np
        knots = self.knots if self.knots.ndim == 1 else xp.asarray(self.knots, float).sum(axis=0)
        is_given = ~xp.isnan(knots)
        last_before = lambda times: xp.searchsorted(xp.where(is_given, knots, np.inf), times, "right") - 1
        left = xp.clip(last_before(times), 0, is_given.sum() - 2)
        share = (times - knots[left]) / (knots[left + 1] - knots[left])
        is_outside = xp.abs(share - 0.5) > 0.5 + OVERHANG
        is_lacking = is_outside & are_needed
        if xp is np and is_lacking.any():
            raise ValueError(
                f"The covariates run from time {knots[0]:.10g} to {np.nanmax(knots):.10g}, but are needed at "
                f"{times[is_lacking].flat[0]:.10g}. Extend them, for the times of any forecast too."
            )
        ahead = times + rounding + xp.minimum(dt, knots[left + 1] - knots[left]) / 100
        share = xp.where(is_outside, np.nan, share)

        def read(number: int, values: Numbers) -> Numbers:
            values = jnp.asarray(values) if xp is jnp else values
            weight = share.reshape(share.shape + (1,) * (values.ndim - 1))
            where = jnp.where if is_traced(values) else xp.where
            if number in self.reading.constant:
                held = values[last_before(ahead).clip(0)]
                return where(weight != weight, np.nan, held) if held.dtype.kind == "f" else held
            # At a knot its neighbour may be NaN, as a panel's padding is.
            low, high, weight = values[left], values[left + 1], weight.astype(values.dtype)
            low = where((low != low) & (weight > 1 - OVERHANG), high, low)
            return low + weight * where((high != high) & (weight < OVERHANG), 0, high - low)

        columns, structure = jax.tree.flatten(self.values)
        return jax.tree.unflatten(structure, [read(*column) for column in enumerate(columns)]), is_lacking


def _constancy(interpolation: Interpolation, values: PyTree) -> Callable[[KeyPath], bool]:
    """Whether the column at a path is a step function."""
    by_name = interpolation if isinstance(interpolation, Mapping) else {}
    for kind in by_name.values() if isinstance(interpolation, Mapping) else [interpolation]:
        if kind not in ("linear", "constant"):
            raise ValueError(f'interpolation has {kind!r}. Choose "linear" or "constant", or give a dict of those.')
    known = list(values) if isinstance(values, Mapping) else []
    if unknown := [name for name in by_name if name not in known]:
        raise ValueError(f"interpolation has {unknown[0]!r}, which is not among the covariates' names, {known}.")
    return lambda path: (by_name.get(path[0].key) if by_name else interpolation) == "constant"
