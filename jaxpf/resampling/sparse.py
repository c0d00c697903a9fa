"""A few events among very many particles: find each by its block, rather than keep a running total for everyone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpf.randomness.noise import uniform
from jaxpf.resampling.cumulative import running_total
from jaxpf.resampling.protocol import identity
from jaxpf.runtime.reductions import LANES

BLOCK = 64


def replace_one_by_one(deficits: Array, surpluses: Array, death_start: Array, birth_start: Array) -> Array:
    """Ancestors in which the k-th birth fills the slot of the k-th death. The starts are those of `running_total`."""
    (num_deaths, death), (num_births, birth) = _passages(deficits, death_start), _passages(surpluses, birth_start)
    replace = lambda k, ancestors: lax.dynamic_update_index_in_dim(ancestors, birth(k), death(k), 0)
    return lax.fori_loop(0, jnp.minimum(num_deaths, num_births), replace, identity(deficits.size))


def _passages(mass: Array, start: Array) -> tuple[Array, Callable[[Array], Array]]:
    """How many integers the running total passes, and a function from k to the index at which it passes k + 1."""
    blocks = jnp.pad(mass, (0, -mass.size % BLOCK)).reshape(-1, BLOCK)
    block_mass = lax.optimization_barrier(blocks.reshape(len(blocks), -1, LANES).sum(axis=1)).sum(axis=1)
    whole, fraction = running_total(block_mass, start)

    def find(k: Array) -> Array:
        block = jnp.searchsorted(whole, k, side="right").astype(jnp.int32)
        overshoot = (whole[block] - k - 1).astype(mass.dtype) + uniform(fraction[block])

        def step_back(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            behind, found = carry
            column = (BLOCK - 1 - i).astype(jnp.int32)
            own = blocks[block, column]
            return behind + own, jnp.where((own > 0) & (behind <= overshoot), column, found)

        return (
            block * BLOCK + lax.fori_loop(jnp.int32(0), BLOCK, step_back, (jnp.zeros((), mass.dtype), jnp.int32(0)))[1]
        )

    return whole[-1], find
