"""Conditional resampling, for particle Gibbs: the law of a scheme given that slot `slot` has the ancestor `parent`.

Conditioning needs a symmetric scheme, in which every slot alone has the ancestor j with probability w_j. Multinomial
resampling is one. Killing and systematic resampling become so when a uniform cyclic shift of the slots follows them
(Karppinen, Singh and Vihola, 2024). Overwriting one ancestor of these two does not give the conditional law.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Particles
from jaxpf.randomness.noise import uniform
from jaxpf.resampling._systematic import spaced_from
from jaxpf.resampling.cumulative import categorical, take, to_fixed
from jaxpf.resampling.ordering import mean_partition
from jaxpf.resampling.protocol import Draws, Resampler, Selection, follow, identity
from jaxpf.resampling.schemes import SCHEMES
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.internal import worth_a_branch
from jaxpf.runtime.reductions import count, largest, total
from jaxpf.runtime.trees import frozen_pytree, static

ConditionalScheme = Callable[[Draws, Weights, Array, Array], Array]


def conditional_multinomial(draws: Draws, weights: Weights, parent: Array, slot: Array) -> Array:
    """The other slots are independent of this one."""
    return _shifted_to(categorical(1 + weights.surplus, draws.more_bits(weights.size)), slot, parent, slot)


def conditional_killing(draws: Draws, weights: Weights, parent: Array, slot: Array) -> Array:
    """Before the shift, the reference was in the slot of `parent`, which survived, or of a particle that died."""
    slots, log_survival = identity(weights.size), weights.log - largest(weights.log)
    chance_of_death = -jnp.expm1(log_survival)
    # Slot j takes `parent` with probability w·death[j], plus w·Σ survival if it is the parent's own.
    origin = categorical(chance_of_death + (slots == parent) * total(jnp.exp(log_survival)), draws.bits)
    fate, choice = draws.more_bits(2 * weights.size).reshape(2, -1)
    dies = uniform(fate) < chance_of_death
    refilled = lambda: jnp.where(dies, categorical(1 + weights.surplus, choice), slots)
    return _shifted_to(lax.cond(worth_a_branch(count(dies) > 0), refilled, lambda: slots), origin, parent, slot)


def conditional_systematic_partition(draws: Draws, weights: Weights, parent: Array, slot: Array) -> Array:
    """Lay the N·w round a circle, light ones first. `slot` falls uniformly on the parent's arc, the rest 1 apart."""
    order, position = mean_partition(weights.surplus)
    order = _rotated(order, position[parent])
    surplus = take(weights.surplus, order)
    origin, offset = to_fixed(draws.u * (1 + surplus[0]))
    return _shifted_to(take(order, spaced_from(~offset, surplus)), origin, parent, slot)


CONDITIONAL_SCHEMES: dict[str, ConditionalScheme] = {
    "multinomial": conditional_multinomial,
    "killing": conditional_killing,
    "systematic_partition": conditional_systematic_partition,
}


def conditional_name(choice: object) -> str:
    """The name of a scheme, given by name or as our function, which must have a conditional form."""
    for name in CONDITIONAL_SCHEMES:
        if choice is SCHEMES[name] or (isinstance(choice, str) and choice == name):
            return name
    given = getattr(choice, "__name__", choice)
    raise ValueError(f"The resampler {given!r} has no conditional form. Choose from {', '.join(CONDITIONAL_SCHEMES)}.")


@frozen_pytree
class Conditional(Resampler):
    """One step's resampling, in which the reference path goes from the slot `parent` to the slot `slot`."""

    parent: Array
    slot: Array
    scheme: ConditionalScheme = static()

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        ancestors = self.scheme(draws, lax.stop_gradient(weights), self.parent, self.slot)
        return follow(lambda: jnp.where(due, ancestors, identity(weights.size)), weights, particles, due)


def _shifted_to(ancestors: Array, origin: Array, parent: Array, slot: Array) -> Array:
    """The cyclic shift that takes entry `origin`, which is set to `parent`, to `slot`."""
    return jnp.where(identity(ancestors.size) == slot, parent, _rotated(ancestors, origin - slot))


def _rotated(values: Array, first: Array) -> Array:
    return take(values, (identity(values.size) + first.astype(jnp.int32)) % values.size)
