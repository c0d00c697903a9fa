"""Tells whether two traces are the same program, so that they can share a compile. When in doubt, they are not."""

import contextvars
import weakref
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_TRUSTED = tuple(f" at {folder}{Path('/')}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_RULES = {"custom_jvp_call": ("jvp_jaxpr_fun", "call_jaxpr"), "custom_vmap_call": ("rule", "call")}
_INSIDE_RULE = contextvars.ContextVar("inside_rule", default=False)
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, "Fingerprint"] = weakref.WeakKeyDictionary()


class Fingerprint:
    """The operations of a program, their types and constants, and how they are wired. It is hashed only once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._hash == other._hash and self.parts == other.parts


def fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    if (known := _KNOWN.get(jaxpr)) is None:
        known = _KNOWN[jaxpr] = Fingerprint(tuple(_parts(jaxpr)))
    return known


def _parts(jaxpr: Jaxpr) -> Any:
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update({variable: number for number, variable in enumerate(variables, len(numbers))})
        return tuple(variable.aval for variable in variables)

    read = lambda atoms: tuple((x.aval, _bits(x.val)) if isinstance(x, Literal) else numbers[x] for x in atoms)
    yield define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive, equation.ctx, _parameters(equation), read(equation.invars), define(equation.outvars)
    yield read(jaxpr.outvars)


def _parameters(equation: JaxprEqn) -> Hashable:
    parameters = dict(equation.params)
    # A rule is a new object in each trace. One of JAX's or ours is known by where it was written.
    rule, primal = _RULES.get(equation.primitive.name, (None, None))
    if rule in parameters and primal in parameters and _is_trusted(source := _source(parameters[primal].jaxpr)):
        parameters[rule] = source, _derivative_rule(equation) if rule == "jvp_jaxpr_fun" else None
    return tuple((name, _parameter(value)) for name, value in sorted(parameters.items()))


def _derivative_rule(equation: JaxprEqn) -> Hashable:
    rule = equation.params["jvp_jaxpr_fun"]
    source = _source(rule)
    if "custom_derivatives" not in source or _INSIDE_RULE.get():
        return source if _is_trusted(source) else object()
    # defjvps hides who wrote the rule, so it is traced. It calls its own function, where the search must end.
    token = _INSIDE_RULE.set(True)
    try:
        jaxpr, constants, _ = rule.call_wrapped(*[False] * (len(equation.invars) - equation.params["num_consts"]))
        return Fingerprint(tuple(_parts(jaxpr))), tuple(map(_bits, constants))
    except Exception:  # A rule may refuse, and is then simply not shared.
        return object()
    finally:
        _INSIDE_RULE.reset(token)


def _source(traced: Any) -> str:
    return str(getattr(getattr(traced, "debug_info", None), "func_src_info", ""))


def _is_trusted(source: str) -> bool:
    return any(folder in source for folder in _TRUSTED)


def _parameter(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr), tuple(map(_bits, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value)
    if type(value) in (tuple, list):
        return tuple(map(_parameter, value))
    if isinstance(value, np.ndarray | float):
        return _bits(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _bits(value: Any) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:  # A tracer or a key.
        return object()
    return object() if array.dtype.hasobject else (array.dtype, array.shape, array.tobytes())
