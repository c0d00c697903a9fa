"""The three gradient estimators, as surrogates: functions whose derivatives a step's particles and log weights take.

Each reweights the particles that were drawn at θ₀ so that Ẑ(θ) is unbiased for Z(θ) near θ₀. Derivatives of Ẑ, of any
order, are then unbiased for those of Z. The values of a surrogate are never used.

- "pathwise" holds the noise fixed, and differentiates the states that it leads to.
- "score" holds the states fixed, and differentiates the log densities along each particle's ancestry.
- "marginal" averages that score over all the parents that a particle could have had, at a cost of N² for each step.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine.gradients.refusals import watch_for_jumps, watch_for_omissions, watch_states
from jaxpf.engine.learned import Activations
from jaxpf.engine.population import Seeds, evaluate, grow, log_potentials, move
from jaxpf.engine.settings import Settings
from jaxpf.engine.state import Parents
from jaxpf.engine.tracing import TracedModel
from jaxpf.model import Replayed, row, takes_no_time
from jaxpf.protocols import Function, Noise, Particle, Particles, PyTree, Row
from jaxpf.randomness.noise import KEY_KIND
from jaxpf.resampling.weights import log_product
from jaxpf.runtime.internal import Dependence, computed_once, recomputed, result_of
from jaxpf.runtime.tangents import borrow, only_living

Weighted = tuple[Particles, Array]
"""Particles, and their log weights."""


def start_surrogate(model: TracedModel, particles: Particles, u: Row) -> Particles:
    """The particles of step 0, for the estimators that use densities."""
    key, x = jax.random.key(0, impl=KEY_KIND), row(particles, 0)
    fixed = _without_noise(lambda key: model.initial(key, u), key)
    log_initial, unseen = _densities(model).log_initial, [*fixed, *_replayed_leaves(model, x)]
    watch_for_omissions("initial", model.initial, log_initial, unseen, key, (), x, u)
    return _replayed(model.log_initial, _replacing(fixed, particles), u=u)


def first_surrogate(settings: Settings, model: TracedModel, particles: Particles, log_weights: Array, u: Row) -> Array:
    """The log weights of step 0."""
    alive = log_weights != -jnp.inf
    particles = borrow(alive, particles)
    if settings.uses_densities:
        log_density = evaluate(_densities(model), "log_initial", particles, u=u)
    else:
        log_density = jnp.zeros_like(log_weights)
        watch_states("initial", model, model.initial.draw, row(particles, 0), u, jax.random.key(0, impl=KEY_KIND), u)
    return only_living(alive, _log_potentials(model, None, particles, particles, u) + log_density)


def weighed_surrogate(model: TracedModel, seeds: Seeds, alive: Array, u: Row) -> Weighted:
    """The particles and log weights of step 0, along the path, in a model that draws and weighs in one function."""
    assert model.weighed is not None
    particles, log_weights = grow(model.first_draw, borrow(alive, seeds), u)
    _watch_weighed("initial", model, model.weighed.first, row(particles, 0), seeds.keys[0], u)
    return only_living(alive, (particles, log_weights))


def _watch_weighed(field: str, model: TracedModel, weighed: Function, x: Particle, *arguments: PyTree) -> None:
    watch_states(field, model, Partial(_state_drawn, weighed), x, arguments[-1], *arguments)
    watch_for_jumps("log_potential", model.log_potential, None, x, x, arguments[-1])
    if model.weighed is not None and model.weighed.has_own_ratio:
        watch_for_jumps("log_potential", Partial(_log_weight, weighed), *arguments)


def _state_drawn(weighed: Function, *arguments: PyTree) -> Particle:
    return weighed(*arguments)[0]


def _log_weight(weighed: Function, *arguments: PyTree) -> Array:
    return weighed(*arguments)[1]


def next_surrogate(
    settings: Settings,
    model: TracedModel,
    old: Weighted,
    parents: Parents,
    noise: Noise,
    particles: Particles,
    alive: Array,
    u: Row,
    activations: Activations | None,
) -> Weighted:
    """The particles and log weights of a step that led from `old`, through `parents`, to `particles`."""
    if settings.uses_densities:
        particles = _held_states(model, noise, parents.particles, particles, alive, u)
    if settings.gradient == "marginal":
        allowed = alive & _could_be_parent(model, noise, old[0], parents.ancestors, u)
        return particles, only_living(
            alive, _marginal(model, old[0], old[1] - parents.log_factor, particles, allowed, u)
        )
    if settings.gradient == "score":
        log_increments = _score(model, parents.particles, particles, alive, u)
    else:
        particles, log_increments = _pathwise(model, noise, parents.particles, activations, alive, u)
    # The choice of ancestors depends on the parameters too (Ścibior and Wood, 2021).
    return particles, parents.log_weights + settings.discount * parents.log_offspring + log_increments


def _pathwise(
    model: TracedModel, noise: Noise, parents: Particles, kept: Activations | None, alive: Array, u: Row
) -> Weighted:
    """The noise is fixed, and derivatives flow through the move."""
    noise, parents = borrow(alive, (noise, parents))
    if model.weighed is not None:
        _watch_weighed("transition", model, model.weighed.later, *row((parents, noise, parents), 0), u)
        return only_living(alive, model.weighed.move_again(noise, parents, kept, u))
    particles = move(model, noise, parents, u)
    own = model.as_written
    watch_states("transition", own, own.transition, row(parents, 0), u, *row((noise, parents), 0), u)
    return only_living(alive, (particles, _log_potentials(model, noise, parents, particles, u)))


def _held_states(
    model: TracedModel, noise: Noise, parents: Particles, particles: Particles, alive: Array, u: Row
) -> Particles:
    """The states, as constants. But what no noise moved has no density, so there derivatives flow as along a path."""
    noise, parents = borrow(alive, (noise, parents))
    fixed = _without_noise(lambda noise: move(model, noise, parents, u), noise)
    first_noise, x_prev, x = row((noise, parents, particles), 0)
    log_transition, unseen = _densities(model).log_transition, [*fixed, *_replayed_leaves(model, x)]
    watch_for_omissions("transition", model.transition, log_transition, unseen, first_noise, (x_prev,), x, u)
    if (stays := takes_no_time(u)) is not False:
        particles = jax.tree.map(lambda x, x_prev: jnp.where(stays, x_prev, x), particles, parents)
    particles = _replacing(fixed, particles)
    if _is_collapsed(model.log_transition):
        particles = _replayed(model.log_transition, parents, borrow(alive, particles), u=u)
    return only_living(alive, particles)


def _is_collapsed(log_density: Function) -> bool:
    return isinstance(result_of(log_density), Replayed)


def _replayed(log_density: Function, *states: Particles, u: Row) -> Particles:
    """The last of `states`. A collapsed model's Kalman moments follow the parameters, and the rest is held."""
    return (
        jax.vmap(lambda *states: log_density(*states, u).state)(*states) if _is_collapsed(log_density) else states[-1]
    )


def _replayed_leaves(model: TracedModel, x: Particle) -> range:
    size = len(jax.tree.leaves(x))
    return range(len(jax.tree.leaves(x.sampled)) if _is_collapsed(model.log_transition) else size, size)


def _densities(model: TracedModel) -> TracedModel:
    """`model`, with densities that return only a number."""
    if not _is_collapsed(model.log_transition):
        return model
    bare = lambda fn: fn and Partial(_log_density, fn)
    return dataclasses.replace(model, log_initial=bare(model.log_initial), log_transition=bare(model.log_transition))


def _log_density(fn: Callable[..., Replayed], *arguments: PyTree) -> Array:
    return fn(*arguments).log_density


def _replacing(fixed: dict[int, Array], particles: Particles) -> Particles:
    leaves, structure = jax.tree.flatten(particles)
    real = {i: x for i, x in fixed.items() if jnp.issubdtype(x.dtype, jnp.inexact)}
    return jax.tree.unflatten(structure, [jnp.broadcast_to(real.get(i, x), x.shape) for i, x in enumerate(leaves)])


def _without_noise(draw: Callable[[Noise], PyTree], noise: Noise) -> dict[int, Array]:
    """The numeric leaves of `draw(noise)` that do not depend on the noise, by number. The rest are never computed."""
    graph = Dependence(draw, noise)
    is_fixed = lambda i: not jnp.issubdtype(graph.outputs[i].dtype, jax.dtypes.prng_key) and not graph.inputs_of([i])
    return graph.evaluate(list(filter(is_fixed, range(len(graph.outputs)))))


def _score(model: TracedModel, parents: Particles, particles: Particles, alive: Array, u: Row) -> Array:
    """The states are fixed, and derivatives come from the density of the move: Fisher's identity."""
    parents, particles = borrow(alive, (parents, particles))
    log_g = _log_potentials(model, None, parents, particles, u)
    return only_living(alive, log_g + evaluate(_densities(model), "log_transition", parents, particles, u=u))


def _could_be_parent(model: TracedModel, noise: Noise, previous: Particles, ancestors: Array, u: Row) -> Array | bool:
    """With axes (parent, child): whether it leads to the child's noise-free leaves, which a density may leave out."""
    model, previous, u = lax.stop_gradient((model, previous, u))
    same = lambda a, b: ((a == b) | (jnp.isnan(a) & jnp.isnan(b))).all(axis=range(2, a.ndim))
    fixed = list(_without_noise(lambda noise: move(model, noise, previous, u), noise).values())
    # Computed anew on each side of the comparison, they could be rounded in two ways.
    fixed = lax.optimization_barrier(computed_once(lambda: fixed, ancestors[0]))
    return functools.reduce(operator.and_, (same(x[:, None], x[None, ancestors]) for x in fixed), True)


def _marginal(
    model: TracedModel, previous: Particles, carried: Array, particles: Particles, allowed: Array, u: Row
) -> Array:
    """The score, averaged over every `previous` particle that could have been the parent.

    This is the O(N²) recursion of Poyiadjis, Doucet and Singh (2011).
    """
    watch_for_jumps("log_potential", model.as_written.log_potential, None, *row((previous, particles), 0), u)

    def log_kernel(parent: Particle, children: Particles) -> Array:
        # What depends on the parent alone, such as a drift, is computed once for all its children.
        log_moves = jax.vmap(lambda x: model.log_transition(parent, x, u))(children)
        return log_product(log_moves, jax.vmap(lambda x: model.log_potential(None, parent, x, u))(children))

    def log_mixture(carried: Array) -> Array:
        # Axes are (parent, child).
        impossible = jax.vmap(log_kernel, (0, None))(previous, particles) == -jnp.inf
        possible = ~impossible & (carried != -jnp.inf)[:, None] & allowed
        parents, usable = borrow(possible.any(axis=1), (previous, possible))
        terms = jax.vmap(lambda parent, usable: log_kernel(parent, borrow(usable, particles)))(parents, usable)
        terms = jnp.where(possible, carried[:, None] + terms, jnp.where(possible.any(axis=0), -jnp.inf, 0))
        return jax.nn.logsumexp(terms, axis=0)

    return recomputed(log_mixture, prevent_cse=True)(carried)


def _log_potentials(model: TracedModel, noise: Noise, parents: Particles, particles: Particles, u: Row) -> Array:
    watch_for_jumps("log_potential", model.as_written.log_potential, *row((noise, parents, particles), 0), u)
    return log_potentials(model, noise, parents, particles, u)
