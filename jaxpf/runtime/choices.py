"""Discrete choices that a backward pass must remember, and not make again.

XLA may round a second copy of a step differently. One changed ancestor soon changes them all, and the derivative
would then be pieced together from unrelated runs.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.runtime.internal import named

_NAME = "jaxpf_choice"

KEEP_CHOICES = jax.checkpoint_policies.save_only_these_names(_NAME)
"""The policy for recomputing some of a run's steps."""


def chosen_flag(flag: Array) -> Array:
    """A decision, such as whether to resample."""
    return named(flag, _NAME)


def chosen_slots(slots: Array) -> Array:
    """N integers from 0 to N, stored in as few bytes as hold them."""
    narrow = jnp.uint8 if slots.size < 2**8 else jnp.uint16 if slots.size < 2**16 else slots.dtype
    return named(slots.astype(narrow), _NAME).astype(slots.dtype)
