"""The mean partition: weights at or below the mean first, each group in its original order."""

import jax.numpy as jnp
from jax import Array

from jaxpf.resampling.cumulative import inverse, running_sum
from jaxpf.resampling.protocol import identity


def mean_partition(surplus: Array) -> tuple[Array, Array]:
    """The paper's ϖ, and its inverse: which particle is at each position, and the position of each particle."""
    light, slots = surplus <= 0, identity(surplus.size)
    light_so_far = running_sum(light.astype(jnp.int32))
    position = jnp.where(light, light_so_far - 1, light_so_far[-1] + slots - light_so_far)
    return inverse(position), position
