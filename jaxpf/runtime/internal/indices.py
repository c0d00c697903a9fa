"""Which entries of an array a traced function reads, where it writes their indices out."""

from collections.abc import Container, Iterator
from typing import Any, cast

import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxpf.protocols import Function
from jaxpf.runtime.internal import jaxprs
from jaxpf.runtime.internal.programs import jaxpr_of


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
    array = (jaxpr := jaxpr_of(fn)).invars[position]
    (shape,), used = jaxprs.shapes_of([array]), set[int]()
    for entries in _taken(jaxpr, {array: np.arange(np.prod(shape, dtype=int)).reshape(shape)}, users):
        if again := used & (own := set(entries.ravel().tolist())):
            return tuple(map(int, np.unravel_index(min(again), shape)))
        used |= own
    return None


def _taken(jaxpr: Jaxpr, entries: dict[Var, np.ndarray], users: Container[str]) -> Iterator[np.ndarray]:
    """The entries that each of the `users` takes. `entries` numbers those of the variables that are followed."""
    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, equation.params
        inputs = {k: entries[x] for k, x in enumerate(equation.invars) if isinstance(x, Var) and x in entries}
        if given.get("name") in users:
            yield from [inputs[0]] if 0 in inputs else []
        elif name == "jit" and inputs:
            inner = jaxprs.bare(given["jaxpr"])
            yield from _taken(inner, {inner.invars[k]: x for k, x in inputs.items()}, users)
        elif 0 in inputs:
            shaped = map(np.reshape, _parts(name, given, inputs[0]), jaxprs.shapes_of(equation.outvars))
            entries.update(zip(equation.outvars, shaped, strict=False))


def _parts(name: str, given: dict[str, Any], x: np.ndarray) -> list[np.ndarray]:
    """The results of an operation that only takes `x` apart; none for any other."""
    match name:
        case "slice":
            cuts = given["start_indices"], given["limit_indices"], given["strides"] or [1] * x.ndim
            return [x[tuple(map(slice, *cuts))]]
        case "split":
            return np.split(x, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "unstack":
            return list(np.moveaxis(x, given["axis"], 0))
    return [x] if name in ("squeeze", "reshape", "convert_element_type", "stop_gradient") else []
