"""`jax.vmap` over particles, for work that is not differentiated, in the form that XLA compiles best.

`vmap` keeps moving the mapped axis to the front. Here it is applied to one operation at a time, so that each result is
laid out as `layout` says, and a few slow operations give way to their `equivalents`.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxpf.protocols import Particles, PyTree
from jaxpf.runtime.internal.branches import is_cheap, one_of
from jaxpf.runtime.internal.equivalents import equivalent_of, inner_program
from jaxpf.runtime.internal.jaxprs import (
    Parameters,
    apply_equation,
    bare,
    evaluate,
    interpret,
    scan_operands,
    shapes_of,
    trace,
)
from jaxpf.runtime.internal.layout import particle_axes, particle_axis, particles_last, turned
from jaxpf.runtime.trees import one_row

_ELEMENTWISE = {"add", "sub", "mul", "div", "max", "min", "select_n"}
# These take vectors as they take numbers, alone or mixed. They are most of a model, and `vmap` is slow to trace.
_POINTWISE = {"add", "sub", "mul", "div", "max", "min", "neg", "abs", "exp", "log", "log1p", "integer_pow", "floor"}
_POINTWISE |= {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "xor", "not", "shift_left", "shift_right_logical"}
_POINTWISE |= {"convert_element_type"}


class _Value(NamedTuple):
    array: Array
    axis: int | None
    """That of the particles, or None if they share the value."""


def map_constant(fn: Callable[..., PyTree]) -> Callable[..., Particles]:
    """`jax.vmap(fn)`, held constant: `fn` is never differentiated, and need not be differentiable."""

    def mapped(*particles: Particles) -> Particles:
        if jax.config.jax_disable_jit:
            return lax.stop_gradient(jax.vmap(fn)(*lax.stop_gradient(particles)))
        traced, mesh = trace(fn, *one_row(particles)), jax.sharding.get_abstract_mesh()
        constants, leaves = lax.stop_gradient((traced.constants, jax.tree.leaves(particles)))
        if not (traced.jaxpr.effects or mesh.auto_axes or mesh.explicit_axes):
            axes, size = particle_axes(leaves), len(leaves[0])
            inputs = [*(_Value(x, None) for x in constants), *map(_Value, turned(leaves, axes), axes)]
            # Plain vmap takes over if JAX has renamed an operation's parameters, or if an operation refuses to be
            # mapped, as those of Equinox do that count on a result's being shared. It raises any error of a user's.
            with contextlib.suppress(Exception):
                return traced.outputs.unflatten([_along(0, x, size) for x in _evaluate(traced.jaxpr, inputs, size)])
        return traced.outputs.unflatten(jax.vmap(functools.partial(evaluate, traced.jaxpr, *constants))(*leaves))

    return mapped


def _evaluate(jaxpr: Jaxpr, inputs: Sequence[_Value], size: int) -> list[_Value]:
    return interpret(jaxpr, inputs, functools.partial(_apply, size=size), lambda x: _Value(x, None))


def _apply(equation: JaxprEqn, inputs: list[_Value], size: int) -> list[_Value]:
    is_shared = all(x.axis is None for x in inputs)
    if (inner := inner_program(equation, is_shared)) is not None:
        return _evaluate(inner, inputs, size)
    operation = equivalent_of(equation, is_shared) or functools.partial(apply_equation, equation)
    if is_shared:
        return [_Value(x, None) for x in operation(*(x.array for x in inputs))]
    name, out_axes = equation.primitive.name, list(map(particle_axis, shapes_of(equation.outvars)))
    if name in _POINTWISE and not any(shapes_of(equation.outvars)):
        return [_Value(x, 0) for x in operation(*(x.array for x in inputs))]
    if name == "cond" and inputs[0].axis is None and not equation.params.get("branches_platforms"):
        return list(map(_Value, _switch(equation.params["branches"], inputs, out_axes, size), out_axes))
    if name == "scan":
        return _scan(equation.params, inputs, size)
    if name == "stack" and particles_last.value:
        # JAX's rule would put a new last axis after the particles.
        rows = [_along(out_axes[0] - 1, x, size) for x in inputs]
        return [_Value(jnp.stack(rows, equation.params["axis"]), out_axes[0])]
    if name in _ELEMENTWISE and (axis := out_axes[0]):
        # Given an array that the particles share, JAX's rule would move them to the front.
        inputs = [_Value(_along(axis, x, size), axis) if x.axis is None and jnp.ndim(x.array) else x for x in inputs]
    arrays, axes = zip(*inputs, strict=True)
    return list(map(_Value, jax.vmap(lambda *x: list(operation(*x)), axes, out_axes)(*arrays), out_axes))


def _switch(branches: Sequence[Jaxpr], inputs: list[_Value], out_axes: list[int], size: int) -> list[Array]:
    """A branch that all the particles take alike, as they do at a missing row."""

    def run(branch: Jaxpr) -> list[Array]:
        results = _evaluate(branch, inputs[1:], size)
        return [_along(axis, x, size) for axis, x in zip(out_axes, results, strict=True)]

    choose = one_of if is_cheap(branches) else lax.switch
    return choose(inputs[0].array, [functools.partial(run, x) for x in branches])


def _scan(given: Parameters, inputs: list[_Value], size: int) -> list[_Value]:
    """A loop within a move, such as one over sub-steps. What it carries is taken to be each particle's own."""
    body, (fixed, carried, rows) = given["jaxpr"], scan_operands(given, inputs)
    num_fixed, num_carried = len(fixed), len(carried)
    axes = list(map(particle_axis, shapes_of(bare(body).invars[num_fixed:])))
    out_axes = list(map(particle_axis, shapes_of(bare(body).outvars)))
    row_axes = [None if x.axis is None else axis for x, axis in zip(rows, axes[num_carried:], strict=True)]

    def turn(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        values = [*fixed, *map(_Value, carry, axes), *map(_Value, row, row_axes)]
        results = _evaluate(body, values, size)
        arrays = [_along(axis, x, size) for axis, x in zip(out_axes, results, strict=True)]
        return arrays[:num_carried], arrays[num_carried:]

    start = [_along(axis, x, size) for axis, x in zip(axes, carried, strict=False)]
    by_turn = [x.array if axis is None else _along(axis + 1, x, size) for axis, x in zip(row_axes, rows, strict=True)]
    last, stacked = lax.scan(turn, start, by_turn, given["length"], given["reverse"], given["unroll"])
    return [*map(_Value, last, out_axes), *map(_Value, stacked, (axis + 1 for axis in out_axes[num_carried:]))]


def _along(axis: int, value: _Value, size: int) -> Array:
    """The value with one entry for each particle along `axis`."""
    if value.axis is None:
        return jnp.moveaxis(lax.broadcast(value.array, (size,)), 0, axis)
    return jnp.moveaxis(value.array, value.axis, axis)
