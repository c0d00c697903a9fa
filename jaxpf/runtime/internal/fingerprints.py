"""Tells whether two traces are the same program, so that they can share a compile. When in doubt, they are not.

Operations, types and constants can be compared directly. A custom derivative rule cannot: JAX stores it as a Python
function, which it traces only when it differentiates. Two rules count as the same only if

- both are the one rule of a function of jaxpf's, or of JAX's numerical library, such as `logaddexp`; or
- both trace to the same operations, and any rule that those hold is of the first kind.

A program that is about to run, and so will never be differentiated, is compared without its derivative rules.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Literal as OneOf

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxpf.runtime.internal.jaxprs import Atom, Parameters, bare, constants_of, is_jaxpr

Rules = OneOf["ignored", "traced", "by source"]
"""How derivative rules are compared. Inside a rule that was traced it is by source, or there would be no end."""

# The parameters that hold each operation's derivative rule. Those with capitals are JAX's announced replacements.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "differentiate_as": {"surrogate"},
    "CustomJVPTraced": {"jvp_rule"},
    "CustomVJPTraced": {"fwd", "bwd"},
    "CustomRoot": {"f", "solve", "tangent_solve"},
}
_OURS, _JAX = Path(__file__).parents[2], Path(jax.__file__).parent / "_src"
# No rule that is written in these places takes a function from its caller, as that of `custom_root` does.
_FIXED_RULES = _OURS, _JAX / "nn", _JAX / "numpy", _JAX / "scipy", _JAX / "lax" / "other.py"
_PLAIN = {bool, int, str, type(None)}
_KNOWN: weakref.WeakKeyDictionary[Jaxpr, dict[Rules, "Fingerprint"]] = weakref.WeakKeyDictionary()


class Fingerprint:
    """The operations of a program, their types and constants, and how they are wired. It is hashed only once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._hash == other._hash and self.parts == other.parts


def fingerprint(jaxpr: Jaxpr, rules: Rules = "traced") -> Fingerprint:
    """Equal only for programs that are the same. It is valid for as long as `jaxpr` is alive."""
    known = _KNOWN.setdefault(jaxpr, {})
    if rules not in known:
        known[rules] = Fingerprint(tuple(_parts(jaxpr, lambda equation: rules)))
    return known[rules]


def application(equation: JaxprEqn, inputs: Sequence[object]) -> Hashable:
    """Equal only for the same operation on the same values. It is valid for as long as `inputs` are alive."""
    identity = lambda x: (jax.typeof(x), _bits(x)) if not isinstance(x, jax.Array) and not np.ndim(x) else id(x)
    return equation.primitive, equation.ctx, _parameters(equation, "traced"), tuple(map(identity, inputs))


def _parts(jaxpr: Jaxpr, rules_of: Callable[[JaxprEqn], Rules]) -> Iterator[Hashable]:
    numbers: dict[Atom, int] = {}

    def define(variables: Sequence[Var]) -> Hashable:
        numbers.update({variable: number for number, variable in enumerate(variables, len(numbers))})
        return tuple(variable.aval for variable in variables)

    read = lambda atoms: tuple((x.aval, _bits(x.val)) if isinstance(x, Literal) else numbers[x] for x in atoms)
    yield define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        parameters = _parameters(equation, rules_of(equation))
        yield equation.primitive, equation.ctx, parameters, read(equation.invars), define(equation.outvars)
    yield read(jaxpr.outvars)


def _parameters(equation: JaxprEqn, rules: Rules) -> Hashable:
    name, given = equation.primitive.name, dict(equation.params)
    # A high-level operation, such as einsum, is an object that has parameters of its own.
    if operation := given.pop("_prim", None):
        name, given = type(operation).__name__, given | operation.params
        given |= {"class": type(operation), "structure": (operation.in_tree, operation.out_tree)}
    if rules == "ignored":
        given = {key: value for key, value in given.items() if key not in _RULES.get(name, ())}
    elif name == "custom_jvp_call" and "jvp_jaxpr_fun" in given:
        given["jvp_jaxpr_fun"] = _derivative_rule(equation, rules)
    if name == "custom_vmap_call" and _is_written_in(source := _source(given.get("rule"), "debug"), _OURS):
        given["rule"] = source
    if operation and not _is_all_in_view(operation, given):
        return id(operation)
    return tuple((key, _parameter(value, rules)) for key, value in sorted(given.items()))


def _is_all_in_view(operation: object, given: Parameters) -> bool:
    """Whether a high-level operation is JAX's own, and holds no function that it has yet to trace."""
    is_function = lambda key, x: callable(x) and key != "policy" and not isinstance(x, type | jax.stages.Traced)
    return type(operation).__module__.startswith("jax.") and not any(map(is_function, given, given.values()))


def _derivative_rule(equation: JaxprEqn, rules: Rules) -> Hashable:
    given = equation.params
    rule, source = given["jvp_jaxpr_fun"], _source(given["jvp_jaxpr_fun"])
    if _is_written_in(source, *_FIXED_RULES):
        return source
    # A rule that is told which tangents are zero may do something else for each pattern of them.
    if rules == "by source" or given.get("symbolic_zeros", True):
        return object()
    try:
        jaxpr, constants, zeros = rule.call_wrapped(*[False] * (len(equation.invars) - given["num_consts"]))
    except Exception:  # A rule may refuse, and is then simply not shared.
        return object()
    # The rule that `defjvps` builds starts by calling its own function, whose rule is this very one.
    own_call = jaxpr.eqns[0] if source.startswith(f"jvp at {_JAX / 'custom_derivatives.py'}") else None
    parts = _parts(bare(jaxpr), lambda inner: "ignored" if inner is own_call else "by source")
    return Fingerprint((*parts, *map(_bits, (*constants, *constants_of(jaxpr))), *zeros))


def _source(rule: object, attribute: str = "debug_info") -> str:
    """Its name, and the file and line where it was written."""
    return str(getattr(getattr(rule, attribute, None), "func_src_info", ""))


def _is_written_in(source: str, *places: Path) -> bool:
    file = Path(source.partition(" at ")[2].rpartition(":")[0])
    return any(map(file.is_relative_to, places))


def _parameter(value: object, rules: Rules) -> Hashable:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, jax.stages.Traced):
        value = value.jaxpr
    if is_jaxpr(value):
        return fingerprint(bare(value), rules), tuple(map(_bits, constants_of(value)))
    if type(value) is tuple or type(value) is list:
        return tuple(_parameter(x, rules) for x in value)
    if isinstance(value, np.ndarray | np.inexact | float | complex):
        return _bits(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _bits(value: object) -> Hashable:
    try:
        array = np.asarray(value)
    except TypeError:  # A tracer or a key.
        return object()
    return object() if array.dtype.hasobject or isinstance(value, jax.Ref) else _Constant(array)


class _Constant:
    """A constant's exact value, in which NaN equals itself and 0.0 is not −0.0.

    JAX may keep a user's NumPy array without copying it. One that has changed since its trace equals nothing.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.kind, self.bits = array, (array.dtype, array.shape), array.tobytes()

    def __hash__(self) -> int:
        return hash(self.bits)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constant) or self.kind != other.kind:
            return False
        return self.bits == other.bits == self.array.tobytes() == other.array.tobytes()
