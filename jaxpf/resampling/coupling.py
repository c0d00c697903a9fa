"""Ancestors for two filters at once, as alike as they can be while each filter's are a systematic draw.

Particles of one number are sorted, so where the two ancestors differ they are neighbours (Sen, Thiery and Jasra, 2018).
In more dimensions neighbours lie far apart. There the weight that a slot has in both filters is drawn first, so most
pairs stay together (Jasra, Kamatani, Law and Zhou, 2017), and only the rest is matched along a Hilbert curve.
"""

import jax.numpy as jnp
from jax import Array

from jaxpf.protocols import Particles
from jaxpf.resampling._systematic import search_evenly
from jaxpf.resampling.ordering import coordinates, sort_order
from jaxpf.resampling.protocol import Draws, Resampler, Selection, follow, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.trees import frozen_pytree


def coupled_ancestors(particles: list[Particles], log_weights: list[Array], offset: Array) -> list[Array]:
    """For the two filters' particles and normalised log weights, and one uniform."""
    # A filter that has failed must not spoil the other.
    weights, orders = [jnp.nan_to_num(jnp.exp(x)) for x in log_weights], list(map(sort_order, particles))
    points, size = coordinates(particles[0]), len(weights[0])
    shared = orders[0][: 0 if points is not None and points.shape[1] == 1 else size]
    common = jnp.minimum(*weights) * bool(shared.size)

    def ancestors(own: Array, order: Array) -> Array:
        mass = jnp.concatenate([common[shared], (own - common)[order]])
        return jnp.concatenate([shared, order])[search_evenly(mass, offset, size)]

    return list(map(ancestors, weights, orders))


@frozen_pytree
class Given(Resampler):
    """Takes ancestors that were drawn beforehand, each as often on average as N times its weight."""

    ancestors: Array

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        return follow(lambda: jnp.where(due, self.ancestors, identity(weights.size)), weights, particles, due)
