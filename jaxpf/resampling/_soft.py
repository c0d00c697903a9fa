"""Soft resampling (Karkus, Hsu and Lee, 2018): draw from a mixture with the uniform law, and reweight."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.protocols import Particles
from jaxpf.resampling.protocol import Draws, Resampler, Scheme, Selection, UserScheme
from jaxpf.resampling.schemes import ResamplingFunction, as_resampler
from jaxpf.resampling.weights import Weights, weigh
from jaxpf.runtime.arguments import check_range
from jaxpf.runtime.reductions import count
from jaxpf.runtime.trees import frozen_pytree


def soft(alpha: ArrayLike = 0.5, *, scheme: str | ResamplingFunction = "systematic_partition") -> Resampler:
    """A `resampler=` that draws ancestors from q = α·w + (1 − α)/N and gives each the weight w/q.

    The estimate of Z stays unbiased, and so does its gradient. `discount=0` in the filter gives the biased gradient
    of Karkus, Hsu and Lee (2018), which flows through w/q alone. Particles of zero weight are left out of q.

    Args:
        alpha: In [0, 1], and may be traced. 1 is ordinary resampling.
        scheme: How to draw from q: a name in `SCHEMES`, or a function `(key, log_weights) -> ancestors`.
    """
    check_range(alpha, "alpha", 0, 1)
    inner = as_resampler(scheme)
    if not isinstance(inner, Scheme | UserScheme):
        raise TypeError("soft needs a plain scheme to draw with: a name or a function (key, log_weights) -> ancestors.")
    return Soft(alpha, inner)


@frozen_pytree
class Soft(Resampler):
    """What `soft` returns."""

    alpha: ArrayLike
    scheme: Resampler

    def traced(self, log_weights: jax.ShapeDtypeStruct) -> Resampler:
        return Soft(self.alpha, self.scheme.traced(log_weights))

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        alive = weights.log != -jnp.inf
        log_nw = jnp.where(alive, weights.log_normalised + jnp.log(weights.size), 0)
        # Nothing that is estimated depends on α.
        alpha = jax.lax.stop_gradient(jnp.asarray(self.alpha, log_nw.dtype))
        log_uniform = jnp.log((1 - alpha) * weights.size / count(alive))
        log_nq = jnp.where(alive, jnp.logaddexp(jnp.log(alpha) + log_nw, log_uniform), -jnp.inf)
        chosen = self.scheme.select(draws, weigh(log_nq), (particles, log_nw), due)
        particles, log_nw = chosen.particles
        log_weights = log_nw - chosen.log_offspring
        if chosen.log_weights is not None:
            log_weights += chosen.log_weights
        return chosen._replace(particles=particles, log_weights=log_weights)
