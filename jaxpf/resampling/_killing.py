"""Killing resampling, from section 4 of the paper.

Particle i survives with probability g_i / max g, where g are the weights. Otherwise an independent draw from the
weights replaces it. With nearly equal weights almost all survive, so only the few that may die are visited.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.randomness.noise import Purpose, index_below, uniform
from jaxpf.resampling.cumulative import categorical
from jaxpf.resampling.protocol import Draws, Scheme, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.reductions import largest

# Up to this many expected candidates for death, visiting them one by one beats drawing for every slot.
FEW_CANDIDATES = 4


def killing_ancestors(draws: Draws, weights: Weights) -> Array:
    """An accelerator would wait at each turn of the thinning, so its draws are not a CPU's."""
    hazard = _largest_hazard(weights)
    few = hazard < min(1, FEW_CANDIDATES / weights.size)
    every_slot, thinned = lambda: _slot_by_slot(draws, weights), lambda: _by_thinning(draws, weights, hazard, few)
    return lax.platform_dependent(cpu=lambda: lax.cond(few, thinned, every_slot), default=every_slot)


def any_candidate(draws: Draws, weights: Weights) -> Array:
    """Whether any particle may be killed: false only if `_by_thinning` applies and finds no candidate."""
    expected = _largest_hazard(weights) * weights.size
    return lax.platform_dependent(cpu=lambda: (draws.u < expected) | (expected >= 1), default=lambda: jnp.bool(True))


def _slot_by_slot(draws: Draws, weights: Weights) -> Array:
    """The definition, with two uniforms for every particle."""
    fate, choice = draws.more_bits(2 * weights.size).reshape(2, -1)
    dies = uniform(fate) <= -jnp.expm1(weights.log - largest(weights.log))
    return jnp.where(dies, categorical(1 + weights.surplus, choice), identity(weights.size))


def _by_thinning(draws: Draws, weights: Weights, hazard: Array, applies: Array) -> Array:
    """The same law by thinning, at a cost in proportion to the number of deaths.

    Each particle is a candidate with the largest chance of death, so the gaps between candidates are geometric. One
    dies with the ratio of its own chance to that. Its replacement is drawn by rejection, one proposal in each turn.
    """
    size, top = weights.size, largest(weights.log)
    chance_of_death = lambda slot: -jnp.expm1(weights.log[slot] - top)
    gap = lambda u: jnp.minimum(-jnp.log1p(-u) / hazard, size).astype(jnp.int32)

    def turn(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        turns, slot, dead, ancestors = state
        fate, choice, accept, wait = draws.stream.block(Purpose.EVENTS, turns)
        dead |= uniform(fate) * -jnp.expm1(-hazard) < chance_of_death(slot)
        proposal = index_below(choice, size)
        again = dead & (uniform(accept) < chance_of_death(proposal))
        ancestors = lax.dynamic_update_index_in_dim(ancestors, jnp.where(dead, proposal, slot), slot, 0)
        return turns + 1, jnp.where(again, slot, slot + 1 + gap(uniform(wait))), again, ancestors

    # Under vmap both branches may run, so the loop must end at once where it does not apply.
    first = jnp.where(applies, gap(draws.u), size)
    start = jnp.int32(0), first, jnp.zeros((), bool), identity(size)
    return lax.while_loop(lambda state: state[1] < size, turn, start)[-1]


def _largest_hazard(weights: Weights) -> Array:
    """log(max g / min g)."""
    return largest(weights.log) + largest(-weights.log)


KILLING = Scheme(killing_ancestors, any_candidate)
