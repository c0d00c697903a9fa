"""The names that annotations use for a model's values, and the signature of each function that a user writes.

A pytree is an array, or any nesting of dicts, tuples and registered classes with arrays at its ends. No type checker
can follow one, so these names tell the reader which pytree is meant.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

from jax import Array

PyTree: TypeAlias = Any
Particle: TypeAlias = PyTree
"""The state of one particle."""
Particles: TypeAlias = PyTree
"""N states: like one, with an axis of particles in front."""
Path: TypeAlias = PyTree
"""A state for each step, with time in front."""
Row: TypeAlias = PyTree
"""One row of a model's inputs or, with time in front, all of them."""
Params: TypeAlias = PyTree
"""A model's parameters."""
Noise: TypeAlias = PyTree
"""The randomness of one particle's move: standard normals of the model's `noise_shape` or, if it has none, a key."""
Numbers: TypeAlias = Any
"""An array that is NumPy's while its values are known, and JAX's once they are traced."""
Table: TypeAlias = Any
"""Data as a user holds them: an array, a list, a Series, a DataFrame, or a dict or tuple of these."""


class Initial(Protocol):
    """Draws the state at step 0."""

    def __call__(self, key: Array, u: Row, /) -> Particle: ...


class Transition(Protocol):
    """Moves a state one step on."""

    def __call__(self, noise: Noise, x: Particle, u: Row, /) -> Particle: ...


class LogPotential(Protocol):
    """log G, the log weight that a step gives to the move from `x_prev` to `x`."""

    def __call__(self, x_prev: Particle, x: Particle, u: Row, /) -> Numbers: ...


class LogDensity(Protocol):
    """A log density or log weight that depends on one state, such as that of `Initial`'s draw."""

    def __call__(self, x: Particle, u: Row, /) -> Numbers: ...


LogTransition: TypeAlias = LogPotential
"""The log density of `Transition`'s move from `x_prev` to `x`."""


class RowFlag(Protocol):
    """Says something of a step from its row alone, such as whether resampling may come before it."""

    def __call__(self, u: Row, /) -> Numbers: ...


class LogObservation(Protocol):
    """log p(y | x), as a scalar or with a term for each component of y."""

    def __call__(self, x: Particle, y: Row, u: Row, /) -> PyTree: ...


class Observation(Protocol):
    """Draws y given x."""

    def __call__(self, key: Array, x: Particle, u: Row, /) -> Row: ...


class InitialProposal(Protocol):
    """Draws the state at step 0 with its observation in view. Its log density is a `LogObservation` in form."""

    def __call__(self, key: Array, y: Row, u: Row, /) -> Particle: ...


class ProposedMove(Protocol):
    """Moves a state one step on with the new observation in view. It may return its log density too, as a pair."""

    def __call__(self, noise: Noise, x: Particle, y: Row, u: Row, /) -> Particle: ...


class LogProposal(Protocol):
    """The log density of `ProposedMove`'s move from `x_prev` to `x`."""

    def __call__(self, x_prev: Particle, x: Particle, y: Row, u: Row, /) -> Numbers: ...


class StartInTime(Protocol):
    """Draws the first state of a model in continuous time."""

    def __call__(self, key: Array, /) -> Particle: ...


class Field(Protocol):
    """A function of state and time: a diffusion's drift b or its σ, or a path integral's potential V."""

    def __call__(self, x: Particle, t: Array, /) -> PyTree: ...


class MoveInTime(Protocol):
    """Moves a state from time t to t + dt."""

    def __call__(self, noise: Noise, x: Particle, t: Array, dt: Array, /) -> Particle: ...


class LogMoveInTime(Protocol):
    """The log density of `MoveInTime`'s move from `x_prev` to `x`."""

    def __call__(self, x_prev: Particle, x: Particle, t: Array, dt: Array, /) -> Numbers: ...


class SubStep(Protocol):
    """Moves a Markov process from time t to t + dt, under the covariates `u`."""

    def __call__(self, noise: Noise, x: Particle, u: Row, t: Array, dt: Array, /) -> Particle: ...


class Hazards(Protocol):
    """The rate of each reaction of a network, in the state `x` at time t, under the covariates `u`."""

    def __call__(self, x: Particle, u: Row, t: Array, /) -> Numbers: ...


class Coefficient(Protocol):
    """A matrix or an offset of a Rao–Blackwellised model's linear part, given the sampled part `s`."""

    def __call__(self, s: Particle, u: Row, /) -> Numbers: ...


class Statistic(Protocol):
    """A function of one state, such as one whose filtering mean is wanted."""

    def __call__(self, x: Particle, /) -> PyTree: ...


class RowStatistic(Protocol):
    """A function of one state and its step's row, such as its distance from a true state that the row holds."""

    def __call__(self, x: Particle, u: Row, /) -> PyTree: ...


class AdditiveTerm(Protocol):
    """One step's term of a sum along the path."""

    def __call__(self, x_prev: Particle, x: Particle, u: Row, /) -> PyTree: ...


Function: TypeAlias = Callable[..., PyTree]
"""Any one of the above, in code that treats them alike."""
