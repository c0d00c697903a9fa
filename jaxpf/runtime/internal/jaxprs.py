"""Making, reading and running jaxprs, JAX's record of the operations that a function performs.

The supported versions of JAX lay a jaxpr out in different ways. The other modules here see it only through these.
"""

import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeGuard, TypeVar, cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.tree_util import PyTreeDef

from jaxpf.protocols import PyTree

Atom: TypeAlias = Var | Literal
Parameters: TypeAlias = dict[str, Any]
"""The static arguments of one operation."""
Value = TypeVar("Value")


class Traced(NamedTuple):
    """A traced function. Its jaxpr takes the `constants`, and then the leaves of the arguments."""

    jaxpr: Jaxpr
    constants: list[Array]
    outputs: PyTreeDef


def trace(fn: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """`fn`, traced now for arguments like `examples`."""
    flat_examples, signature = jax.tree.flatten(examples)
    outputs = []

    # JAX sees only a new function of flat arrays, so none of its caches can answer for `fn` or hold on to it.
    def flat(*arguments: Array) -> list[Array]:
        results, structure = jax.tree.flatten(fn(*jax.tree.unflatten(signature, arguments)))
        outputs.append(structure)
        return results

    if _can_trace_directly() and jax.sharding.get_abstract_mesh().empty:
        jaxpr, constants = _trace_directly(flat, flat_examples)
    else:
        closed = jax.make_jaxpr(flat)(*flat_examples)
        jaxpr, constants = bare(closed), closed.consts
    return Traced(jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]), [*constants], outputs.pop())


def _trace_directly(flat: Callable[..., list[Array]], examples: list[PyTree]) -> tuple[Jaxpr, list[Array]]:
    """`make_jaxpr` first builds a `jit`, which takes longer than tracing a small function does."""
    source = optional("jax.extend.core", "DebugInfo")("jaxpf", "a function given to jaxpf", None, None)
    wrapped = optional("jax.extend.linear_util", "wrap_init")(flat, debug_info=source)
    tracer = optional("jax.interpreters.partial_eval", "trace_to_jaxpr_dynamic")
    jaxpr, _, constants = tracer(wrapped, list(map(jax.typeof, examples)))
    return jaxpr, constants


@functools.cache
def _can_trace_directly() -> bool:
    try:
        return len(_trace_directly(lambda x: [x], [jax.ShapeDtypeStruct((), bool)])[0].outvars) == 1
    except Exception:
        return False


def is_jaxpr(value: object) -> TypeGuard[Jaxpr]:
    return hasattr(value, "eqns")


def bare(jaxpr: Any) -> Jaxpr:
    """JAX 0.10 wraps a jaxpr in another class to attach its constants. Later versions have the one class."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def constants_of(jaxpr: Jaxpr) -> list[Array]:
    return list(getattr(jaxpr, "consts", ()))


def types_of(atoms: Sequence[Atom]) -> list[ShapedArray]:
    return [cast(ShapedArray, atom.aval) for atom in atoms]


def shapes_of(atoms: Sequence[Atom]) -> list[tuple[int, ...]]:
    return [getattr(atom.aval, "shape", ()) for atom in atoms]


def examples_of(atoms: Sequence[Atom]) -> list[jax.ShapeDtypeStruct]:
    """Their shapes and types, with nothing about devices."""
    return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types_of(atoms)]


def evaluate(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def apply_equation(equation: JaxprEqn, *inputs: Array) -> list[Array]:
    """One operation of a jaxpr, on other inputs."""
    variables = [Var(x.aval) for x in equation.invars]
    alone = equation.replace(invars=[*variables])
    return evaluate(_empty().replace(invars=variables, outvars=alone.outvars, eqns=[alone]), *inputs)


@functools.cache
def _empty() -> Jaxpr:
    return trace(lambda: None).jaxpr


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any], Value] = lambda x: x,
) -> list[Value]:
    """Runs a jaxpr with `apply` in the place of each operation. Its own numbers enter through `constant`."""
    given, jaxpr = [*map(constant, constants_of(jaxpr)), *inputs], bare(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    read = lambda atoms: [constant(x.val) if isinstance(x, Literal) else values[x] for x in atoms]
    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def retraced(value: object, run: Callable[..., list[Array]]) -> object:
    """A jaxpr, traced again by `run(jaxpr, *inputs)`; or an operation's parameter, with that done to each in it."""
    if not is_jaxpr(value):
        return tuple(retraced(part, run) for part in value) if type(value) is tuple else value
    closed = jax.make_jaxpr(functools.partial(run, value))(*examples_of(bare(value).invars))
    return bare(closed) if isinstance(value, Jaxpr) else closed


def with_parts_retraced(equation: JaxprEqn, run: Callable[..., list[Array]]) -> JaxprEqn:
    return equation.replace(params={name: retraced(value, run) for name, value in equation.params.items()})


def scan_operands(given: Parameters, inputs: list[Value]) -> tuple[list[Value], list[Value], list[Value]]:
    """Those that every turn is given, those that are carried, and those with a row for each turn."""
    num_fixed, num_carried = (
        map(len, given["ft_in"].unpack()[:2]) if "ft_in" in given else (given["num_consts"], given["num_carry"])
    )
    return inputs[:num_fixed], inputs[num_fixed:][:num_carried], inputs[num_fixed + num_carried :]


def operations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All that the jaxpr holds, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from operations(inner)


def count_primitive(jaxpr: Jaxpr, name: str) -> int:
    return sum(equation.primitive.name == name for equation in operations(jaxpr))


def optional(module: str, name: str) -> Any:
    """A name of JAX's that only saves time, or None if this version lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def vmap_size() -> int | None:
    """The members of the `vmap`s that enclose the call, if any do. One around a program traced earlier is not seen."""
    batches = [trace for trace in _enclosing_traces() if type(trace).__name__ == "BatchTrace"]
    sizes = [getattr(getattr(trace, "axis_data", None), "size", None) for trace in batches]
    return math.prod(size for size in sizes if isinstance(size, int)) if batches else None


def is_plain_call() -> bool:
    """Whether JAX is known to compile and run at once: under no transformation, on no mesh, and with `jit` enabled."""
    is_eager = [type(trace).__name__ for trace in _enclosing_traces()] == ["EvalTrace"]
    return is_eager and not jax.config.jax_disable_jit and jax.sharding.get_abstract_mesh().empty


_take_current_trace = optional("jax.extend.core", "take_current_trace")


def _enclosing_traces() -> list[object]:
    """The transformations around the call, innermost first. JAX tells only by the names of its own classes."""
    traces: list[object] = []
    if _take_current_trace is not None:
        with _take_current_trace() as current:
            while current is not None:
                traces.append(current)
                current = getattr(current, "parent_trace", None)
    return traces
