"""One advance of SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): rows until the ESS falls, and then the moves.

The filters take a block of rows at a time, and are run again to the row at which it fell, on the same random numbers.

A twist may see only the rows so far, so it cannot serve a filter that goes on. With a twist, plain filters go on from
the last twisted ones, and give the records of the rows between. When the ESS falls they are discarded: new twisted
filters take all the rows so far, and the weights gain the ratio of the new twisted Ẑ to the old, as in the paper's
exchange step. The plain filters' noise therefore never builds up.

A row that says too much at once is tempered, in as many stages as keep the ESS from collapsing.
The stages' targets are p(θ) · Ẑ(before)^(1 − power) · Ẑ^power, with the filter's random numbers as part of the state.
Only the two ends are posteriors, but PMMH is exact for each, and their normalising constants multiply to the evidence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.inference.eager import choose, quick_jit, repeat
from jaxpf.inference.smc2.filters import TRAIL, Filters, Run, Span
from jaxpf.inference.smc2.moves import Estimate, Shape, Sweeps, rejuvenate
from jaxpf.inference.smc2.state import Members, Population, Record, ess_of
from jaxpf.resampling.weights import log_product

START = np.int32(0)


class Tuning(NamedTuple):
    move_threshold: ArrayLike
    num_moves: int | None


def advance(filters: Filters, tuning: Tuning, population: Population, until: int) -> Population:
    """It takes no row from `until` on. Where the blocks end changes no draw."""
    members, end = population.members, jnp.asarray(np.int32(filters.rows.count))
    span = _next_block(population.draw, population.done, jnp.asarray(np.int32(until)))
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


# A stage keeps this share of the ESS, or the share at which the particles are moved if that is less.
KEPT_SHARE = 0.5
MAX_STAGES = 100
# The search for a stage's step covers this many powers of e.
LOG_RANGE, HALVINGS = 80, 16


class Bridge(NamedTuple):
    population: Population
    power: Array
    stages: Array
    least_ess: Array
    num_moves: Array
    accepted: Array
    is_due: Array
    """Whether the particles are to be moved."""
    goes_on: Array


def cross(
    key: Array,
    population: Population,
    estimate: Callable[[Array], Estimate],
    threshold: ArrayLike,
    num_moves: int | None,
) -> Population:
    """Takes in the members' gains, which end with row `done`, and records that row.

    `estimate(power)` gives the `Estimate` for a stage. The last stage moves the particles if ESS < threshold · M.
    """

    def stage(bridge: Bridge) -> Bridge:
        bridge = _reweight(bridge, threshold)
        move = lambda: _moved(
            bridge, rejuvenate(key, bridge.population, bridge.power, estimate(bridge.power), num_moves)
        )
        return choose(bridge.is_due, move, lambda: bridge)

    zero, none, yes = jnp.zeros((), float), jnp.zeros((), jnp.int32), jnp.ones((), bool)
    return _arrive(repeat(lambda x: x.goes_on, stage, Bridge(population, zero, none, zero, none, zero, yes, yes)))


@quick_jit
def _reweight(bridge: Bridge, threshold: ArrayLike) -> Bridge:
    population, left = bridge.population, 1 - bridge.power
    gains = jnp.where(population.log_weights > -jnp.inf, population.members.log_gains, -jnp.inf)
    top = jnp.where(gains.max() > -jnp.inf, gains.max(), 0)
    after = lambda step: log_product(population.log_weights, step * (gains - top))
    # However short the step, the filters that died are lost.
    wanted = jnp.minimum(threshold, KEPT_SHARE) * ess_of(jnp.where(gains > -jnp.inf, population.log_weights, -jnp.inf))

    def halve(_: Array, bounds: Array) -> Array:
        middle = bounds.mean()
        return bounds.at[(ess_of(after(left * jnp.exp(middle))) < wanted).astype(int)].set(middle)

    is_last = (ess_of(after(left)) >= wanted) | (bridge.stages + 1 >= MAX_STAGES)
    step = left * jnp.exp(jnp.where(is_last, 0, lax.fori_loop(0, HALVINGS, halve, jnp.array([-LOG_RANGE, 0.0]))[0]))
    log_weights, power = after(step), jnp.where(is_last, 1, bridge.power + step)
    ess, log_sum = ess_of(log_weights), jax.nn.logsumexp(log_weights)
    population = population._replace(
        log_weights=log_weights - log_sum,
        log_evidence=population.log_evidence + (step * top + log_sum),
        failed_at=jnp.where(ess > 0, -1, population.done),
    )
    return bridge._replace(
        population=population,
        power=power,
        stages=bridge.stages + 1,
        least_ess=jnp.where(bridge.stages == 0, ess, jnp.minimum(bridge.least_ess, ess)),
        is_due=(ess > 0) & ((power < 1) | (ess < threshold * log_weights.size)),
        goes_on=(ess > 0) & (power < 1),
    )


def _moved(bridge: Bridge, sweeps: Sweeps) -> Bridge:
    counts = {"num_moves": bridge.num_moves + sweeps.num_moves, "accepted": bridge.accepted + sweeps.accepted}
    return bridge._replace(population=sweeps.population, **counts)


@quick_jit
def _arrive(bridge: Bridge) -> Population:
    population = bridge.population
    members = population.members._replace(log_z_before=population.members.log_z)
    record = Record.of(members, population.log_weights, population.log_evidence)._replace(
        log_evidence=population.log_evidence,
        ess=bridge.least_ess,
        acceptance_rate=bridge.accepted / bridge.num_moves,
        num_moves=bridge.num_moves,
    )
    population = population.recording(population.done, record)
    return population._replace(members=members, done=population.done + 1, draw=population.draw + 1)
