"""What the filter asks of a resampler at each step: `select`, from weighted particles to new ones.

With weak potentials, the paper's stable schemes leave every particle in place at most steps. So a `Scheme` first tests
one uniform, and draws the ancestors only if any may change. Users write plain functions, which `UserScheme` wraps.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxpf.protocols import Particles
from jaxpf.randomness.noise import Purpose, Stream, key_type, uniform
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.batching import member_by_member
from jaxpf.runtime.choices import chosen_flag, chosen_slots
from jaxpf.runtime.internal import as_data, either, particle_axes, take_turned, turned, turned_back, worth_a_branch
from jaxpf.runtime.trees import frozen_pytree


class Draws(NamedTuple):
    """The randomness of one resampling: one uniform that decides whether anything happens, and more on demand."""

    bits: Array
    stream: Stream

    @classmethod
    def of(cls, stream: Stream, dtype: DTypeLike) -> "Draws":
        high, low, _, _ = stream.block(Purpose.DECIDE)
        wide = jnp.dtype(dtype).itemsize == 8
        return cls(high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64) if wide else high, stream)

    @property
    def u(self) -> Array:
        return uniform(self.bits)

    def more_bits(self, size: int) -> Array:
        return self.stream.bits(Purpose.RESAMPLE, size, self.bits.dtype)


class Selection(NamedTuple):
    """The particles after resampling."""

    particles: Particles
    ancestors: Array
    log_offspring: Array
    """The log of each ancestor's expected number of offspring. Gradients correct for the choice through it."""
    log_weights: Array | None = None
    """The new weights, on a scale where their mean has expectation one. None means that they are all one."""


class Resampler(abc.ABC):
    """A pytree that the filter calls at each step."""

    @abc.abstractmethod
    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        """Resamples if `due`. If not, returns the particles in their slots; the filter then ignores the weights."""

    def require_parents(self, purpose: str) -> None:
        """Raises unless each new particle is a copy of its ancestor."""
        return None

    def traced(self, log_weights: jax.ShapeDtypeStruct) -> "Resampler":
        """This resampler, with any function of a user's turned into a program for weights like these."""
        return self


def always(draws: Draws, weights: Weights) -> Array:
    return jnp.ones((), bool)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scheme(Resampler):
    """A scheme in two parts, so that the filter skips the work when the result is sure to be the identity."""

    ancestors: Callable[[Draws, Weights], Array]
    may_move: Callable[[Draws, Weights], Array] = always
    rounds: bool = dataclasses.field(default=False, compare=False)
    """Whether each particle gets N·w offspring to within one. The resampled particles then represent w closely."""

    def draw(self, draws: Draws, weights: Weights, moves: Array) -> Array:
        """The ancestors if `moves`, else the identity."""

        def draw_one(draws: Draws, weights: Weights, moves: Array) -> Array:
            return either(moves, lambda: self.ancestors(draws, weights), lambda: identity(weights.size))

        return member_by_member(draw_one)(draws, lax.stop_gradient(weights), moves)

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        moves = due & self.may_move(draws, lax.stop_gradient(weights))
        return follow(lambda: self.draw(draws, weights, moves), weights, particles, moves)


@frozen_pytree
class UserScheme(Resampler):
    """A user's function (key, log_weights) -> ancestors."""

    fn: Callable[[Array, Array], Array]

    def traced(self, log_weights: jax.ShapeDtypeStruct) -> Resampler:
        return UserScheme(as_data(self.fn, key_type(), log_weights))

    def select(self, draws: Draws, weights: Weights, particles: Particles, due: Array) -> Selection:
        def draw() -> Array:
            key = draws.stream.keys(Purpose.RESAMPLE, 1)[0]
            ancestors = jnp.asarray(self.fn(key, lax.stop_gradient(weights.log_normalised)))
            if ancestors.shape != (weights.size,) or not jnp.issubdtype(ancestors.dtype, jnp.integer):
                raise ValueError(
                    f"The resampler returned {ancestors.dtype}{list(ancestors.shape)} for {weights.size} weights; "
                    "it must return one integer index for each."
                )
            # An index out of range would be clamped in silence. It becomes N, and a NaN weight makes the run report it.
            ancestors = ancestors.astype(jnp.int32)
            ancestors = jnp.where(ancestors < 0, weights.size, jnp.minimum(ancestors, weights.size))
            return jnp.where(due, ancestors, identity(weights.size))

        chosen = follow(draw, weights, particles, due)
        in_range = chosen.ancestors < weights.size
        return chosen._replace(log_weights=jnp.where(in_range, jnp.zeros_like(weights.log), jnp.nan))


def follow(draw: Callable[[], Array], weights: Weights, particles: Particles, moves: Array) -> Selection:
    """The particles that `draw()` picks. It must give the identity unless `moves`, and is then seldom called."""
    axes = particle_axes(particles)
    unmoved = Selection(turned(particles, axes), identity(weights.size), weights.log - weights.log_mean)

    def moved() -> Selection:
        ancestors = chosen_slots(draw())
        copies = jax.tree.map(lambda x, axis: take_turned(x, axis, ancestors), unmoved.particles, axes)
        return Selection(copies, ancestors, take_turned(unmoved.log_offspring, 0, ancestors))

    chosen = lax.cond(worth_a_branch(chosen_flag(moves)), moved, lambda: unmoved)
    return chosen._replace(particles=turned_back(chosen.particles, axes))


def identity(size: int) -> Array:
    """The ancestors when every particle stays in its slot."""
    return lax.iota(jnp.int32, size)
