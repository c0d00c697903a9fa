"""Readings y = F·x + error of a scalar or vector state, with independent normal errors. Some may have none."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.models.gaussian import LOG_TWO_PI, Whitening, times
from jaxpf.protocols import Numbers, Particle
from jaxpf.runtime.trees import array_module, frozen_pytree, is_traced, static


def log_error(error: Array, sd: Array | float) -> Array:
    """The normal log density. An `sd` of zero gives 0, and one below zero NaN."""
    scale = jnp.where(sd == 0, 1, sd)
    return jnp.where(sd == 0, 0, -0.5 * ((error / scale) ** 2 + LOG_TWO_PI) - jnp.log(scale))


@frozen_pytree
class Readings:
    """Its methods take a state and a row of y in their own shapes, and return vectors."""

    sd: Numbers
    matrix: Numbers
    """F, or None for the identity."""
    shape: tuple[int, ...] = static()
    """That of a row of y."""

    @classmethod
    def checked(cls, sd: Numbers, matrix: Numbers, state: Particle, shape: tuple[int, ...]) -> "Readings":
        if not hasattr(state, "shape") or len(state.shape) > 1 or len(shape) > 1:
            raise ValueError("A bridge's state and each row of its y must be a scalar or a vector. Stack their parts.")
        count, size, as_real = math.prod(shape), state.size, lambda x: array_module(x).asarray(x, float)
        if (sd := as_real(sd)).shape not in ((), (count,)):
            raise ValueError(
                f"observation_sd has shape {sd.shape}; it must be a scalar, or one for each of y's {count}."
            )
        if not is_traced(sd) and not ((sd >= 0) & (sd < np.inf)).all():
            raise ValueError(f"observation_sd is {sd}; it must be finite, and not negative.")
        if matrix is None and count != size:
            raise ValueError(
                f"y has {count} columns for a state of {size}. Pass observation_matrix, with a row for each column, or "
                "fill the columns that are never seen with NaN."
            )
        if matrix is not None:
            matrix = as_real(matrix)
            if matrix.shape != (count, size) and (
                matrix.size != count * size or matrix.ndim > 1 or min(count, size) > 1
            ):
                raise ValueError(
                    f"observation_matrix has shape {matrix.shape}; it must be {(count, size)}, with a row for each "
                    "column of y, and a column for each component of the state."
                )
            matrix = matrix.reshape(count, size)
        return cls(array_module(sd).broadcast_to(sd, (count,)), matrix, shape)

    @property
    def are_some_exact(self) -> bool:
        """Whether that is known while tracing."""
        return not is_traced(self.sd) and bool((np.asarray(self.sd) == 0).any())

    def of(self, x: Array) -> Array:
        return jnp.ravel(x) if self.matrix is None else times(self.matrix, jnp.ravel(x))

    def miss(self, x: Array, y: Array) -> Array:
        """y − F·x, and 0 where y is missing."""
        return jnp.where(jnp.isnan(y.ravel()), 0, jnp.nan_to_num(y.ravel()) - self.of(x))

    def loadings(self, diffusion: ArrayLike, x: Array) -> Array:
        """F·σ, with a column for each source of noise."""
        scale = jnp.asarray(diffusion, jnp.result_type(x, diffusion, float))
        scale = scale if scale.ndim == 2 else scale.reshape(-1) * jnp.eye(x.size, dtype=scale.dtype)
        return scale if self.matrix is None else times(self.matrix, scale)

    def log_errors(self, x: Array, y: Array) -> Array:
        """The log density of the components that are seen, and not exactly."""
        miss, rounding = self.miss(x, y), self._rounding(x)
        # Beside errors smaller still, rounding would make the weights' terms so large that their digits are lost.
        miss = jnp.where((self.sd < rounding / 8) & (jnp.abs(miss) < 16 * rounding), 0, miss)
        return jnp.where(jnp.isnan(y.ravel()), 0, log_error(miss, self.sd)).sum()

    def log_density(self, x: Array, y: Array, t: Array) -> Array:
        """An exact component rules out a state that misses it by more than rounding."""
        is_missed = (self.sd == 0) & (jnp.abs(self.miss(x, y)) > 1000 * self._rounding(jnp.abs(x) + 1e-3))
        return jnp.where(is_missed.any(), -jnp.inf, self.log_errors(x, y))

    def _rounding(self, x: Array) -> Array:
        """That of F·x."""
        sizes = jnp.abs(x).ravel() * jnp.finfo(jnp.result_type(x, float)).eps
        return sizes if self.matrix is None else times(jnp.abs(self.matrix), sizes)

    def draw(self, key: Array, x: Array, t: Array) -> Array:
        return (self.of(x) + self.sd * jax.random.normal(key, self.sd.shape)).reshape(self.shape)

    def pinned(self, x: Array, y: Array) -> Array:
        """The nearest state that agrees with the exact components of y."""
        x, is_exact = jnp.asarray(x, jnp.result_type(x, float)), (self.sd == 0) & ~jnp.isnan(y.ravel())
        if self.matrix is None:
            return jnp.where(is_exact, jnp.nan_to_num(y.ravel()), x.ravel()).reshape(x.shape)
        gram = Whitening.of_seen(jnp.where(is_exact, 0, jnp.nan), times(self.matrix, self.matrix.T)).matrix
        inverse = times(self.matrix.T, times(gram.T, gram))
        # A second pass removes the rounding that a long way leaves.
        for _ in range(2):
            x = x + times(inverse, jnp.where(is_exact, self.miss(x, y), 0)).reshape(x.shape)
        return x


class NoiseLaw(NamedTuple):
    """N(mean, root·rootᵀ), the law of noise that was standard normal, and the log density of what it was given."""

    mean: Array
    root: Array
    log_density: Array

    @classmethod
    def standard(cls, loadings: Array) -> "NoiseLaw":
        zeros = jnp.zeros_like(loadings[0])
        return cls(zeros, jnp.eye(zeros.size, dtype=zeros.dtype), zeros[0])

    def given(self, loading: Array, value: Array, sd: Array, is_seen: Array) -> "NoiseLaw":
        """Given that `value` is loading·noise plus an error of this `sd`, by Potter's update of the root."""
        part = jnp.where(is_seen, times(loading, self.root), 0)
        spread = jnp.sqrt((part**2).sum() + jnp.where(is_seen, sd, 1) ** 2)
        surprise, gain = jnp.where(is_seen, value - (loading * self.mean).sum(), 0), times(self.root, part) / spread
        root = self.root - jnp.outer(gain, part) / (spread + sd)
        # What has no spread has no density.
        log_density = jnp.where(is_seen, jnp.where(spread > 0, log_error(surprise, spread), jnp.nan), 0)
        return NoiseLaw(self.mean + gain * (surprise / spread), root, self.log_density + log_density)

    def draw(self, normals: Array) -> Array:
        return self.mean + times(self.root, normals.ravel())
