"""A filter whose steps a sampler steers, as correlated PMMH and the conditional filter do, and a path from it."""

from collections.abc import Callable

import jax
from jax import Array

from jaxpf.engine import State, over_rows, prepend
from jaxpf.filter import FilterResult
from jaxpf.history import History
from jaxpf.protocols import Path, Row
from jaxpf.resampling.protocol import identity


def sweep(
    first: State, step: Callable[[State, Row], tuple[State, Array]], rows: Row, keep_history: bool
) -> FilterResult:
    """Runs `step`, a call of `next_step`, over `rows`: what the sampler supplies to each step after the first."""

    def keep(state: State, ancestors: Array) -> History | None:
        return History(state.particles, state.log_weights, ancestors) if keep_history else None

    def advance(state: State, supplied: Row) -> tuple[State, History | None]:
        state, ancestors = step(state, supplied)
        return state, keep(state, ancestors)

    last, rest = over_rows(advance, first, rows)
    history = prepend(keep(first, identity(first.weights.size)), rest)
    return FilterResult(last.log_z, last.particles, last.log_weights, last.failed_at, history=history)


def trace_path(key: Array, run: FilterResult) -> Path:
    """The ancestral path of one last particle in each series, drawn by weight; None if the run kept no history."""
    if run.history is None:
        return None
    last = jax.random.categorical(key, run.log_weights)
    return (History.paths if run.series_log_z is None else jax.vmap(History.paths))(run.history, last)
