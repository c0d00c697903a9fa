"""One advance of SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): rows until the ESS falls, and then the moves.

The filters take a block of rows at a time, and are run again to the row at which it fell, on the same random numbers.

A twist may see only the rows so far, so it cannot serve a filter that goes on. With a twist, plain filters go on from
the last twisted ones, and give the records of the rows between. When the ESS falls they are discarded: new twisted
filters take all the rows so far, and the weights gain the ratio of the new twisted Ẑ to the old, as in the paper's
exchange step. The plain filters' noise therefore never builds up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.eager import choose, quick_jit
from jaxpf.inference.smc2.filters import TRAIL, Filters, Run, Span
from jaxpf.inference.smc2.moves import Shape
from jaxpf.inference.smc2.state import Members, Population, Record
from jaxpf.inference.smc2.tempering import cross
from jaxpf.resampling.weights import log_product

START = np.int32(0)


class Tuning(NamedTuple):
    move_threshold: ArrayLike
    num_moves: int | None


def advance(filters: Filters, tuning: Tuning, population: Population) -> Population:
    members, end = population.members, jnp.asarray(np.int32(filters.rows.count))
    span = _next_block(population.draw, population.done, end)
    runs = filters.run(span, members.positions, members.filters)
    whole, calm, falls = _survey(population, runs, span.stop, end, tuning.move_threshold)
    take_row = _take_twisted if filters.is_twisted else _take_plain
    return choose(falls, lambda: take_row(filters, tuning, calm, span), lambda: whole)


def _take_plain(filters: Filters, tuning: Tuning, population: Population, block: Span) -> Population:
    members, stop = population.members, population.done + 1

    def estimate(now: Population, positions: Array) -> tuple[Run, Array]:
        runs = filters.run(Span(now.draw, START, stop), positions, members.filters)
        return runs, runs.trail[:, -2]

    population = _up_to_date(population, filters.run(block._replace(stop=stop), members.positions, members.filters))
    return cross(filters.key, population, lambda power: estimate, *tuning)


def _take_twisted(filters: Filters, tuning: Tuning, population: Population, block: Span) -> Population:
    members, stop = population.members, population.done + 1
    twist = filters.fit_twist(Span(population.draw + 1, START, stop), _central(population))
    run = lambda draw, positions: filters.run(Span(draw, START, stop, twist), positions, members.filters)

    def log_z_before(draw: Array, positions: Array, power: Array) -> Array:
        span = Span(draw, START, population.twist_rows, population.twist)
        earlier = lambda: filters.run(span, positions, members.filters).trail[:, -1]
        return choose((power < 1) & (span.stop > 0), earlier, lambda: jnp.zeros_like(members.log_z))

    estimate = lambda power: lambda now, at: (run(now.draw, at), log_z_before(now.draw + 1, at, power))
    runs = run(population.draw + 2, members.positions)
    renewed = Members.of(members.positions, runs, members.log_z_before)
    now = population.counting(runs)._replace(members=renewed, draw=population.draw + 3, twist=twist, twist_rows=stop)
    # Weights that were left just above the threshold would call for new filters at once.
    threshold = jnp.sqrt(tuning.move_threshold)
    return cross(filters.key, now, estimate, threshold, tuning.num_moves)


@quick_jit
def _next_block(draw: Array, done: Array, end: Array) -> Span:
    """The ESS falls ever more seldom, so blocks grow."""
    return Span(draw, done, jnp.minimum(done + jnp.clip(done // 4, 1, TRAIL - 1), end))


@quick_jit
def _survey(
    population: Population, runs: Run, stop: Array, end: Array, threshold: ArrayLike
) -> tuple[Population, Population, Array]:
    """The population after the block; that before the row at which the ESS falls; and whether it does."""
    members = Members.of(population.members.positions, runs, population.members.log_z_before)
    is_inside = jnp.isfinite(runs.log_prior)
    from_prior = jnp.where(is_inside, -jnp.log(is_inside.sum().astype(float)), -jnp.inf)
    population = population._replace(
        log_weights=jnp.where(population.done == 0, from_prior, population.log_weights),
        num_outside=jnp.where(population.done == 0, (~is_inside).sum(dtype=jnp.int32), population.num_outside),
    )

    def record(log_z: Array) -> Record:
        log_weights = log_product(population.log_weights, members._replace(log_z=log_z).log_gains)
        return Record.of(members, log_weights, population.log_evidence)

    rows, records = stop - TRAIL + jnp.arange(TRAIL, dtype=jnp.int32), jax.vmap(record, 1)(runs.trail)
    is_low = (records.ess < threshold * is_inside.size) | (records.ess == 0)
    # The last row's answer is to come from twisted filters.
    is_low |= (rows == end - 1) & (population.twist is not None)
    done = jnp.where(is_low & (rows >= population.done), rows, stop).min()
    population = population.recording(rows, records, (rows >= population.done) & (rows < done))._replace(done=done)
    log_z = runs.trail[:, TRAIL - 1 - (stop - done)]
    calm = population._replace(members=members._replace(log_z=log_z, filters=population.members.filters))
    return population.counting(runs)._replace(members=members), calm, done < stop


@quick_jit
def _up_to_date(population: Population, runs: Run) -> Population:
    """With the weights of the row before the last of `runs`."""
    log_weights, members = population.current_log_weights, population.members
    log_sum = jax.nn.logsumexp(log_weights)
    return population.counting(runs)._replace(
        members=Members.of(members.positions, runs, members.log_z),
        log_weights=jnp.where(log_weights > -jnp.inf, log_weights - log_sum, -jnp.inf),
        log_evidence=population.log_evidence + log_sum,
        draw=population.draw + 1,
    )


@quick_jit
def _central(population: Population) -> Array:
    """The position nearest to the mean, which may itself lie between modes or outside the prior."""
    positions, log_weights = population.members.positions, jax.nn.log_softmax(population.current_log_weights)
    shape = Shape.of(positions, log_weights)
    return positions[jnp.where(log_weights > -jnp.inf, shape.squares(positions - shape.mean), jnp.inf).argmin()]
