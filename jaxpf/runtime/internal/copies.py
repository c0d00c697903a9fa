"""Gives each unit of a model its own copy of an argument that the model takes to be shared.

In an array with an axis of units, each unit's entries are to be computed from that unit's copy. `vmap` over the
copies, and then the diagonal, would do that at the square of the cost. Here a value keeps an axis of copies only until
it meets an axis of units, and the two become one. If the copies are equal, so is the result, whichever axis that is.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.tree_util import Partial

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.equivalents import inner_program
from jaxpf.runtime.internal.influence import ELEMENTWISE
from jaxpf.runtime.internal.jaxprs import apply_equation, evaluate, interpret, scan_operands, shapes_of, trace
from jaxpf.runtime.trees import one_row, type_of

# An axis this short may as well be one of compartments, so with so few units every copy computes them all.
FEW_UNITS = 8


class _Value(NamedTuple):
    array: Array
    has_copies: bool = False
    """Whether it has an axis of copies in front."""


class _NoUnits(Exception):
    """A value with copies has no axis of units to join them to."""


def unit_by_unit(fn: Partial, count: int, has_copies: PyTree, *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, all of whose results that depend on a copy have `count` units on their first axis.

    `has_copies` is a prefix of the `arguments`, and flags those that have a row for each unit in place of one value.
    """
    flags, (leaves, structure) = jax.tree.leaves(jax.tree.broadcast(has_copies, arguments)), jax.tree.flatten(arguments)
    examples = [one_row(x) if flag else type_of(x) for x, flag in zip(leaves, flags, strict=True)]
    jaxpr, constants, outputs = trace(fn, *jax.tree.unflatten(structure, examples))
    inputs = [*map(_Value, constants), *map(_Value, leaves, flags)]
    if count <= FEW_UNITS:
        return outputs.unflatten(
            [_diagonal(x.array, 0) for x in _mapped(functools.partial(evaluate, jaxpr), inputs, count)]
        )
    return outputs.unflatten([_joined(x, count) for x in _evaluate(jaxpr, inputs, count)])


def _evaluate(jaxpr: Jaxpr, inputs: Sequence[_Value], count: int) -> list[_Value]:
    return interpret(jaxpr, inputs, functools.partial(_apply, count=count), _Value)


def _apply(equation: JaxprEqn, inputs: list[_Value], count: int) -> Sequence[_Value]:
    name, given, operation = equation.primitive.name, equation.params, functools.partial(apply_equation, equation)
    if not any(x.has_copies for x in inputs):
        return list(map(_Value, operation(*(x.array for x in inputs))))
    if (inner := given["jaxpr"] if name in ("checkpoint", "remat2") else inner_program(equation, True)) is not None:
        return _evaluate(inner, inputs, count)
    with contextlib.suppress(_NoUnits):
        if name == "scan" and not any(x.has_copies for x in inputs[len(scan_operands(given, inputs)[0]) :]):
            return list(map(_Value, _scan(equation, inputs, count)))
        if name == "cond" and not inputs[0].has_copies and not given.get("branches_platforms"):
            run = lambda side: [_joined(x, count) for x in _evaluate(side, inputs[1:], count)]
            return list(
                map(_Value, lax.switch(inputs[0].array, [functools.partial(run, x) for x in given["branches"]]))
            )
    shapes, shape = shapes_of(equation.invars), shapes_of(equation.outvars)[0] if equation.outvars else ()
    plain = [own for x, own in zip(inputs, shapes, strict=True) if not x.has_copies]
    if name in ELEMENTWISE and (axes := [k for own in plain for k, size in enumerate(own) if size == count]):
        spread = lambda x: _along(x.array, shape, min(axes)) if x.has_copies else x.array
        return list(map(_Value, operation(*map(spread, inputs))))
    results = _mapped(operation, inputs, count)
    meets_units = any(count in own for own in plain) or (name == "broadcast_in_dim" and count not in shapes[0])
    return [_Value(_joined(x, count)) if meets_units and count in x.array.shape[1:] else x for x in results]


def _scan(equation: JaxprEqn, inputs: list[_Value], count: int) -> list[Array]:
    """Such as the loop over sub-steps, in which only what every turn is given has copies."""
    given, (fixed, carried, rows) = equation.params, scan_operands(equation.params, inputs)

    def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = _evaluate(given["jaxpr"], [*fixed, *map(_Value, carry), *map(_Value, row)], count)
        arrays = [_joined(x, count) for x in results]
        return arrays[: len(carry)], arrays[len(carry) :]

    start, rows_given = [x.array for x in carried], [x.array for x in rows]
    last, stacked = lax.scan(turn, start, rows_given, given["length"], given["reverse"], given["unroll"])
    return [*last, *stacked]


def _mapped(fn: PyTree, inputs: Sequence[_Value], count: int) -> list[_Value]:
    axes = [0 if x.has_copies else None for x in inputs]
    return [_Value(x, True) for x in jax.vmap(fn, axes, axis_size=count)(*(x.array for x in inputs))]


def _joined(x: _Value, count: int) -> Array:
    """With the copies, if it has any, joined to its first axis of units."""
    if not x.has_copies:
        return x.array
    if count not in x.array.shape[1:]:
        raise _NoUnits
    return _diagonal(x.array, x.array.shape[1:].index(count))


def _diagonal(copies: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.diagonal(copies, axis1=0, axis2=axis + 1), -1, axis)


def _along(copies: Array, shape: tuple[int, ...], axis: int) -> Array:
    """An operand of an elementwise operation, with its copies along this axis of the result."""
    if copies.ndim == 1:
        return lax.broadcast_in_dim(copies, shape, [axis])
    if copies.shape[axis + 1] == 1:
        return jnp.moveaxis(jnp.squeeze(copies, axis + 1), 0, axis)
    return _diagonal(copies, axis)
