"""Derivatives that leave out what does not count, such as a particle of zero weight, even if it is NaN.

A particle is "alive" if its weight is not zero. A dead one may lie where the model's functions are undefined. It adds
nothing to an estimate, and must add nothing to the estimate's derivative.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.protocols import Particle, Particles, PyTree
from jaxpf.runtime.internal import (
    as_data,
    differentiate_as,
    in_derivative,
    of_some_leaves,
    varied_part,
    without_branches,
)
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.reductions import last_index
from jaxpf.runtime.trees import one_row

# Forward mode takes a pass for each number, so beyond this many, as in a neural network, it is not used.
MAX_FORWARD_INPUTS = 256


def borrow(alive: Array, particles: Particles) -> Particles:
    """`particles`, with a living one in the place of each that is not `alive`.

    Derivatives are taken here. Masking a dead particle's result is not enough: in reverse mode 0 × ∞ is NaN.
    """
    donor = last_index(alive)
    return jax.tree.map(lambda x: jnp.where(_by_row(alive, x), x, lax.stop_gradient(x)[donor]), particles)


def only_living(alive: Array, values: PyTree) -> PyTree:
    """`values`, with a constant in the place of each real number whose particle is not `alive`."""
    mask = lambda x: jnp.where(_by_row(alive, x), x, 0) if jnp.issubdtype(x.dtype, jnp.inexact) else x
    return jax.tree.map(mask, values)


def map_living(fn: Callable[[Particle], PyTree], log_weights: Array, particles: Particles) -> Particles:
    """`vmap(fn)(particles)`, with no derivative for the particles of zero weight."""
    fn = as_data(fn, one_row(particles))
    values = jax.vmap(without_branches(lax.stop_gradient(fn)))(lax.stop_gradient(particles))
    return differentiate_as(values, _map_borrowed, fn, log_weights != -jnp.inf, particles)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_forward_mode(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, whose derivatives are found in forward mode, where a `where` drops a NaN derivative."""
    return fn(*arguments)


@functools.partial(in_forward_mode.defjvp, symbolic_zeros=True)
@own_modes()
def _by_partial_derivatives(fn: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    part, values, directions = varied_part(fn, primals, tangents)
    used = [sorted(values)[k] for k in sorted(in_derivative(part, values))]
    if not 0 < sum(jnp.size(values[i]) for i in used) <= MAX_FORWARD_INPUTS:
        return jax.jvp(part, (values,), (directions,))

    def tangent(value: Array, partials: dict[int, Array]) -> Array:
        terms = ((partials[i] * directions[i]).reshape(*value.shape, -1).sum(axis=-1) for i in used)
        return jnp.astype(sum(terms), value.dtype)

    value = in_forward_mode(fn, *primals)
    return value, jax.tree.map(tangent, value, in_forward_mode(functools.partial(_jacobian, fn, used), *primals))


def _jacobian(fn: Callable[..., PyTree], used: list[int], *arguments: PyTree) -> PyTree:
    leaves = jax.tree.leaves(arguments)
    return jax.jacfwd(of_some_leaves(fn, arguments))({i: leaves[i] for i in used})


def _map_borrowed(fn: Callable[[Particle], PyTree], alive: Array, particles: Particles) -> Particles:
    return only_living(alive, jax.vmap(without_branches(fn))(borrow(alive, particles)))


def _by_row(flags: Array, x: Array) -> Array:
    return flags.reshape(-1, *[1] * (x.ndim - 1))
