"""`jax.vmap` over particles, for work that is not differentiated, in the form that XLA compiles best.

`vmap` keeps moving the mapped axis to the front. Here it is applied to one operation at a time, so that each result is
laid out as `layout` says, and a few slow operations give way to their `equivalents`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxpf.runtime.internal.branches import one_of
from jaxpf.runtime.internal.dependence import count_primitive
from jaxpf.runtime.internal.equivalents import equivalent_of, inner_program
from jaxpf.runtime.internal.layout import particle_axes, particle_axis, turned
from jaxpf.runtime.internal.varying import apply_equation
from jaxpf.runtime.staging import one_row

_ELEMENTWISE = {"add", "sub", "mul", "div", "max", "min", "select_n"}
_COSTLY = "while", "scan", "pure_callback", "ffi_call"


class _Value(NamedTuple):
    array: Any
    axis: int | None
    """That of the particles, or None if they share the value."""


def map_constant(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap(fn)`, held constant: `fn` is never differentiated, and need not be differentiable."""

    def mapped(*particles: Any) -> Any:
        if jax.config.jax_disable_jit:
            return lax.stop_gradient(jax.vmap(fn)(*lax.stop_gradient(particles)))
        traced, result = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*one_row(particles))
        constants, leaves = lax.stop_gradient((traced.consts, jax.tree.leaves(particles)))
        mesh = jax.sharding.get_abstract_mesh()
        if traced.effects or mesh.auto_axes or mesh.explicit_axes:
            outputs = jax.vmap(functools.partial(jax.core.eval_jaxpr, traced.jaxpr, constants))(*leaves)
        else:
            axes, size = particle_axes(leaves), len(leaves[0])
            values = _evaluate(traced.jaxpr, constants, list(map(_Value, turned(leaves, axes), axes)), size)
            outputs = [_along(0, value, size) for value in values]
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return mapped


def _evaluate(jaxpr: Jaxpr, constants: Sequence[Any], inputs: Sequence[_Value], size: int) -> list[_Value]:
    shared = [_Value(x, None) for x in constants]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*shared, *inputs], strict=True))
    read = lambda atoms: [_Value(x.val, None) if isinstance(x, Literal) else values[x] for x in atoms]
    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars), size), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, inputs: list[_Value], size: int) -> list[_Value]:
    is_shared = all(x.axis is None for x in inputs)
    if (inner := inner_program(equation, is_shared)) is not None:
        return _evaluate(inner.jaxpr, inner.consts, inputs, size)
    operation = equivalent_of(equation, is_shared) or functools.partial(apply_equation, equation)
    if is_shared:
        return [_Value(x, None) for x in operation(*(x.array for x in inputs))]
    name, out_axes = equation.primitive.name, [particle_axis(getattr(x.aval, "shape", ())) for x in equation.outvars]
    if name == "cond" and inputs[0].axis is None and not equation.params.get("branches_platforms"):
        return list(map(_Value, _switch(equation.params["branches"], inputs, out_axes, size), out_axes))
    if name == "scan":
        return _scan(equation.params, inputs, size)
    if name in _ELEMENTWISE and (axis := out_axes[0]):
        # Given an array that the particles share, JAX's rule would move them to the front.
        inputs = [_Value(_along(axis, x, size), axis) if x.axis is None and jnp.ndim(x.array) else x for x in inputs]
    arrays, axes = zip(*inputs, strict=True)
    return list(map(_Value, jax.vmap(lambda *x: list(operation(*x)), axes, out_axes)(*arrays), out_axes))


def _switch(branches: Sequence[ClosedJaxpr], inputs: list[_Value], out_axes: list[int], size: int) -> list[Any]:
    """A branch that all the particles take alike, as they do at a missing row."""

    def run(branch: ClosedJaxpr) -> list[Any]:
        results = _evaluate(branch.jaxpr, branch.consts, inputs[1:], size)
        return [_along(axis, x, size) for axis, x in zip(out_axes, results, strict=True)]

    is_cheap = not any(count_primitive(branch.jaxpr, name) for branch in branches for name in _COSTLY)
    return (one_of if is_cheap else lax.switch)(inputs[0].array, [functools.partial(run, x) for x in branches])


def _scan(given: dict[str, Any], inputs: list[_Value], size: int) -> list[_Value]:
    """A loop within a move, such as one over sub-steps. What it carries is taken to be each particle's own."""
    body = given["jaxpr"]
    num_fixed, num_carried = (
        map(len, given["ft_in"].unpack()[:2]) if "ft_in" in given else (given["num_consts"], given["num_carry"])
    )
    fixed, carried, rows = inputs[:num_fixed], inputs[num_fixed:][:num_carried], inputs[num_fixed + num_carried :]
    axes, out_axes = ([particle_axis(x.shape) for x in avals] for avals in (body.in_avals[num_fixed:], body.out_avals))
    row_axes = [None if x.axis is None else axis for x, axis in zip(rows, axes[num_carried:], strict=True)]

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        values = [*fixed, *map(_Value, carry, axes), *map(_Value, row, row_axes)]
        results = _evaluate(body.jaxpr, body.consts, values, size)
        arrays = [_along(axis, x, size) for axis, x in zip(out_axes, results, strict=True)]
        return arrays[:num_carried], arrays[num_carried:]

    start = [_along(axis, x, size) for axis, x in zip(axes, carried, strict=False)]
    by_turn = [x.array if axis is None else _along(axis + 1, x, size) for axis, x in zip(row_axes, rows, strict=True)]
    last, stacked = lax.scan(turn, start, by_turn, given["length"], given["reverse"], given["unroll"])
    return [*map(_Value, last, out_axes), *map(_Value, stacked, (axis + 1 for axis in out_axes[num_carried:]))]


def _along(axis: int, value: _Value, size: int) -> Any:
    """The value with one entry for each particle along `axis`."""
    if value.axis is None:
        return jnp.moveaxis(lax.broadcast(value.array, (size,)), 0, axis)
    return jnp.moveaxis(value.array, value.axis, axis)
