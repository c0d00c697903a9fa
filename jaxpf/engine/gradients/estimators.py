"""The three gradient estimators, as surrogates: functions whose derivatives a step's particles and log weights take.

Each reweights the particles that were drawn at θ₀ so that Ẑ(θ) is unbiased for Z(θ) near θ₀. Derivatives of Ẑ, of any
order, are then unbiased for those of Z. The values of a surrogate are never used.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.engine.gradients.refusals import watch_for_jumps
from jaxpf.engine.population import evaluate, log_potentials, move
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import Parents
from jaxpf.engine.tracing import TracedModel
from jaxpf.model import row
from jaxpf.randomness.noise import KEY_KIND
from jaxpf.runtime.tangents import borrow, only_living

Weighted = tuple[Any, Array]
"""Particles, and their log weights."""


def first_surrogate(settings: Settings, model: TracedModel, particles: Any, log_weights: Array, u: Any) -> Array:
    """The log weights of step 0."""
    alive = log_weights != -jnp.inf
    particles = borrow(alive, particles)
    if settings.uses_densities:
        log_density = evaluate(model, "log_initial", particles, u=u)
    else:
        log_density = jnp.zeros_like(log_weights)
        watch_for_jumps("initial", model.initial.draw, jax.random.key(0, impl=KEY_KIND), u)
    return only_living(alive, _log_potentials(model, None, particles, particles, u) + log_density)


def next_surrogate(
    settings: Settings, model: TracedModel, old: Weighted, parents: Parents, noise: Any, new: Weighted, u: Any
) -> Weighted:
    """The particles and log weights of a step that led from `old`, through `parents`, to `new`."""
    particles, alive = new[0], new[1] != -jnp.inf
    if settings.gradient == "marginal":
        return particles, _marginal(model, old[0], old[1] - parents.log_factor, particles, alive, u)
    if settings.gradient == "score":
        log_increments = _score(model, parents.particles, particles, alive, u)
    else:
        particles, log_increments = _pathwise(model, noise, parents.particles, alive, u)
    # The choice of ancestors depends on the parameters too (Ścibior and Wood, 2021).
    return particles, parents.log_weights + settings.discount * parents.log_offspring + log_increments


def _pathwise(model: TracedModel, noise: Any, parents: Any, alive: Array, u: Any) -> Weighted:
    """The noise is fixed, and derivatives flow through the move."""
    noise, parents = borrow(alive, (noise, parents))
    particles = move(model, noise, parents, u)
    watch_for_jumps("transition", model.transition, *row((noise, parents), 0), u)
    return only_living(alive, (particles, _log_potentials(model, noise, parents, particles, u)))


def _score(model: TracedModel, parents: Any, particles: Any, alive: Array, u: Any) -> Array:
    """The states are fixed, and derivatives come from the density of the move: Fisher's identity."""
    parents, particles = borrow(alive, (parents, particles))
    log_g = _log_potentials(model, None, parents, particles, u)
    return only_living(alive, log_g + evaluate(model, "log_transition", parents, particles, u=u))


def _marginal(model: TracedModel, previous: Any, carried: Array, particles: Any, alive: Array, u: Any) -> Array:
    """The score, averaged over every `previous` particle that could have been the parent.

    This is the O(N²) recursion of Poyiadjis, Doucet and Singh (2011).
    """
    watch_for_jumps("log_potential", model.log_potential, None, *row((previous, particles), 0), u)

    def log_kernel(parent: Any, children: Any) -> Array:
        # What depends on the parent alone, such as a drift, is computed once for all its children.
        one = lambda x: model.log_transition(parent, x, u) + model.log_potential(None, parent, x, u)
        return jax.vmap(one)(children)

    @jax.checkpoint
    def log_mixture(carried: Array) -> Array:
        # Axes are (parent, child).
        impossible = jax.vmap(log_kernel, (0, None))(previous, particles) == -jnp.inf
        possible = ~impossible & (carried != -jnp.inf)[:, None] & alive
        parents, usable = borrow(possible.any(axis=1), (previous, possible))
        terms = jax.vmap(lambda parent, usable: log_kernel(parent, borrow(usable, particles)))(parents, usable)
        terms = jnp.where(possible, carried[:, None] + terms, jnp.where(possible.any(axis=0), -jnp.inf, 0))
        return jax.nn.logsumexp(terms, axis=0)

    return only_living(alive, log_mixture(carried))


def _log_potentials(model: TracedModel, noise: Any, parents: Any, particles: Any, u: Any) -> Array:
    watch_for_jumps("log_potential", model.log_potential, *row((noise, parents, particles), 0), u)
    return log_potentials(model, noise, parents, particles, u)
