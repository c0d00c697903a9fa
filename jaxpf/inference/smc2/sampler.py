"""SMC² as a method of inference: it starts from the prior or an earlier run, and raises N when its moves need that.

To raise N, a new population is taken through the rows so far. The paper's exchange step would cost less, but its
weights have the variance of the very noise that has become too large, and it is biased if filters can die.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.inference.driver import Method, R, state_of
from jaxpf.inference.eager import quick_jit, repeat
from jaxpf.inference.evaluation import doublings, next_size
from jaxpf.inference.smc2.advance import START, Tuning, advance
from jaxpf.inference.smc2.filters import Filters, Span
from jaxpf.inference.smc2.revisions import before_revision, keeping, rows_to_keep
from jaxpf.inference.smc2.state import Population, SMC2State, unstarted
from jaxpf.inference.smc2.target import FlatTarget, Rows, shaped
from jaxpf.inference.target import Target
from jaxpf.inference.witness import AFRESH, Witness, compared, digest, first_revised, witness_of
from jaxpf.protocols import PyTree
from jaxpf.runtime.trees import arranged_like, is_traced, layout
from jaxpf.twisting.twisted import with_tails

# The variance of log Ẑ is judged from two filters at each of this many positions.
NUM_PROBES = 64
# N is multiplied by at most this much at a time, and by default by at most that much in all.
LONGEST_LEAP, GROWTH = 8, 32
# The median of the square of a standard normal.
MEDIAN_SQUARE = 0.455


@dataclasses.dataclass
class Sampler(Method[R]):
    """One call of `smc2`, whose arguments its fields are. `positions` are the first draws from the prior."""

    key: Array
    target: Target
    tuning: Tuning
    min_acceptance: float
    max_particles: int | None
    twist: bool
    kind: tuple[tuple[str, object], ...]
    """The options that a resumed run must share."""
    flat: FlatTarget = dataclasses.field(compare=False)
    positions: Array = dataclasses.field(compare=False)
    draw_positions: Callable[[Array], Array] = dataclasses.field(compare=False)
    revisable: int = dataclasses.field(compare=False)

    name, unit = "smc2", "rows"

    def __post_init__(self) -> None:
        self.rows = Rows.of(self.flat, self.positions)
        self.filters = functools.cache(lambda size: Filters(self.key, self.flat, self.rows, self.twist, size))

    def start(self, earlier: R | SMC2State | None) -> SMC2State:
        size, old = self.target.num_particles, state_of(earlier)
        if old is None:
            population, kept = self._unstarted(size, self.positions), tuple[Population, ...]()
            witness = witness_of(self.target, shaped(self.flat.free, self.rows.position), self.name)
        else:
            population, witness, kept = self._resumed(old)
            if size > _size_of(population):
                population = self._again(size, population, jnp.minimum(population.done, self.rows.count - 1))
        judged = np.asarray(self.min_acceptance, self.positions.dtype), np.asarray(self.tuning.num_moves is not None)
        state = SMC2State(population, witness, witness.is_misfit, *judged, self.kind, kept)  # type: ignore[arg-type]
        if self.max_particles not in (None, size) and self.is_staged(state):
            raise TypeError(
                "max_particles lets N grow, which changes the size of arrays, so it cannot work under jit or vmap. "
                "Leave it out, or call smc2 outside them."
            )
        return state

    def done(self, state: SMC2State) -> int:
        now = state.population
        return self.rows.count if int(now.failed_at) >= 0 else max(int(now.done), int(now.num_kept))

    def end(self, origin: int, length: int) -> int:
        return self.rows.count

    def is_staged(self, state: SMC2State) -> bool:
        return is_traced((state, self.tuning, self.filters(_size_of(state.population)).programs))

    def advance(self, state: SMC2State, begin: int, stop: int) -> tuple[SMC2State, None]:
        """Outside `jit` it takes one block of rows, whose length the ESS decides, so that chunks change no draw."""
        now, filters = state.population, self.filters(_size_of(state.population))
        if self.is_staged(state):
            goes_on = lambda now: (now.done < self.rows.count) & (now.failed_at < 0)
            now = repeat(goes_on, lambda now: advance(filters, self.tuning, now, self.rows.count), now)
        elif stop > begin:
            wanted = rows_to_keep(self.rows.count, self.revisable)
            state = dataclasses.replace(state, earlier=keeping(state.earlier, now, wanted))
            now = advance(filters, self.tuning, now, next((k for k in wanted if k > int(now.done)), self.rows.count))
            if (size := self._size_needed(filters, now)) > filters.size:
                now = self._again(size, now, now.done - 1)
        return dataclasses.replace(state, population=now), None

    def _unstarted(self, size: int, positions: Array) -> Population:
        leaves, structure = jax.tree.flatten((self.filters(size).held_type, self.filters(size).twist_type))
        values = jnp.zeros(sum(x.size for x in jax.tree.leaves(self.flat.natural)), positions.dtype)
        return unstarted(positions, values, (tuple(leaves), structure), self.rows.room)

    def _again(self, size: int, old: Population, num_kept: Array) -> Population:
        """New draws from the prior, with the old records of the first `num_kept` rows."""
        new = self._unstarted(size, self.draw_positions(jax.random.fold_in(self.key, old.draw + 1)))
        return new._replace(records=old.records, num_kept=jnp.maximum(old.num_kept, num_kept), draw=old.draw + 2)

    def _size_needed(self, filters: Filters, population: Population) -> int:
        """A larger N if the last row's moves were seldom accepted, and noise in log Ẑ can be the reason."""
        done, rates = int(population.done), np.asarray(population.records.acceptance_rate)
        most = self.max_particles or GROWTH * self.target.num_particles
        is_low = done > int(population.num_kept) and rates[done - 1] < self.min_acceptance
        if not is_low or filters.size >= most or int(population.failed_at) >= 0:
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
        # With a variance under 1, it is not the filters that hold the moves back.
        return next_size(doublings(filters.size, most), filters.size, float(variance), LONGEST_LEAP)

    def _resumed(self, state: SMC2State) -> tuple[Population, Witness, tuple[Population, ...]]:
        """The population to go on from, with room for the new rows; its witness; and the earlier ones that hold."""
        if not isinstance(state, SMC2State):
            raise TypeError(f"resume is a {type(state).__name__}; pass an earlier result of smc2, or its state.")
        for (name, before), (_, now) in zip(state.options, self.kind, strict=True):
            if before != now:
                raise ValueError(
                    f"resume comes from a run whose {name} was {before}, and this call's is {now}. {AFRESH}"
                )
        if state.is_misfit.ndim:
            raise ValueError("resume holds a batch of runs. Pass one, or use vmap.")
        blank = self._unstarted(_size_of(state.population), self.positions)
        old, rows = jax.tree.map(jnp.asarray, arranged_like(with_tails(state.population), blank)), self.rows
        count = jnp.maximum(old.done, old.num_kept)
        if len(old.records.ess) > rows.room or (not is_traced(count) and count > rows.count):
            taken = "more" if is_traced(count) else count
            raise ValueError(
                f"The model has {rows.count} rows, and the run to resume has taken {taken}. Build the model on all the "
                "data: the old rows, and then the new."
            )
        if layout(old.members) != layout(blank.members) or layout(old.twist, 1) != layout(blank.twist, 1):
            raise ValueError(
                f"The model has another state, noise or precision than that of the run to resume. {AFRESH}"
            )

        before, is_legacy = state.witness, state.witness.values is None
        like = self.flat.free
        position = shaped(like, before.position) if is_legacy else arranged_like(before.position, like)
        witness = witness_of(self.target, position, self.name)
        if is_legacy:
            # That of release a05e8b3 holds the rows themselves, and ends its `prior` with one log density.
            prior = witness.prior + (before.prior[-1] - witness.prior[0])
            before = Witness(position, prior, jax.vmap(digest)(before.rows), installation=0, is_misfit=state.is_misfit)
        kept = tuple(arranged_like(population, blank) for population in state.earlier)
        # If the very first row differs, these are other data and not a revision.
        if revised := first_revised(before, witness, count):
            kept, before = before_revision(kept, revised, int(count), self.revisable), before._replace(recipe=None)
            old = (
                jax.tree.map(jnp.asarray, kept[-1])
                if kept
                else self._unstarted(self.target.num_particles, self.positions)
            )
        witness = compared(before, witness, revised or count)
        records, twist = _overlaid((blank.records, blank.twist), (old.records, old.twist))
        is_misfit = witness.is_misfit | (count > rows.count)
        return old._replace(records=records, twist=twist), witness._replace(is_misfit=is_misfit), kept


def _size_of(population: Population) -> int:
    return population.members.filters.weights.log.shape[1]


@quick_jit
def _overlaid(blank: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda blank, old: jax.lax.dynamic_update_slice(blank, old, (0,) * old.ndim), blank, old)
