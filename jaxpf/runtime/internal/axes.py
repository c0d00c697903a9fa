"""Where an axis of an operand goes in an operation's result, if the entries along it stay apart and in order."""

import math

from jax.extend.core import JaxprEqn

from jaxpf.runtime.internal.jaxprs import shapes_of

_REMOVING = "squeeze", "unstack", "argmax", "argmin"
_ALONG = "concatenate", "split", "rev", "sort", "cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"
_INDEXING = "gather", "scatter", "conv_general_dilated", "reduce_window", "fft", "triangular_solve"


def axis_after(equation: JaxprEqn, operand: int, axis: int, result: int) -> int | None:
    """None if they are mixed. An operation that is not known here is taken to keep an axis that stays in its place."""
    name, given = equation.primitive.name, equation.params
    before, after = shapes_of(equation.invars)[operand], shapes_of(equation.outvars)[result]
    named = next((given[key] for key in ("axes", "axis", "dimensions", "dimension") if given.get(key) is not None), ())
    named = (named,) if isinstance(named, int) else named
    if name.startswith(_INDEXING) or (name in _ALONG and axis in named):
        return None
    if name in _REMOVING or (name.startswith("reduce_") and "axes" in given):
        return None if axis in named else axis - sum(k < axis for k in named)
    match name:
        case "broadcast_in_dim":
            return given["broadcast_dimensions"][axis]
        case "transpose":
            return given["permutation"].index(axis)
        case "stack":
            return axis + (axis >= given["axis"])
        case "reshape":
            is_same = lambda k: after[k] == before[axis] and math.prod(after[:k]) == math.prod(before[:axis])
            return None if named else next(filter(is_same, range(len(after))), None)
        case "dot_general":
            summed, batch = (pair[operand] for pair in given["dimension_numbers"])
            free = [k for k in range(len(before)) if k not in (*summed, *batch)]
            if axis not in free:
                return list(batch).index(axis) if axis in batch else None
            return free.index(axis) + (len(after) - len(free) if operand else len(batch))
    return axis if after[axis : axis + 1] == (before[axis],) else None
