"""A first state that is itself a move, from an *origin* before step 0.

A process that starts before its first observation has one. Its `initial` holds all of its `transition`, which a filter
would compile twice. So the filter starts at the origin, and takes step 0 inside its loop, with the same draws.
"""

from collections.abc import Callable

import jax
from jax import Array

from jaxpf.model import FeynmanKac, with_children
from jaxpf.protocols import Noise, Particle, Row, Transition
from jaxpf.runtime.trees import frozen_pytree


@frozen_pytree
class MovedOn:
    """An `initial` in its parts."""

    origin: Callable[[Array, Row], tuple[Noise, Particle]]
    """The first move's noise, and the state that it starts from, in the types that moves keep."""
    first_row: Callable[[Row], Row]
    """Row 0 as that move takes it. A potential must see no difference."""
    transition: Transition

    def __call__(self, key: Array, u: Row) -> Particle:
        return self.transition(*self.origin(key, u), self.first_row(u))


def origin_of(model: FeynmanKac) -> MovedOn | None:
    """The model's `initial`, if its move is surely the model's transition. Otherwise it is an ordinary function."""
    if not isinstance(initial := model.initial, MovedOn):
        return None
    identity = lambda fn: (jax.tree.structure(fn), [id(leaf) for leaf in jax.tree.leaves(fn)])
    return initial if identity(initial.transition) == identity(model.transition) else None


def with_one_transition(model: FeynmanKac) -> FeynmanKac:
    """For a model that had an origin before it passed through `jit`, which made two arrays of each that they shared."""
    initial = model.initial
    assert isinstance(initial, MovedOn)
    return with_children(model, initial=MovedOn(initial.origin, initial.first_row, model.transition))
