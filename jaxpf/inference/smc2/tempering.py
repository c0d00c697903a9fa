"""From the weights at one row to those at a later one, in as many stages as keep the ESS from collapsing.

The stages' targets are p(θ) · Ẑ(before)^(1 − power) · Ẑ^power, with the filter's random numbers as part of the state.
Only the two ends are posteriors, but PMMH is exact for each, and their normalising constants multiply to the evidence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.inference.eager import choose, quick_jit, repeat
from jaxpf.inference.smc2.moves import Estimate, Sweeps, rejuvenate
from jaxpf.inference.smc2.state import Population, Record, ess_of
from jaxpf.resampling.weights import log_product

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
