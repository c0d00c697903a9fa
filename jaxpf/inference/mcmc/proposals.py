"""The proposals of PMMH: a random walk, and an independence proposal that takes turns with it at random.

The walk learns its covariance, as in adaptive Metropolis (Haario, Saksman and Tamminen, 2001). The other is a mixture,
which is fitted to the chain's own draws at a fixed, finite list of iterations. After the last only the walk adapts, by
ever smaller amounts. The walk keeps a share of the turns, so a poor fit costs time and cannot trap the chain.

An independent proposal may land anywhere, and needs a twist nearby. So twists are kept at several *anchors*.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.inference.mcmc.students import Students, fit_students
from jaxpf.model import Model, row
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.trees import select
from jaxpf.twisting.diagnostics import Outcome
from jaxpf.twisting.fitting import fit_twist
from jaxpf.twisting.twisted import Twist

FIT_ITERATIONS = tuple(round(100 * 1.5**k) for k in range(16))
MEMORY = 2048
LEAST_SHARE, GREATEST_SHARE = 0.2, 0.95
# An accepted step of the walk has about this squared length in standard deviations, and an independent one 2·d.
WALK_JUMP = 3
# In the neck of a funnel the walk's usual step is far too long, so this share of its steps are shortened.
SHORT_SHARE, SHORTEST = 0.25, 0.01


# Adaptive Metropolis shrinks its covariance only like 1/k, so a target far narrower than the first proposal would
# stall it. Early on, a run of hopeless proposals therefore halves the steps. This ends, so the theory still holds.
RESCUE_ITERATIONS = 2000
RESCUE_STREAK = 10
HOPELESS_LOG_RATIO = -20


class RandomWalk(NamedTuple):
    """The running mean, a triangular R with RᵀR the running covariance, and the current run of hopeless proposals."""

    mean: Array
    root: Array
    streak: Array

    @classmethod
    def start(cls, position: Array) -> "RandomWalk":
        return cls(position, jnp.eye(position.size, dtype=position.dtype), jnp.int32(0))

    def propose(self, key: Array, position: Array) -> Array:
        noise = 2.38 / position.size**0.5 * jax.random.normal(key, position.shape, position.dtype)
        return position + jnp.matmul(noise, self.root, precision="highest")

    def learn(self, position: Array, iteration: Array, hopeless: Array) -> "RandomWalk":
        """After iteration 0, 1, … has left the chain at `position`."""
        rate = (1 / (iteration + 2)).astype(position.dtype)
        offset = position - self.mean
        # Updating the root, never the covariance, keeps it regular however long the chain is stuck.
        root = _updated(jnp.sqrt(1 - rate) * self.root, jnp.sqrt(rate) * offset)
        streak = jnp.where(hopeless, self.streak + 1, 0)
        rescue = (streak >= RESCUE_STREAK) & (iteration < RESCUE_ITERATIONS)
        root = jnp.where(rescue, root / 2, root)
        # A step that rounding swallows would never be seen to move, and so would never grow.
        least = 8 * jnp.finfo(position.dtype).eps * jnp.abs(position) + 1e-15
        root = jnp.where(jnp.diag(jnp.abs(root).max(axis=0) < least), least, root)
        return RandomWalk(jnp.where(rescue, position, self.mean + rate * offset), root, streak)


def _updated(root: Array, vector: Array) -> Array:
    """An upper triangular R with RᵀR = rootᵀ·root + vector·vectorᵀ. A Givens rotation clears each entry of `vector`."""

    def rotate(rest: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        j, own = at
        length = jnp.hypot(own[j], rest[j])
        cosine, sine = jnp.where(length > 0, own[j] / length, 1), jnp.where(length > 0, rest[j] / length, 0)
        return jnp.where(slots > j, cosine * rest - sine * own, 0), cosine * own + sine * rest

    slots = jnp.arange(vector.size)
    return lax.scan(rotate, vector, (slots, root))[1]


class Move(NamedTuple):
    """A proposed position, log q(current) / q(proposed), and which of the two kinds it is."""

    position: Array
    log_ratio: Array
    is_independent: Array


class Mixture(NamedTuple):
    """The fitted law, the share of the turns that it gets, and what the next fit will be made from."""

    law: Students
    share: Array
    draws: Array
    """A ring of the chain's positions, thinned so that it spans about the later half of the run."""
    drawn_at: Array
    """The iteration of each, or −1."""
    num_stored: Array
    tried: Array
    """The walk's turns and the law's, with older ones discounted."""
    accepted: Array

    @classmethod
    def start(cls, position: Array) -> "Mixture":
        zeros = lambda *shape: jnp.zeros(shape, position.dtype)
        law, never = Students.standard(position.size, position.dtype), jnp.full(MEMORY, -1, jnp.int32)
        return cls(law, zeros(), zeros(MEMORY, position.size), never, jnp.int32(0), zeros(2), zeros(2))

    @property
    def recent(self) -> Array:
        """Which `draws` to fit to. The first third of a run may be its way in from a poor start."""
        return self.drawn_at > self.drawn_at.max() // 3

    def propose(self, key: Array, position: Array, walk: RandomWalk) -> Move:
        choice_key, walk_key, law_key = jax.random.split(key, 3)
        kind, length = jax.random.uniform(choice_key, (2,), position.dtype)
        scale = SHORTEST ** jnp.where(self.share > 0, jnp.maximum(1 - length / SHORT_SHARE, 0), 0)
        stepped = position + scale * walk.propose(walk_key, jnp.zeros_like(position))
        drawn, is_independent = self.law.draw(law_key), kind < self.share
        here, there = self.law.log_density(jnp.stack([position, drawn]))
        return Move(
            jnp.where(is_independent, drawn, stepped), jnp.where(is_independent, here - there, 0), is_independent
        )

    def learn(
        self, key: Array, move: Move, accepted: Array, position: Array, walk: RandomWalk, done: Array
    ) -> "Mixture":
        """After the chain's first `done` iterations have left it at `position`."""
        kinds = jax.nn.one_hot(move.is_independent.astype(int), 2, dtype=position.dtype)
        is_stored = done % jnp.maximum(done // (2 * MEMORY), 1) == 0
        slot = jnp.where(is_stored, self.num_stored % MEMORY, MEMORY)
        new = self._replace(
            draws=self.draws.at[slot].set(position, mode="drop"),
            drawn_at=self.drawn_at.at[slot].set(done, mode="drop"),
            num_stored=self.num_stored + is_stored,
            tried=self.tried + kinds,
            accepted=self.accepted + kinds * accepted.astype(position.dtype),
        )
        due, old = jnp.isin(done, jnp.array(FIT_ITERATIONS)), (new.law, new.share, new.tried, new.accepted)
        law, share, tried, accepted = if_needed(due, lambda: new._refitted(key, walk), old)
        return new._replace(law=law, share=share, tried=tried, accepted=accepted)

    def _refitted(self, key: Array, walk: RandomWalk) -> tuple[Students, Array, Array, Array]:
        moves = jnp.cumsum((self.draws != jnp.roll(self.draws, 1, axis=0)).any(axis=1))
        repeats = jnp.zeros(MEMORY + 1, self.draws.dtype).at[moves].add(self.recent.astype(self.draws.dtype))[moves]
        law = fit_students(key, self.draws, jnp.where(self.recent, repeats, 0), walk.mean, walk.root.T)
        is_sound = jnp.isfinite(sum(x.sum() for x in law)) & (law.roots.diagonal(axis1=1, axis2=2) > 0).all()

        # Each kind's share goes with the square of how far it moves the chain in a turn.
        jumps = jnp.array([WALK_JUMP, 2 * self.draws.shape[1]], self.draws.dtype)
        # A kind that has had few turns is taken to be accepted about as often as both together.
        overall = (self.accepted.sum() + 1) / (self.tried.sum() + 1)
        merits = (jumps * (self.accepted + 1) / (self.tried + 1 / overall)) ** 2
        share = jnp.clip(merits[1] / merits.sum(), LEAST_SHARE, GREATEST_SHARE)
        law, share = select(is_sound, (law, share), (self.law, self.share))
        return law, share, self.tried / 4, self.accepted / 4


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
        points = jnp.where(is_fitted, _spread_points(mixture), position[None])
        count = jnp.where(is_fitted, NUM_ANCHORS, 1)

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
