"""The three gradient estimators. Each says how derivatives enter the log weights; the values are the same for all.

Each reweights the particles that were drawn at θ₀ so that Ẑ(θ) is unbiased for Z(θ) near θ₀. Derivatives of Ẑ, of any
order, are then unbiased for those of Z.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.gradients.refusals import watch_for_jumps
from jaxpf.engine.population import evaluate, move
from jaxpf.model import FeynmanKac, require, row
from jaxpf.runtime.tangents import borrow, with_derivative

ESTIMATORS = ("pathwise", "score", "marginal")


def check_estimator(name: str, model: FeynmanKac) -> None:
    if name not in ESTIMATORS:
        raise ValueError(f"Unknown gradient {name!r}. Choose from {', '.join(ESTIMATORS)}.")
    if name != "pathwise":
        require(model, f'gradient="{name}"', "log_initial", "log_transition")


def hold_states(name: str, particles: Any) -> Any:
    """Pathwise derivatives flow through the states. The others hold the states fixed and use their densities."""
    return particles if name == "pathwise" else lax.stop_gradient(particles)


def first_log_potentials(name: str, model: FeynmanKac, particles: Any, u: Any) -> Array:
    """log G at step 0, for particles that have been through `hold_states`."""
    log_g = evaluate(model, "log_potential", particles, particles, u=u)
    alive = log_g != -jnp.inf
    states = borrow(alive, particles)
    surrogate = evaluate(model, "log_potential", states, states, u=u)
    if name == "pathwise":
        watch_for_jumps("initial", model.initial, jax.random.key(0), u)
    else:
        surrogate += evaluate(model, "log_initial", states, u=u)
    watch_for_jumps("log_potential", model.log_potential, row(particles, 0), row(particles, 0), u)
    return with_derivative(log_g, surrogate, alive)


def propagate(
    name: str, model: FeynmanKac, noise: Array, parents: Any, log_weights: Array, u: Any
) -> tuple[Any, Array]:
    """Moves the parents, which carry `log_weights`. Returns the new particles and their log G."""
    held_model, held_parents, held_u = lax.stop_gradient((model, parents, u))
    particles = lax.stop_gradient(move(held_model, noise, held_parents, held_u))
    log_g = evaluate(held_model, "log_potential", held_parents, particles, u=held_u)
    alive = log_weights + log_g != -jnp.inf

    # The rest changes no value.
    if name == "pathwise":
        noise, before = borrow(alive, (noise, parents))
        after = move(model, noise, before, u)
        particles = with_derivative(particles, after, alive)
        surrogate = evaluate(model, "log_potential", before, after, u=u)
        watch_for_jumps("transition", model.transition, noise[0], row(before, 0), u)
    else:
        before, after = borrow(alive, (parents, particles))
        surrogate = evaluate(model, "log_potential", before, after, u=u)
        surrogate += evaluate(model, "log_transition", before, after, u=u)
    watch_for_jumps("log_potential", model.log_potential, row(before, 0), row(after, 0), u)
    return particles, with_derivative(log_g, surrogate, alive)


def marginalise(model: FeynmanKac, previous: Any, carried: Array, particles: Any, log_weights: Array, u: Any) -> Array:
    """`log_weights`, each with its derivative averaged over every `previous` particle that could have been its parent.

    This is the O(N²) recursion of Poyiadjis, Doucet and Singh (2011).
    """
    log_transition: Any = model.log_transition
    alive = log_weights != -jnp.inf

    def log_kernel(parent: Any, children: Any) -> Array:
        # What depends on the parent alone, such as a drift, is computed once for all its children.
        return jax.vmap(lambda x: log_transition(parent, x, u) + model.log_potential(parent, x, u))(children)

    @jax.checkpoint
    def log_mixture(carried: Array) -> Array:
        # Axes are (parent, child).
        impossible = jax.vmap(log_kernel, (0, None))(previous, particles) == -jnp.inf
        possible = ~impossible & (carried != -jnp.inf)[:, None] & alive
        parents, usable = borrow(possible.any(axis=1), (previous, possible))
        terms = jax.vmap(lambda parent, usable: log_kernel(parent, borrow(usable, particles)))(parents, usable)
        terms = jnp.where(possible, carried[:, None] + terms, jnp.where(possible.any(axis=0), -jnp.inf, 0))
        return jax.nn.logsumexp(terms, axis=0)

    return with_derivative(log_weights, log_mixture(carried), alive)
