"""The arguments of an exact calculation, checked and converted to NumPy float64."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxpf.runtime.arguments import in_float64

Floats = NDArray[np.float64]


def as_floats(value: object, name: str) -> Floats:
    """`value` in float64 on the host."""
    advice = "Call it outside jit, vmap and grad, and take central differences for a derivative."
    return in_float64(value, f"{name} is traced, but jaxpf.exact runs in NumPy. {advice}")


def number(value: float, name: str, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    """`value` as one finite number in its range."""
    array = as_floats(value, name)
    if array.ndim or not np.isfinite(array):
        raise ValueError(f"{name} is {value}; it must be one finite number.")
    if array <= above:
        raise ValueError(f"{name} is {value}; it must be above {above}.")
    if array < at_least:
        raise ValueError(f"{name} is {value}; it must be at least {at_least}.")
    return float(array)
