"""Importance weights, and what the filter needs of them: their mean, the effective sample size and the surpluses.

A fine time step makes the potentials weak, as the paper says: all the weights are nearly equal. Normalising them in
float32 would round away their differences, so each is held as its relative excess over a common value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpf.runtime.internal import derivative_only, recomputed, vectorised, worth_a_branch
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.reductions import largest, total

# Weights are weak when every log weight is this close to one of them.
WEAK_SPREAD = 0.5


class Weights(NamedTuple):
    """N weights g, with w = g / Σg."""

    log: Array
    """log g."""
    log_mean: Array
    """log(Σg / N): −inf if every weight is zero, NaN if any is NaN or infinite."""
    excess: Array
    mean_excess: Array
    """g / c − 1 for some constant c, and its mean. They have no derivative, and are 0 if `log_mean` is not finite."""

    @classmethod
    def equal(cls, size: int, dtype: DTypeLike) -> "Weights":
        zeros, zero = jnp.zeros(size, dtype), jnp.zeros((), dtype)
        return cls(zeros, zero, zeros, zero)

    @property
    def size(self) -> int:
        return self.log.shape[0]

    @property
    def log_normalised(self) -> Array:
        """log w. Subtracting `log_mean` would not do: after an outlier, it is rounded by more than log N."""
        top, log_top_share = lax.stop_gradient(largest(self.log)), jnp.log((1 + largest(self.surplus)) / self.size)
        return (self.log - top) + (log_top_share - derivative_only(self.log_mean))

    @property
    def surplus(self) -> Array:
        """N·w − 1, the expected number of offspring beyond one. Exactly −1 for a zero weight."""
        return (self.excess - self.mean_excess) * (1 / (1 + self.mean_excess))

    @property
    def deficit(self) -> Array:
        """The paper's p = Σ(1 − N·w)₊, which bounds the chance that a stable scheme changes any count."""
        shortfall = self.mean_excess - self.excess
        return total(vectorised(jnp.where(shortfall > 0, shortfall, 0))) / (1 + self.mean_excess)

    @property
    def relative_variance(self) -> Array:
        """N / ESS − 1."""
        return total(self.surplus**2) / self.size

    def with_derivatives_of(self, log: Array) -> "Weights":
        """The same weights, differentiated through `log`, which must equal `self.log` in value."""
        return self._replace(log=log, log_mean=_with_derivative(*lax.stop_gradient((self.log_mean, self.surplus)), log))


def weigh(log_weights: Array) -> Weights:
    """The weights with these logs, which need not be normalised."""
    return Weights(log_weights, *_summarise(lax.stop_gradient(log_weights))).with_derivatives_of(log_weights)


def log_product(log_weights: Array, log_factors: Array) -> Array:
    """The logs of weights times factors. A zero weight stays zero, even if its particle has since become NaN."""
    return jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + log_factors)


def _summarise(log_weights: Array) -> tuple[Array, Array, Array]:
    # Any weight would do as the shift. JAX 0.10 does not vectorise the next lines if it is a plain slice.
    size, shift = log_weights.size, lax.platform_dependent(log_weights, cpu=lambda x: x[:2].max(), default=jnp.max)
    spread = log_weights - shift
    # One sum gives the mean and, by being finite, shows that the weights are weak: no pass for the maximum.
    excess = vectorised(jnp.where(jnp.abs(spread) < WEAK_SPREAD, _small_expm1(spread), jnp.inf))
    mean_excess = total(excess) / size
    is_weak = mean_excess < jnp.inf

    weak = shift + jnp.log1p(mean_excess), excess, mean_excess

    def general() -> tuple[Array, Array, Array]:
        top = largest(log_weights)
        relative = vectorised(jnp.exp(log_weights - jnp.maximum(top, jnp.finfo(top.dtype).min)))
        mean = total(relative) / size
        strong = top + jnp.log(mean), jnp.where(mean > 0, relative * (1 / mean) - 1, 0), 0
        return jax.tree.map(lambda a, b: vectorised(jnp.where(is_weak, a, b)), weak, strong)

    return lax.cond(worth_a_branch(~is_weak), general, lambda: weak)


def _small_expm1(x: Array) -> Array:
    """exp(x) − 1 to rounding error for |x| < WEAK_SPREAD. In float32 the series is several times cheaper."""
    if x.dtype != jnp.float32:
        return jnp.expm1(x)
    # Pairs of terms, so that the processor need not wait for one product before starting the next.
    square = x * x
    return x + square * ((1 / 2 + x / 6) + square * ((1 / 24 + x / 120) + square * (1 / 720 + x / 5040)))


@jax.custom_jvp
def _with_derivative(log_mean: Array, surplus: Array, log_weights: Array) -> Array:
    return log_mean


@_with_derivative.defjvp
@own_modes()
def _log_mean_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    log_mean, surplus, log_weights = primals
    # These terms are for higher derivatives, which must not rely on the rule itself: see `derivative_only`.
    weights = (1 + surplus) * jnp.exp(derivative_only(jnp.where(surplus > -1, log_weights, 0)))
    mass = total(weights)
    return log_mean + derivative_only(jnp.log(mass)), _weighted_sum(weights, tangents[2]) / mass


@recomputed
def _weighted_sum(weights: Array, values: Array) -> Array:
    """Checkpointed, so that reverse mode does not store the mask."""
    return jnp.sum(weights * jnp.where(weights > 0, values, 0))
