"""Systematic resampling: slot i takes the ancestor F⁻¹((i + U) / N), with one uniform. Here u = 1 − U."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.randomness.noise import uniform
from jaxpf.resampling.cumulative import repeat_indices, running_total, running_totals, take, to_fixed
from jaxpf.resampling.protocol import Draws, Scheme, identity
from jaxpf.resampling.sparse import replace_one_by_one
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.reductions import count, last_index

# With this many particles, and fewer than one event for each SPARSE_SHARE of them, a CPU finds the events one by one.
SPARSE_FROM = 2048
SPARSE_SHARE = 100


def systematic_ancestors(draws: Draws, weights: Weights) -> Array:
    slots = identity(weights.size)
    lead = running_total(weights.surplus, draws.bits).whole
    return lax.cond(count(lead != 0) > 0, lambda: repeat_indices(slots + 1 + lead), lambda: slots)


def near_an_edge(draws: Draws, weights: Weights) -> Array:
    """The running surplus stays within ±p, so it cannot carry a u in [p, 1 − p) past an integer."""
    return jnp.minimum(draws.u, 1 - draws.u) <= weights.deficit


def partitioned_ancestors(draws: Draws, weights: Weights) -> Array:
    """With the light particles first, they only die and the heavy ones only multiply, so nothing need be sorted.

    A death falls where the running deficit passes u, u + 1, …, and a birth where the running surplus passes p − u,
    modulo one. Survivors keep their slots.
    """
    levels = draws.bits, to_fixed(weights.deficit).fraction - draws.bits

    def all_at_once() -> Array:
        deaths, births = _deaths_and_births(weights, *levels)
        return lax.cond(deaths[-1] > 1, _refill, _one_event, deaths, births)

    def one_by_one_if_few() -> Array:
        # Blocks are summed in floating point, so only the exact form is sure to remove a zero weight.
        few = (weights.deficit < weights.size / SPARSE_SHARE) & (count(weights.surplus == -1) == 0)
        return lax.cond(few, lambda: replace_one_by_one(*_sides(weights), ~levels[0], ~levels[1]), all_at_once)

    if weights.size < SPARSE_FROM:
        return all_at_once()
    return lax.platform_dependent(cpu=one_by_one_if_few, default=all_at_once)


def below_deficit(draws: Draws, weights: Weights) -> Array:
    """Where p < 1, a scheme of least resampling rate has an event with probability p."""
    return draws.u < weights.deficit


def independent_event(draws: Draws, weights: Weights) -> Array:
    """For u < p ≤ 1: one death in proportion to deficit and, independently, one birth in proportion to surplus."""
    birth_level = to_fixed(uniform(draws.more_bits(1)[0]) * jnp.minimum(weights.deficit, 1)).fraction
    return _one_event(*_deaths_and_births(weights, draws.bits, birth_level))


def symmetrised_ancestors(draws: Draws, weights: Weights) -> Array:
    # Weights with p exactly 1 may round to just above it. A zero weight must then still be the one to die.
    margin = 8 * jnp.finfo(weights.surplus.dtype).eps
    applies = (weights.deficit <= 1 + margin) & (count(weights.surplus == -1) == 0)
    return lax.cond(applies, independent_event, partitioned_ancestors, draws, weights)


def _deaths_and_births(weights: Weights, death_level: Array, birth_level: Array) -> tuple[Array, Array]:
    """How often the running deficit, and the running surplus, have passed their level modulo one."""
    deficits, surpluses = _sides(weights)
    deaths, births = (passed.whole for passed in running_totals([deficits, surpluses], [~death_level, ~birth_level]))
    # Rounding can leave a death with no birth. The last heavy particle stands ready to give one more.
    return deaths, jnp.where(identity(weights.size) >= last_index(surpluses > 0), weights.size, births)


def _sides(weights: Weights) -> tuple[Array, Array]:
    """(1 − N·w)₊ and (N·w − 1)₊."""
    surplus = weights.surplus
    return jnp.where(surplus < 0, -surplus, 0), jnp.where(surplus > 0, surplus, 0)


def _one_event(deaths: Array, births: Array) -> Array:
    slots = identity(deaths.size)
    return jnp.where(slots == count(deaths == 0), count(births == 0), slots)


def _refill(deaths: Array, births: Array) -> Array:
    """The k-th birth fills the slot of the k-th death."""
    earlier_deaths = lax.pad(deaths, jnp.zeros((), deaths.dtype), [(1, -1, 0)])
    return jnp.where(deaths > earlier_deaths, take(repeat_indices(births), earlier_deaths), identity(deaths.size))


SYSTEMATIC = Scheme(systematic_ancestors, near_an_edge)
SYSTEMATIC_PARTITION = Scheme(partitioned_ancestors, below_deficit)
SYMMETRISED_SYSTEMATIC = Scheme(symmetrised_ancestors, below_deficit)
