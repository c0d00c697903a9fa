"""Reading the parameters of an exact calculation."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpf.runtime.arguments import in_float64


def as_floats(value: Any, name: str) -> NDArray[np.float64]:
    """`value` in float64 on the host."""
    advice = "Call it outside jit, vmap and grad, and take central differences for a derivative."
    return in_float64(value, f"{name} is traced, but jaxpf.exact runs in NumPy. {advice}")


def number(value: Any, name: str, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    """`value` as one finite number in its range."""
    array = as_floats(value, name)
    if array.ndim or not np.isfinite(array):
        raise ValueError(f"{name} is {value}; it must be one finite number.")
    if array <= above:
        raise ValueError(f"{name} is {value}; it must be above {above}.")
    if array < at_least:
        raise ValueError(f"{name} is {value}; it must be at least {at_least}.")
    return float(array)
