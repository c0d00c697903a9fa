"""The names that annotations use for a model's values, and the signature of each function that a user writes.

A pytree is an array, or any nesting of dicts, tuples and registered classes with arrays at its ends. No type checker
can follow one, so these names tell the reader which pytree is meant.
"""

from typing import Any, TypeAlias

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
