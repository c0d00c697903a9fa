"""The swarm of the iterated block filter (Ning and Ionides, 2023; Ionides, Ning and Wheeler, 2024).

A block resamples only its own units, so every parameter must be among them. One that belongs to each unit already is.
Of one that is shared, each block carries a copy, and before each observation the copies are drawn towards their mean.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxpf.protocols import Params, PyTree
from jaxpf.runtime.internal import unit_by_unit
from jaxpf.runtime.trees import frozen_pytree, static
from jaxpf.units import Blocks

# The share of the way to their mean that the copies go.
PULL = 0.1


@frozen_pytree
class Copies:
    """For parameters as a list of leaves. In a swarm, the particles come before the units."""

    blocks: Blocks
    is_own: tuple[bool, ...] = static()

    def spread(self, params: Params, axis: int) -> Params:
        """With each shared one repeated for the units, along a new `axis`."""
        return self._shared(lambda x: jnp.repeat(jnp.expand_dims(x, axis), self.blocks.num_units, axis), params)

    def one(self, params: Params) -> Params:
        """One particle's parameters as the model takes them."""
        return self._shared(lambda x: x[0], params)

    def tied(self, normals: Params) -> Params:
        """The units of a block share a perturbation, so that their copies stay equal."""
        return self._shared(lambda x: x[self.blocks.firsts[self.blocks.of_unit]], normals)

    def applied(self, fn: Partial) -> Callable[..., PyTree]:
        """A function of the parameters and other arguments, as one of their copies."""
        flags, count = [not flag for flag in self.is_own], self.blocks.num_units
        return lambda params, *rest: unit_by_unit(fn, count, (flags, *[False] * len(rest)), params, *rest)

    def pulled(self, swarm: Params, is_due: Array) -> Params:
        return self._shared(lambda x: x + (is_due * PULL * self._gaps(x)).astype(x.dtype), swarm)

    def merged(self, swarm: Params) -> Params:
        """One swarm for the next pass: that of the first unit, moved to the mean of all the blocks."""
        return self._shared(lambda x: x[:, 0] + self._gaps(x)[0], swarm)

    def _gaps(self, x: Array) -> Array:
        """From the mean of each unit's copies to that of all the blocks'. It is exactly zero if they never moved."""
        means = (x - x[0, 0]).mean(axis=0)
        return means[self.blocks.firsts].mean(axis=0) - means

    def _shared(self, fn: Callable[[Array], Array], params: Params) -> Params:
        return [x if is_own else fn(x) for x, is_own in zip(params, self.is_own, strict=True)]
