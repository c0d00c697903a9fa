"""How many jobs an accelerator can hold at once."""

import math
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

# The share of an accelerator's memory that one batch may plan to fill, and the memory assumed if it reports none.
MEMORY_SHARE = 0.5
DEFAULT_MEMORY = 2**32


def batch_size_for_memory(jaxpr: Jaxpr) -> int:
    """How many jobs fit if every value of one job were alive at once, which errs on the safe side."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", DEFAULT_MEMORY)
    return max(1, int(MEMORY_SHARE * memory / max(1, _bytes_held(jaxpr))))


def _bytes_held(jaxpr: Jaxpr) -> int:
    arrays: list[Any] = [var.aval for equation in jaxpr.eqns for var in equation.outvars if hasattr(var.aval, "shape")]
    inner = [_bytes_held(inner) for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params)]
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays) + max(inner, default=0)
