"""Gives each unit of a model its own copy of an argument that the model takes to be shared.

In an array with an axis of units, each unit's entries are to be computed from that unit's copy. `vmap` over the
copies, and then the diagonal, would do that at the square of the cost. Here a value keeps an axis of copies only until
it meets an axis of units, and the two are *joined*. If the units are mixed later on, as in W @ (β x), a unit would hear
its neighbours' copies, so the work is done again with the join put off until after that. Only what a loop carries from
turn to turn, as a process does its state, passes between the units as it is.
"""

import contextlib
import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxpf.protocols import Function, PyTree
from jaxpf.runtime.internal.axes import axis_after
from jaxpf.runtime.internal.equivalents import inner_program
from jaxpf.runtime.internal.influence import ELEMENTWISE
from jaxpf.runtime.internal.jaxprs import apply_equation, evaluate, interpret, scan_operands, shapes_of, trace
from jaxpf.runtime.trees import one_row, type_of

# With so few units it costs little for every copy to compute them all.
FEW_UNITS = 4
# Besides the elementwise operations, these can take copies beside an operand that has been joined already.
_ALIGNED = "dot_general", "concatenate", "stack"

Place = tuple[int, ...]
"""An operation, and the calls that it lies within."""


class _Value(NamedTuple):
    array: Array
    has_copies: bool = False
    """Whether it has an axis of copies in front."""
    axis: int | None = None
    """The axis that copies were joined to, if any were."""
    since: int = 0
    """A bit for each operation from that join on."""


class _NoUnits(Exception):
    """A value with copies has no axis of units to join them to."""


class _TooSoon(Exception):
    """Its argument has a bit for each operation at which copies must not be joined."""


def unit_by_unit(fn: Function, count: int, has_copies: PyTree, *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, all of whose results that depend on a copy have `count` units on their first axis.

    `has_copies` is a prefix of the `arguments`, and flags those that have a row for each unit in place of one value.
    """
    flags, leaves = jax.tree.leaves(jax.tree.broadcast(has_copies, arguments)), jax.tree.leaves(arguments)
    examples = [one_row(x) if flag else type_of(x) for x, flag in zip(leaves, flags, strict=True)]
    jaxpr, constants, outputs = trace(fn, *jax.tree.unflatten(jax.tree.structure(arguments), examples))
    inputs, run = [*map(_Value, constants), *map(_Value, leaves, flags)], _Run(count)
    if count <= FEW_UNITS:
        return outputs.unflatten(map(run.finished, run.mapped(functools.partial(evaluate, jaxpr), inputs)))
    while True:
        try:
            whole = trace(lambda: list(map(run.finished, run(jaxpr, inputs, ()))))
            return outputs.unflatten(evaluate(whole.jaxpr, *whole.constants))
        except _TooSoon as error:
            run.barred |= error.args[0]


class _Run:
    """Evaluates a jaxpr, and joins copies to units at the first operation that is not `barred`."""

    def __init__(self, count: int) -> None:
        self.count, self.barred = count, 0
        self.bits: dict[Place, int] = {}

    def __call__(self, jaxpr: Jaxpr, inputs: Sequence[_Value], place: Place) -> list[_Value]:
        return interpret(jaxpr, inputs, lambda equation, x: self._apply(equation, x, (*place, id(equation))), _Value)

    def mapped(self, fn: Function, inputs: Sequence[_Value]) -> list[_Value]:
        axes = [0 if x.has_copies else None for x in inputs]
        return [_Value(x, True) for x in jax.vmap(fn, axes, axis_size=self.count)(*(x.array for x in inputs))]

    def finished(self, x: _Value) -> Array:
        """With any copies joined to its first axis of units."""
        shape = jnp.shape(x.array)[x.has_copies :]
        if x.axis is not None and x.axis != shape.index(self.count):
            raise _TooSoon(x.since)
        if x.has_copies and self.count not in shape:
            raise _NoUnits
        return _diagonal(x.array, shape.index(self.count)) if x.has_copies else x.array

    def _apply(self, equation: JaxprEqn, inputs: list[_Value], place: Place) -> Sequence[_Value]:
        name, given, operation = equation.primitive.name, equation.params, functools.partial(apply_equation, equation)
        if not any(x.has_copies or x.since for x in inputs):
            return list(map(_Value, operation(*(x.array for x in inputs))))
        if (inner := given["jaxpr"] if name in ("checkpoint", "remat2") else inner_program(equation, True)) is not None:
            return self(inner, inputs, place)
        bit = self.bits.setdefault(place, 1 << len(self.bits))
        is_barred, since = bool(bit & self.barred), _since(inputs) | bit
        with contextlib.suppress(_NoUnits):
            if name == "scan" and not is_barred:
                return [self._on_first_axis(x, since) for x in self._scan(equation, inputs, place)]
            if name == "cond" and not (is_barred or inputs[0].has_copies or given.get("branches_platforms")):
                side = lambda jaxpr: lambda: list(map(self.finished, self(jaxpr, inputs[1:], place)))
                return [
                    self._on_first_axis(x, since) for x in lax.switch(inputs[0].array, [*map(side, given["branches"])])
                ]
        if not any(x.has_copies for x in inputs):
            arrays = operation(*(x.array for x in inputs))
            return [self._followed(equation, inputs, k, x, since) for k, x in enumerate(arrays)]
        shapes, shape = shapes_of(equation.invars), shapes_of(equation.outvars)[0] if equation.outvars else ()
        plain = [own for x, own in zip(inputs, shapes, strict=True) if not x.has_copies]
        joined = {x.axis for x in inputs if x.axis is not None}
        units = joined or {k for own in plain for k, size in enumerate(own) if size == self.count}
        if name in ELEMENTWISE and units and len(joined) < 2 and not is_barred:
            arrays = [_along(x.array, shape, min(units)) if x.has_copies else x.array for x in inputs]
            return [_Value(operation(*arrays)[0], False, min(units), since)]
        if joined and (is_barred or name not in _ALIGNED):
            raise _TooSoon(_since(inputs))
        results = self.mapped(operation, inputs)
        if joined:
            found = [self._followed(equation, inputs, k, x.array, since) for k, x in enumerate(results)]
            return [x._replace(array=_diagonal(x.array, x.axis or 0)) for x in found]
        if is_barred or not (units or (name == "broadcast_in_dim" and self.count not in shapes[0])):
            return results
        return [self._on_first_axis(self.finished(x), since) if self.count in x.array.shape[1:] else x for x in results]

    def _on_first_axis(self, x: Array, since: int) -> _Value:
        return _Value(x, False, x.shape.index(self.count), since) if self.count in x.shape else _Value(x)

    def _followed(self, equation: JaxprEqn, inputs: list[_Value], number: int, result: Array, since: int) -> _Value:
        """A result, with the axis that its operands' joined ones have gone to."""
        if equation.primitive.name == "while":  # Its counter has no units, and the rest are taken to keep theirs.
            return self._on_first_axis(result, since)
        # A barrier passes each operand on by itself.
        sources = [number] if equation.primitive.name == "optimization_barrier" else range(len(inputs))
        axes = {axis_after(equation, k, axis, number) for k in sources if (axis := inputs[k].axis) is not None}
        if None in axes or len(axes) > 1:
            raise _TooSoon(_since(inputs))
        return _Value(result, False, axes.pop(), since) if axes else _Value(result)

    def _scan(self, equation: JaxprEqn, inputs: list[_Value], place: Place) -> list[Array]:
        """Such as the loop over sub-steps, in which only what every turn is given has copies."""
        given, (fixed, carried, rows) = equation.params, scan_operands(equation.params, inputs)
        if any(x.has_copies for x in rows):
            raise _NoUnits

        def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
            results = self(given["jaxpr"], [*fixed, *map(_Value, carry), *map(_Value, row)], place)
            arrays = list(map(self.finished, results))
            return arrays[: len(carry)], arrays[len(carry) :]

        start, rows_given = list(map(self.finished, carried)), [x.array for x in rows]
        last, stacked = lax.scan(turn, start, rows_given, given["length"], given["reverse"], given["unroll"])
        return [*last, *stacked]


def _since(values: Sequence[_Value]) -> int:
    return functools.reduce(operator.or_, (x.since for x in values), 0)


def _diagonal(copies: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.diagonal(copies, axis1=0, axis2=axis + 1), -1, axis)


def _along(copies: Array, shape: tuple[int, ...], axis: int) -> Array:
    """An operand of an elementwise operation, with its copies along this axis of the result."""
    if copies.ndim == 1:
        return lax.broadcast_in_dim(copies, shape, [axis])
    if copies.shape[axis + 1] == 1:
        return jnp.moveaxis(jnp.squeeze(copies, axis + 1), 0, axis)
    return _diagonal(copies, axis)
