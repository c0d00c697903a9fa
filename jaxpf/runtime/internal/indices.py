"""Which entries of an array a traced function reads, where it writes their indices out."""

from collections.abc import Container
from typing import cast

import numpy as np
from jax.extend.core import Literal, Var

from jaxpf.protocols import Function
from jaxpf.runtime.internal import jaxprs
from jaxpf.runtime.internal.programs import jaxpr_of

_SAME_ENTRIES = "squeeze", "reshape", "convert_element_type", "stop_gradient"


def clamped_index(fn: Function) -> tuple[int, int] | None:
    """An index that a function from `as_data` writes out and that lies past the end, with the length of its axis."""
    # JAX makes a plain slice of an index that is in range. Any other is first wrapped round, in case it is negative.
    equations = jaxpr_of(fn).eqns
    wrapped = (e for e in equations if e.primitive.name == "select_n" and isinstance(e.invars[1], Literal))
    written = {e.outvars[0]: cast(Literal, e.invars[1]).val for e in wrapped}
    for equation in (e for e in equations if e.primitive.name == "dynamic_slice"):
        for index, length in zip(equation.invars[1:], jaxprs.shapes_of(equation.invars)[0], strict=False):
            if isinstance(index, Var) and index in written and not -length <= int(written[index]) < length:
                return int(written[index]), length
    return None


def entry_used_twice(fn: Function, position: int, users: Container[str]) -> tuple[int, ...] | None:
    """An entry of the array at `position` among the leaves of the arguments, that two jitted `users` take first."""
    jaxpr, used = jaxpr_of(fn), set[int]()
    (shape,) = jaxprs.shapes_of([jaxpr.invars[position]])
    entries: dict[object, np.ndarray] = {jaxpr.invars[position]: np.arange(np.prod(shape, dtype=int)).reshape(shape)}
    for equation in jaxpr.eqns:
        first, name, given = next(iter(equation.invars), None), equation.primitive.name, equation.params
        if not isinstance(first, Var) or first not in entries:
            continue
        if name == "slice":
            cuts = given["start_indices"], given["limit_indices"], given["strides"] or [1] * entries[first].ndim
            entries[equation.outvars[0]] = entries[first][tuple(map(slice, *cuts))]
        elif name in _SAME_ENTRIES:
            entries[equation.outvars[0]] = entries[first].reshape(jaxprs.shapes_of(equation.outvars)[0])
        elif given.get("name") in users:
            if again := used & (own := set(entries[first].ravel().tolist())):
                return tuple(map(int, np.unravel_index(min(again), shape)))
            used |= own
    return None
