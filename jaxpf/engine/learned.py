"""A step whose draw and weight come from one function, as a learned model needs.

A network then serves both, and a proposal may return its density with its draw. Reverse mode keeps the network's
activations if they fit, where it would repeat all the work of any other model.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.panels import NETWORK, PARTICLES_AT_ONCE
from jaxpf.protocols import Function, Noise, Particle, Particles, PyTree, Row
from jaxpf.runtime.internal import Dependence, holds_network, map_constant, named, recorded, replayed, worth_a_branch
from jaxpf.runtime.tangents import borrow
from jaxpf.runtime.trees import frozen_pytree, static

# Up to this many particles, a step's time goes on starting its operations and not on their work.
FEW_PARTICLES = 16
# The bytes that reverse mode may store for a whole batch.
ROOM = 2**29


class Activations(NamedTuple):
    """In the order of the network's products. Each is in one list, and None holds its place in the other."""

    own: list[PyTree]
    shared: list[PyTree]
    """Those that read only the row, and so are the same for all the particles."""

    def of_living(self, alive: Array) -> "Activations":
        """With those of the particle that `borrow` will put in the place of each that is not alive."""
        own = lax.cond(worth_a_branch(~alive.all()), lambda: borrow(alive, self.own), lambda: self.own)
        return self._replace(own=own)


@frozen_pytree
class Weighed:
    """Programs that return a particle and its log potential, with any proposal's density taken into account."""

    first: PyTree
    """Of `(key, u)`. It is None in a model that only goes on from given particles."""
    later: Partial
    """Of `(noise, x_prev, u)`."""
    is_dense: bool = static()
    """Whether most rows are taken to be observed, as they are not on a mesh in continuous time."""
    has_own_ratio: bool = static()
    """Whether the densities of the model and the proposal are only here, and not in the traced model's potential."""
    is_few: bool = static(default=False)
    is_own: tuple[bool, ...] | None = static(default=None)
    """For each activation, whether it depends on the particle. None if activations are not kept."""
    fits_whole: bool = static(default=False)
    """Whether there is room for those of all the steps, and not just for a segment's."""

    def for_run(self, size: int, batch: int | None, num_steps: int, noise: Noise, x: Particle, u: Row) -> "Weighed":
        """Laid out for a batch of filters of this size, and for arguments like these."""
        if not holds_network(self.later):
            return self
        graph = Dependence(lambda *arguments: recorded(self.later, False, *arguments)[1], noise, x, u)
        given = jax.tree.leaves((noise, x))
        is_own = tuple(any(i < len(given) for i in graph.inputs_of([k])) for k in range(len(graph.outputs)))
        each = sum(leaf.size * leaf.dtype.itemsize for leaf in (*graph.outputs, *given))
        steps = ROOM / (each * max(size * (batch or 1), PARTICLES_AT_ONCE))
        is_few, is_kept = self.is_dense and size <= FEW_PARTICLES, steps >= min(num_steps, 32 + math.isqrt(num_steps))
        fits_whole = bool(is_own) and steps >= num_steps
        return dataclasses.replace(self, is_few=is_few, is_own=is_own if is_kept else None, fits_whole=fits_whole)

    def start(self, key: Array, u: Row) -> tuple[Particle, Array]:
        return replayed(self.first, self.is_few, None, key, u)

    def move(self, noise: Noise, parents: Particles, u: Row) -> tuple[Particles, Array, Activations | None]:
        """For all the particles, with no derivative."""
        one: Function = lambda noise, x, later, u: recorded(later, self.is_few, noise, x, u)
        if self.is_few:  # Quicker to trace.
            (particles, log_g), found = jax.vmap(one, (0, 0, None, None))(
                *lax.stop_gradient((noise, parents, self.later, u))
            )
        else:
            (particles, log_g), found = map_constant(lambda *own: one(*own, self.later, u))(noise, parents)
        log_g = named(log_g, NETWORK) if holds_network(self.later) else log_g
        if self.is_own is None:
            return particles, log_g, None
        pairs = list(zip(self.is_own, found, strict=True))
        own = [x if is_own else None for is_own, x in pairs]
        return particles, log_g, Activations(own, [None if is_own else x[0] for is_own, x in pairs])

    def move_again(self, noise: Noise, parents: Particles, kept: Activations | None, u: Row) -> tuple[Particles, Array]:
        """The same, to be differentiated."""

        def one(noise: Noise, x: Particle, own: list[PyTree]) -> tuple[Particle, Array]:
            given = kept and [
                shared if value is None else value for value, shared in zip(own, kept.shared, strict=True)
            ]
            return replayed(self.later, self.is_few, given, noise, x, u)

        return jax.vmap(one)(noise, parents, [] if kept is None else kept.own)
