"""The pathwise estimator in each block of the block filter, as a surrogate.

It follows each block's own resampling, and the states across all the blocks. It leaves out how a parameter changes a
neighbour's choice of ancestors, since the variance of that would grow exponentially with time.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine.blocks import Moved, Resampled, log_potentials
from jaxpf.engine.gradients.refusals import refuse_second_derivative, watch_for_jumps, watch_states
from jaxpf.engine.population import move
from jaxpf.engine.tracing import TracedModel
from jaxpf.model import row
from jaxpf.protocols import Row
from jaxpf.resampling.protocol import identity
from jaxpf.runtime.reductions import last_index

NO_CURVATURE = (
    "A block filter's derivatives leave out the covariance between the blocks' scores, so the curvature that they give "
    "can be far too great. For an interval, use jaxpf.profile."
)


def block_surrogate(
    discount: ArrayLike, model: TracedModel, carried: Array, moved: Moved, alive: Array, ancestors: Array, u: Row
) -> Resampled:
    """`carried`, `alive` and `ancestors` have axes (block, particle)."""
    noise, parents, particles = moved
    if noise is not None:
        watch_states("transition", model, model.transition, row(parents, 0), u, *row((noise, parents), 0), u)
        particles = move(model, noise, parents, u)
    watch_for_jumps("log_potential", model.log_potential, None, *row((parents, particles), 0), u)
    # Where a particle is dead in a block, it is weighed with a living one's units there.
    slots = jnp.where(alive, identity(alive.shape[1]), jax.vmap(last_index)(alive)[:, None])
    parents, living = model.blocks.take((parents, particles), slots)
    log_g = log_potentials(model, parents, living, u, jax.vmap)
    log_g = refuse_second_derivative(log_g, NO_CURVATURE) if len(model.blocks) > 1 else log_g
    log_weights = jnp.where(alive, discount * carried + log_g, -jnp.inf)
    log_means = jax.nn.logsumexp(log_weights, axis=1)
    carried = jnp.take_along_axis(log_weights, ancestors, axis=1) - log_means[:, None]
    return Resampled(model.blocks.take(particles, ancestors), carried, log_means)
