"""Takes the factorisation of a matrix that is the same at every step out of a model's function.

A normal density or draw with a fixed covariance has one. XLA would call a library for it at each step, and on a GPU
would wait for that.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.tree_util import Partial

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.jaxprs import apply_equation, interpret, operations, scan_operands
from jaxpf.runtime.internal.programs import Program, closure_converted, hoisted

FACTORISATIONS = "cholesky", "lu", "qr", "eig", "eigh", "svd", "triangular_solve"

Done = list["list[Array] | tuple[Done, ...]"]
"""For each operation of a jaxpr, its results if they are known, or else what is known inside each of its parts."""


def factorised_once(fn: Partial, *examples: PyTree) -> Partial:
    """A function from `as_data`, with the factors as leaves. They are computed now, and can be differentiated."""
    program, (held,) = fn.func, fn.args
    if type(program) is not Program or not any(map(_factorises, program.jaxpr.eqns)):
        return fn
    unknown = [None] * (len(program.jaxpr.invars) - len(held))
    done = hoisted(lambda: _in_advance(program.jaxpr, [*held, *unknown]))()
    rest = lambda *arguments: program.with_operations(functools.partial(_given, done), held, *arguments)
    return closure_converted(rest, *examples)


def _factorises(equation: JaxprEqn) -> bool:
    inside = (inner for part in jaxprs_in_params(equation.params) for inner in operations(part))
    return any(x.primitive.name in FACTORISATIONS for x in (equation, *inside))


def _in_advance(jaxpr: Jaxpr, inputs: Sequence[Array | None]) -> Done:
    """None stands for a value that depends on the arguments."""
    done: Done = []

    def apply(equation: JaxprEqn, inputs: list[Array | None]) -> Sequence[Array | None]:
        known = [x for x in inputs if x is not None]
        if len(known) == len(inputs) and not equation.effects:
            results = apply_equation(equation, *known)
            done.append(results if _factorises(equation) else ())
            return results
        done.append(_inside(equation, inputs) if _factorises(equation) else ())
        return [None] * len(equation.outvars)

    interpret(jaxpr, inputs, apply)
    return done


def _inside(equation: JaxprEqn, inputs: list[Array | None]) -> tuple[Done, ...]:
    name, given = equation.primitive.name, equation.params
    if name == "cond" and not given.get("branches_platforms"):
        return tuple(_of_side(side, inputs[1:]) for side in given["branches"])
    if name == "scan":
        fixed = scan_operands(given, inputs)[0]
        inputs = [*fixed, *[None] * (len(inputs) - len(fixed))]
    return (_in_advance(given["jaxpr"], inputs),) if name in ("jit", "scan") else ()


def _of_side(side: Jaxpr, inputs: list[Array | None]) -> Done:
    """A branch may guard against a matrix that has no factor. That NaN must not reach a derivative as 0 × NaN."""
    constant = _in_advance(side, lax.stop_gradient(inputs))
    is_finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(constant)], bool).all()
    return lax.cond(is_finite, lambda: _in_advance(side, inputs), lambda: constant)


def _given(done: Done, jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    """Evaluates what is left."""
    in_order = iter(done)

    def apply(equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        own, name, given = next(in_order), equation.primitive.name, equation.params
        if isinstance(own, list):
            return own
        if not own:
            return apply_equation(equation, *inputs)
        if name == "cond":
            sides = [functools.partial(_given, *side) for side in zip(own, given["branches"], strict=True)]
            return lax.switch(inputs[0], sides, *inputs[1:])
        inner = functools.partial(_given, own[0], given["jaxpr"])
        if name == "jit":
            return inner(*inputs)
        fixed, carried, rows = scan_operands(given, inputs)
        split = lambda results: (results[: len(carried)], results[len(carried) :])
        turn = lambda carry, row: split(inner(*fixed, *carry, *row))
        last, stacked = lax.scan(turn, carried, rows, given["length"], given["reverse"], given["unroll"])
        return [*last, *stacked]

    return interpret(jaxpr, inputs, apply)
