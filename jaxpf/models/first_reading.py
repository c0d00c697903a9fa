"""The initial state of a bridge, given the first reading.

If the user's `initial` is linear in normal draws, those are conditioned on the reading, as a step's noise is. Any other
is drawn as it is, and then set to whatever is read exactly. That is its law given the reading only if the rest is
independent of that part.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.models.gaussian import times
from jaxpf.models.headings import Data
from jaxpf.models.readings import NoiseLaw, Readings
from jaxpf.protocols import Function, Numbers
from jaxpf.randomness.noise import KEY_KIND, OpenDraws
from jaxpf.runtime.internal import influences, is_affine


def first_state(readings: Readings, initial: Function, key: Array, data: Data) -> Array:
    if (found := _first_noise(readings, initial, data)) is None:
        return readings.pinned(initial(key, data), data[0])
    noise, state_of = found
    return readings.pinned(state_of(noise.draw(jax.random.normal(key, noise.mean.shape, noise.mean.dtype))), data[0])


def first_log_ratio(readings: Readings, initial: Function, x: Array, data: Data) -> Numbers:
    if (found := _first_noise(readings, initial, data)) is None:
        return jnp.where(can_be_pinned(readings, initial, data), 0, jnp.nan)
    return found[0].log_density - readings.log_errors(x, data[0])


def can_be_pinned(readings: Readings, initial: Function, data: Data) -> Numbers:
    """Whether `first_state` has the law that `initial` has given the exact part of the first reading."""
    draws, key = OpenDraws(lambda key: initial(key, data)), jax.random.key(0, impl=KEY_KIND)
    if _is_normal(draws):
        return True
    # A draw that is found may still take its last bits from the key, which does not tie it to the others.
    state_of = lambda given: draws(key if draws.is_whole else given[0], given[1])
    sources = np.ravel(influences(state_of, (key, jnp.zeros(draws.size)), draws.size + 1))
    are_tied = np.bitwise_and.outer(sources, sources).astype(bool)
    is_exact = (readings.sd == 0) & ~jnp.isnan(data[0].ravel())
    is_read = is_exact if readings.matrix is None else (is_exact[:, None] & (readings.matrix != 0)).any(axis=0)
    is_loose = (is_read & are_tied.diagonal()).any() & (is_read.sum() > is_exact.sum())
    return ~is_loose & ~(are_tied & is_read[:, None] & ~is_read).any()


def _is_normal(draws: OpenDraws) -> bool:
    state_of = lambda normals: draws(jax.random.key(0, impl=KEY_KIND), normals)
    return bool(draws.size) and draws.is_whole and is_affine(state_of, jnp.zeros(draws.size))


def _first_noise(readings: Readings, initial: Function, data: Data) -> tuple[NoiseLaw, Function] | None:
    """If `initial` is linear in normals: their law given the first reading, and the state as a function of them."""
    draws, y = OpenDraws(lambda key: initial(key, data)), data[0]
    state_of, zeros = lambda normals: draws(jax.random.key(0, impl=KEY_KIND), normals), jnp.zeros(draws.size)
    if not _is_normal(draws):
        return None
    loadings = jax.jacfwd(lambda normals: readings.of(state_of(normals)))(zeros)
    each = list(zip(loadings, readings.miss(state_of(zeros), y), readings.sd, ~jnp.isnan(y.ravel()), strict=True))
    noise = NoiseLaw.standard(loadings)
    for loading, value, sd, is_seen in each:
        # What has no variance left is simply set to its reading.
        is_free = (times(loading, noise.root) ** 2).sum() > 1e-8 * (loading**2).sum()
        noise = noise.given(loading, value, sd, is_seen & is_free & (sd == 0))
    noise = noise._replace(log_density=jnp.zeros_like(noise.log_density))
    for loading, value, sd, is_seen in each:
        noise = noise.given(loading, value, sd, is_seen & (sd != 0))
    return noise, state_of
