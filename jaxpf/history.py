"""The whole particle system, and paths traced back through it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.protocols import Particles, Path


class History(NamedTuple):
    """Every step of a run, with axes (step, particle) in front.

    Attributes:
        particles: The states, after each step's move.
        log_weights: Their normalised log weights.
        ancestors: `ancestors[t, i]` is the slot at step t − 1 of particle i's parent. Row 0 is the identity.
    """

    particles: Particles
    log_weights: Array
    ancestors: Array

    def lineage(self, index: ArrayLike | None = None) -> Array:
        """The slot at each step of the last step's particle `index`. Time is the last axis; None means all N."""
        last = jnp.arange(self.ancestors.shape[1]) if index is None else jnp.asarray(index)
        back = lambda slot, ancestors: (ancestors[slot], slot)
        return jnp.moveaxis(lax.scan(back, last.astype(jnp.int32), self.ancestors, reverse=True)[1], 0, -1)

    def paths(self, index: ArrayLike | None = None) -> Path:
        """The states along `lineage(index)`: axes (path, time) in front, or just time for a single index."""
        slots = self.lineage(index)
        return jax.tree.map(lambda x: x[jnp.arange(slots.shape[-1]), slots], self.particles)
