"""The Srinivasan sampling process, SSP (Gerber, Chopin and Whiteley, 2019): the paper's Algorithm 2, in section 4.2.

Each particle gets ⌊N·w⌋ offspring or one more. The algorithm goes through the particles with one of them, the carrier,
holding the fractional mass that is left over so far. It is paired with each particle in turn, in a "contest": one of
the two is rounded up or down for good, at odds that keep both means, and the other is the next carrier. The carried
mass is not random, so the contests are independent, and all are drawn at once with no loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.randomness.noise import uniform
from jaxpf.resampling._systematic import below_deficit, independent_event
from jaxpf.resampling.cumulative import repeat_indices, running_max, running_total, take, to_fixed
from jaxpf.resampling.ordering import mean_partition
from jaxpf.resampling.protocol import Draws, Scheme, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.internal import either
from jaxpf.runtime.reductions import count


class Contests(NamedTuple):
    """The pairing of each particle with the carrier, which it replaces at odds of `newcomer` to `carrier`."""

    newcomer: Array
    carrier: Array
    overflows: Array
    """Whether the two fractions sum to 1 or more. The one that is not the next carrier then gains an offspring."""
    surplus_before: Array
    surplus_after: Array
    """The whole part of the cumulative surplus, without this particle and with it."""


def ssp_ancestors(draws: Draws, weights: Weights) -> Array:
    contests = _contests(weights.surplus)
    takes_over = _steer_by_u(draws, weights.surplus, contests, _play(draws, contests))
    return repeat_indices(_offspring(weights.surplus, contests, takes_over))


def partitioned_ancestors(draws: Draws, weights: Weights) -> Array:
    def general() -> Array:
        order, position = mean_partition(weights.surplus)
        surplus = take(weights.surplus, order)
        contests = _contests(surplus)
        return repeat_indices(take(_offspring(surplus, contests, _play(draws, contests)), position))

    # For p < 1 one light particle carries 1 − p into the heavy ones: the law of symmetrised systematic resampling.
    return either(weights.deficit < 1, lambda: independent_event(draws, weights), general)


def _contests(surplus: Array) -> Contests:
    own, running = to_fixed(surplus), running_total(surplus)
    carried, overflows = running.fraction - own.fraction, running.fraction < own.fraction
    # Masses c and f give odds f : c, or (1 − f) : (1 − c) if they overflow.
    odds = lambda mass: jnp.where(overflows, -mass, mass).astype(surplus.dtype)
    before = running.whole - own.whole - overflows
    return Contests(odds(own.fraction), odds(carried), overflows, before, running.whole)


def _play(draws: Draws, contests: Contests) -> Array:
    """Whether each particle becomes the carrier."""
    # Rounding decides whether the last contest overflows. Either way, a small u must favour the newcomer.
    bits = draws.more_bits(contests.overflows.size)
    u = uniform(jnp.where(contests.overflows, ~bits, bits))
    return u * contests.carrier < (1 - u) * contests.newcomer


def _steer_by_u(draws: Draws, surplus: Array, contests: Contests, takes_over: Array) -> Array:
    """The same law of outcomes, arranged so that u ≥ p gives the identity and the filter can skip all of this.

    For p < 1, a number of offspring differs from one only if a contest between a light and a heavy particle has its
    less usual outcome, an upset. Upsets have probability at most p in all. So the single uniform u places the first
    by inversion, and later contests keep their independent outcomes.
    """
    light_carrier = contests.surplus_before < 0
    opposed = light_carrier != (surplus < 0)
    expected = light_carrier != (contests.surplus_after < 0)
    upset, usual = (jnp.where(side, contests.carrier, contests.newcomer) for side in (expected, ~expected))
    hazard = jnp.where(opposed & (upset > 0), jnp.log1p(upset / usual), 0)
    first = count(running_total(jnp.minimum(hazard / -jnp.log1p(-draws.u), 1)).whole == 0)
    slots = identity(surplus.size)
    # A particle with no fraction to carry, such as one of zero weight, never takes over.
    return jnp.where(opposed & (slots <= first), expected != (slots == first), takes_over) & (contests.newcomer > 0)


def _offspring(surplus: Array, contests: Contests, takes_over: Array) -> Array:
    """The whole part of N·w, and one more for each particle that is rounded up."""
    size = surplus.size
    # A carrier is rounded up if the contest that replaces it overflows; the last, if rounding left the sum short.
    # Such a contest is coded as twice its distance from the end, plus its overflow, so the nearest is the largest.
    last_ending = (contests.surplus_after[-1] < 0).astype(jnp.int32)
    endings = jnp.where(takes_over, 2 * (size - identity(size)) + contests.overflows, last_ending)
    next_ending = lax.pad(running_max(endings, reverse=True), last_ending, [(-1, 1, 0)])
    rounded_up = jnp.where(takes_over, next_ending % 2 == 1, contests.overflows)
    return (1 + to_fixed(surplus).whole + rounded_up).astype(jnp.int32)


SSP = Scheme(ssp_ancestors, below_deficit, rounds=True)
SSP_PARTITION = Scheme(partitioned_ancestors, below_deficit, rounds=True)
