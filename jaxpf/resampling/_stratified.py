"""Stratified resampling, from section 4.1 of the paper, plain and in the order of the mean partition.

Slot i takes the ancestor F⁻¹((i + U_i) / N), where F is the cumulative weight and the U_i are independent uniforms.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.resampling.cumulative import repeat_indices, running_total, take
from jaxpf.resampling.ordering import mean_partition
from jaxpf.resampling.protocol import Draws, Scheme, identity
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.internal import worth_a_branch
from jaxpf.runtime.reductions import count


def stratified_ancestors(draws: Draws, weights: Weights) -> Array:
    return _stratified(draws, weights.surplus)


def partitioned_ancestors(draws: Draws, weights: Weights) -> Array:
    order, position = mean_partition(weights.surplus)
    return take(order, take(_stratified(draws, take(weights.surplus, order)), position))


def _stratified(draws: Draws, surplus: Array) -> Array:
    slots = identity(surplus.size)
    # N·F(j) is j plus the running surplus. Every stratum below it counts, and the one it lies in may.
    whole, fraction = running_total(surplus)
    stratum = slots + 1 + whole
    so_far = stratum + (take(draws.more_bits(slots.size), jnp.minimum(stratum, slots.size - 1)) < fraction)
    ancestors = lambda: repeat_indices(jnp.diff(so_far, prepend=0))
    return lax.cond(worth_a_branch(count(so_far != slots + 1) > 0), ancestors, lambda: slots)


STRATIFIED = Scheme(stratified_ancestors)
STRATIFIED_PARTITION = Scheme(partitioned_ancestors)
