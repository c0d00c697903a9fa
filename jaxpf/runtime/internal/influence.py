"""Which numbers of a function's argument each number of its result is computed from, read off its trace.

`Dependence` says that of whole arrays. Here single elements are followed through the operations that only rearrange
them or act on each alone. Any other operation mixes all that it reads, so an influence may be overstated, never missed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.equivalents import inner_program
from jaxpf.runtime.internal.jaxprs import Parameters, bare, interpret, shapes_of, trace

Sets = np.ndarray
"""For each element, a Python integer whose bits are the inputs that reach it. With no axes, it stands for them all."""

NOTHING = np.array(0, object)
# Larger arrays than this are not followed element by element.
LARGEST = 2**17

ELEMENTWISE = set(
    "abs add and asin atan atanh ceil clamp convert_element_type copy copy_p cos cosh div eq erf erf_inv erfc exp exp2 "  # noqa: SIM905
    "expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow round rsqrt "
    "polynomial select_n shift_left shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh".split()
)


def numbered(tree: PyTree, most: float = math.inf) -> list[Sets]:
    """For each leaf, the bit of each of its elements. Those of a leaf with more than `most` share one."""
    counter = itertools.count()
    bits = lambda x: [1 << next(counter) for _ in range(x.size)] if x.size <= most else [1 << next(counter)] * x.size
    return [np.array(bits(x), object).reshape(x.shape) for x in jax.tree.leaves(tree)]


def influences(fn: Callable[[PyTree], PyTree], argument: PyTree, most: float = math.inf) -> PyTree:
    """`Sets` in the place of each array of `fn(argument)`, and of its shape, in terms of `numbered(argument, most)`."""
    jaxpr, constants, outputs = trace(fn, argument)
    found = _follow(jaxpr, [*[NOTHING] * len(constants), *numbered(argument, most)])
    return outputs.unflatten(map(np.broadcast_to, found, shapes_of(jaxpr.outvars)))


def union(sets: PyTree) -> int:
    """Over every element of every array in a pytree."""
    return functools.reduce(int.__or__, (bits for x in jax.tree.leaves(sets) for bits in np.ravel(x)), 0)


def _follow(jaxpr: Jaxpr, inputs: Sequence[Sets]) -> list[Sets]:
    def apply(equation: JaxprEqn, operands: list[Sets]) -> list[Sets]:
        if not any(x.any() for x in operands):
            return [NOTHING] * len(equation.outvars)
        return [np.asarray(x, object) for x in _through(equation, operands)]

    return interpret(jaxpr, inputs, apply, lambda constant: NOTHING)


def _through(equation: JaxprEqn, inputs: list[Sets]) -> Sequence[Sets | int]:
    name, given = equation.primitive.name, equation.params
    if (call := inner_program(equation, is_shared=True)) is not None:
        return _follow(call, inputs)
    shapes, out_shapes = shapes_of(equation.invars), shapes_of(equation.outvars)
    if name == "cond":
        sides = [_follow(side, inputs[1:]) for side in given["branches"]]
        return [functools.reduce(np.bitwise_or, results, inputs[0]) for results in zip(*sides, strict=True)]
    if name == "scan":
        return [_through_body(equation, inputs)] * len(out_shapes)
    has_elements = any(x.ndim for x in inputs) or name in ("concatenate", "stack")
    if has_elements and max(map(np.prod, (*shapes, *out_shapes))) <= LARGEST:
        found = _rearranged(name, given, list(map(np.broadcast_to, inputs, shapes)), out_shapes[0])
        if found is not None:
            return found
    return [union(inputs)] * len(out_shapes)


def _through_body(equation: JaxprEqn, inputs: list[Sets]) -> int:
    """A loop's results count as one, but only what its body reads of an array reaches them."""
    body = bare(equation.params["jaxpr"])
    is_whole = [x.shape == shape for x, shape in zip(inputs, shapes_of(body.invars), strict=True)]
    given = [x if whole else np.array(union(x), object) for x, whole in zip(inputs, is_whole, strict=True)]
    # What it carries may be read in another place at its next turn.
    kinds = {inner.aval for inner in body.outvars}
    carried = [x for x, inner in zip(given, body.invars, strict=True) if inner.aval in kinds]
    return union([*_follow(equation.params["jaxpr"], given), *carried])


def _rearranged(name: str, given: Parameters, arrays: list[Sets], shape: tuple[int, ...]) -> Sequence[Sets] | None:
    first = arrays[0]
    match name:
        case _ if name in ELEMENTWISE or (name == "bitcast_convert_type" and arrays[0].shape == shape):
            return [functools.reduce(np.bitwise_or, arrays)]
        case "slice":
            strides = given["strides"] or [1] * first.ndim
            return [first[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]]
        case "squeeze" | "reshape" if name == "squeeze" or given["dimensions"] is None:
            return [first.reshape(shape)]
        case "broadcast_in_dim":
            added = [axis for axis in range(len(shape)) if axis not in given["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, tuple(added)), shape)]
        case "transpose":
            return [first.transpose(given["permutation"])]
        case "concatenate":
            return [np.concatenate(arrays, given["dimension"])]
        case "stack":
            return [np.stack(arrays, given["axis"])]
        case "split":
            return np.split(first, np.cumsum(given["sizes"])[:-1], given["axis"])
        case "unstack":
            return list(np.moveaxis(first, given["axis"], 0))
        case "reduce_sum" | "reduce_max" | "reduce_min":
            return [np.bitwise_or.reduce(first, tuple(given["axes"]), initial=0)]
    return None
