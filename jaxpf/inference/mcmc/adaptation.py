"""A random walk that learns its covariance: adaptive Metropolis (Haario, Saksman and Tamminen, 2001)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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
        root = jnp.linalg.qr(jnp.vstack([jnp.sqrt(1 - rate) * self.root, jnp.sqrt(rate) * offset]), mode="r")
        streak = jnp.where(hopeless, self.streak + 1, 0)
        rescue = (streak >= RESCUE_STREAK) & (iteration < RESCUE_ITERATIONS)
        root = jnp.where(rescue, root / 2, root)
        # A step that rounding swallows would never be seen to move, and so would never grow.
        least = 8 * jnp.finfo(position.dtype).eps * jnp.abs(position) + 1e-15
        root = jnp.where(jnp.diag(jnp.abs(root).max(axis=0) < least), least, root)
        return RandomWalk(jnp.where(rescue, position, self.mean + rate * offset), root, streak)
