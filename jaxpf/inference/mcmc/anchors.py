"""Twists at several places in a posterior: an independent proposal may land anywhere, and needs one nearby."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.inference.mcmc.proposals import Mixture
from jaxpf.model import Model, row
from jaxpf.twisting.diagnostics import Outcome
from jaxpf.twisting.fitting import fit_twist
from jaxpf.twisting.twisted import Twist

NUM_ANCHORS = 8
LLOYD_ROUNDS = 3


class Anchors(NamedTuple):
    """A twist for each of the `points`. The first is in the middle, and one that is not in use is infinitely far."""

    points: Array
    whitening: Array
    twists: Twist

    @classmethod
    def start(cls, position: Array, twist: Twist) -> "Anchors":
        points, twists = jax.tree.map(lambda x: lax.broadcast(x, (NUM_ANCHORS,)), (position, twist))
        return cls(points, jnp.eye(position.size, dtype=position.dtype), twists)

    def nearest(self, position: Array) -> Twist:
        return row(self.twists, _distances(self.whitening, position[None], self.points)[0].argmin())

    def refitted(self, key: Array, model_at: Callable[[Array], Model], position: Array, mixture: Mixture) -> "Anchors":
        """At draws that stand for the chain's clusters; or, until the mixture has been fitted, at `position` alone."""
        is_fitted = mixture.share > 0
        points, count = (
            jnp.where(is_fitted, _spread_points(mixture), position[None]),
            jnp.where(is_fitted, NUM_ANCHORS, 1),
        )

        def fit(k: Array, twists: Twist) -> Twist:
            twist = fit_twist(jax.random.fold_in(key, k), model_at(points[k]))
            return jax.tree.map(lambda all_, one: all_.at[k].set(one), twists, twist)

        twists, slots = lax.fori_loop(0, count, fit, self.twists), jnp.arange(NUM_ANCHORS)
        is_sound = (twists.outcome.reshape(NUM_ANCHORS, -1) < Outcome.ADRIFT).all(axis=1)
        in_use = (slots == 0) | ((slots < count) & is_sound)
        return Anchors(jnp.where(in_use[:, None], points, jnp.inf), mixture.law.inverses[-1], twists)


def _spread_points(mixture: Mixture) -> Array:
    """Begins with the draws farthest from each other, so that the tails get their share, and then runs k-means."""
    draws, whitening, is_used = mixture.draws, mixture.law.inverses[-1], mixture.recent
    nearest_draws = lambda points: draws[
        jnp.where(is_used[:, None], _distances(whitening, draws, points), jnp.inf).argmin(0)
    ]

    def add_farthest(k: Array, points: Array) -> Array:
        return points.at[k].set(
            draws[jnp.where(is_used, _distances(whitening, draws, points).min(axis=1), -1).argmax()]
        )

    def recentre(_: Array, points: Array) -> Array:
        members = jax.nn.one_hot(_distances(whitening, draws, points).argmin(axis=1), NUM_ANCHORS, dtype=draws.dtype)
        members = jnp.where(is_used[:, None], members, 0)[..., None]
        means = ((members * draws[:, None]).sum(axis=0) + points) / (members.sum(axis=0) + 1)
        return means.at[0].set(points[0])

    points = lax.fori_loop(1, NUM_ANCHORS, add_farthest, lax.broadcast(mixture.law.centres[-1], (NUM_ANCHORS,)))
    # A mean of draws may lie where the model is undefined.
    return nearest_draws(lax.fori_loop(0, LLOYD_ROUNDS, recentre, points))


def _distances(whitening: Array, positions: Array, points: Array) -> Array:
    """Squared, with axes (position, point)."""
    offsets = jnp.matmul(positions[:, None] - points[None], whitening.T, precision="highest")
    return jnp.nan_to_num((offsets**2).sum(axis=-1), nan=jnp.inf, posinf=jnp.inf)
