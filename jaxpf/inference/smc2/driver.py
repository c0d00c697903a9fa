"""Runs SMC² over all the rows, from the prior or from an earlier run, and raises N when its moves need that.

To raise N, a new population is taken through the rows so far. The paper's exchange step would cost less, but its
weights have the variance of the very noise that has become too large, and it is biased if filters can die.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.inference.smc2.advance import START, Tuning, advance
from jaxpf.inference.smc2.control import repeat
from jaxpf.inference.smc2.filters import Filters, Span
from jaxpf.inference.smc2.state import Population, unstarted
from jaxpf.replicates import Progress
from jaxpf.runtime.staging import is_traced

# The variance of log Ẑ is judged from two filters at each of this many positions.
NUM_PROBES = 64
# With less variance than this, it is not the filters that hold the moves back.
TOLERATED_VARIANCE = 1
MAX_DOUBLINGS = 3
# The median of the square of a standard normal.
MEDIAN_SQUARE = 0.455


class Growth(NamedTuple):
    min_acceptance: float
    max_particles: int
    draw_positions: Callable[[Array], Array]


def start(filters: Filters, positions: Array) -> Population:
    leaves, structure = jax.tree.flatten((filters.held_type, filters.twist_type))
    return unstarted(positions, filters.rows.witness.prior[:-1], (tuple(leaves), structure), filters.rows.room)


def start_again(filters: Filters, growth: Growth, old: Population, num_kept: Any) -> Population:
    """New draws from the prior, with the old records of the first `num_kept` rows."""
    new = start(filters, growth.draw_positions(jax.random.fold_in(filters.key, old.draw + 1)))
    return new._replace(records=old.records, num_kept=jnp.maximum(old.num_kept, num_kept), draw=old.draw + 2)


def run(filters: Filters, tuning: Tuning, growth: Growth, now: Population, progress: Progress | None) -> Population:
    goes_on = lambda now: (now.done < filters.rows.count) & (now.failed_at < 0)
    if is_traced((now, tuning, filters.programs)):
        return repeat(goes_on, lambda now: advance(filters, tuning, now), now)
    reported = max(int(now.done), int(now.num_kept))
    while goes_on(now):
        now = advance(filters, tuning, now)
        done = int(now.done)
        if (size := _size_needed(filters, growth, now)) > filters.size:
            filters = dataclasses.replace(filters, size=size)
            now = start_again(filters, growth, now, now.done - 1)
        elif progress is not None and done > reported:
            progress(done - reported)
            reported = done
    return now


def _size_needed(filters: Filters, growth: Growth, population: Population) -> int:
    """A larger N if the last row's moves were seldom accepted, and noise in log Ẑ can be the reason."""
    done, rates = int(population.done), np.asarray(population.records.acceptance_rate)
    is_low = done > int(population.num_kept) and rates[done - 1] < growth.min_acceptance
    if not is_low or filters.size >= growth.max_particles or int(population.failed_at) >= 0:
        return filters.size
    positions = np.asarray(population.members.positions)
    count = min(NUM_PROBES, len(positions) // 2)
    twice = positions[np.arange(len(positions)) // 2 % count * (len(positions) // count)]
    # A draw that the run itself never makes.
    span = Span(-population.draw, START, population.done, population.twist)
    log_z = np.asarray(filters.run(span, twice, population.members.filters, 2 * count).trail)[: 2 * count, -1]
    with np.errstate(invalid="ignore", over="ignore"):
        squares = (log_z[::2] - log_z[1::2]) ** 2
        variance = np.median(np.where(np.isnan(squares), np.inf, squares)) / (2 * MEDIAN_SQUARE)
    if variance <= TOLERATED_VARIANCE:
        return filters.size
    doublings = int(min(np.ceil(np.log2(variance / TOLERATED_VARIANCE)), MAX_DOUBLINGS))
    return min(filters.size << doublings, growth.max_particles)
