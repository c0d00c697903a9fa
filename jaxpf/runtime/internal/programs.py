"""Functions as programs: traced now, with what they hold as data, and with no reference left to the function.

JAX keys its caches on a function's identity. They would miss a change in what it refers to, compile again for an equal
function, and keep its closure alive. So no user's function is given to `jit`: only its program is.
"""

import collections
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial

from jaxpf.runtime.internal.fingerprints import fingerprint
from jaxpf.runtime.internal.references import References
from jaxpf.runtime.internal.varying import apply_equation, as_unvarying, with_unvarying_types
from jaxpf.runtime.modes import callers_modes, in_modes, own_modes
from jaxpf.runtime.sharding import on_mesh, replicated, with_axes_of
from jaxpf.runtime.staging import as_pytree, is_traced, type_of

# This many programs keep their compiled code, and as many traces are remembered.
CAPACITY = 512


class Program:
    """A traced function, called as `program(held, *arguments)`. Equal programs are one object."""

    never_changes = True

    def __init__(self, jaxpr: Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs, self.mesh = jaxpr, outputs, jax.sharding.get_abstract_mesh()

    def __call__(self, held: Sequence[Any], *arguments: Any) -> Any:
        inputs = *as_unvarying(held), *jax.tree.leaves(arguments)
        return self.outputs.unflatten(with_axes_of(self.mesh, functools.partial(_evaluate, self.jaxpr), *inputs))

    @functools.cached_property
    def compiled(self) -> Callable[..., list[Any]]:
        """The program under a `jit` of its own, on flat arrays."""
        return jax.jit(functools.partial(_evaluate, self.jaxpr))

    @functools.cached_property
    def pruned(self) -> tuple[Callable[..., list[Any]], list[bool]]:
        """`compiled`, on only the arrays that it uses, and which those are. A call pays for each that it is given."""
        jaxpr, used = dce_jaxpr(self.jaxpr, [True] * len(self.jaxpr.outvars))
        return jax.jit(functools.partial(_evaluate, jaxpr)), used


class _Stepwise(Program):
    """Under `disable_jit`, the function itself, so that a print shows values and an error shows the line."""

    def __init__(self, program: Program, structure: Any, modes: dict[Any, Any]) -> None:
        super().__init__(program.jaxpr, program.outputs)
        self.structure, self.modes = structure, modes

    def __call__(self, held: Sequence[Any], *arguments: Any) -> Any:
        with in_modes(self.modes):
            results = self.structure.unflatten(held[len(held) - self.structure.num_leaves :])(*arguments)
        return jax.tree.map(jnp.asarray, results)


def closure_converted(fn: Callable[..., Any], *examples: Any) -> Partial:
    """`fn`, for arguments like `examples`, with every array that it closes over turned into a leaf."""
    leaves, structure = jax.tree.flatten(as_pytree(fn))
    jaxpr, outputs, constants = _trace(structure, leaves, examples)
    return Partial(_share(jaxpr, outputs), [*constants, *leaves])


def hoisted(fn: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`fn`, for arguments like `examples`. All that does not depend on them is computed now, and once."""
    jaxpr, outputs, constants = _trace(jax.tree.structure(Partial(fn)), [], examples)
    jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    known, left = dict(zip(jaxpr.invars, constants, strict=False)), []
    for equation in jaxpr.eqns:
        if equation.effects or any(isinstance(x, Var) and x not in known for x in equation.invars):
            left.append(equation)
        else:
            operands = (x.val if isinstance(x, Literal) else known[x] for x in equation.invars)
            known.update(zip(equation.outvars, apply_equation(equation, *operands), strict=True))
    needed = {x for atoms in (jaxpr.outvars, *(e.invars for e in left)) for x in atoms if isinstance(x, Var)}
    known = {variable: value for variable, value in known.items() if variable in needed}
    rest = jaxpr.replace(invars=[*known, *jaxpr.invars[len(constants) :]], eqns=left)
    return lambda *arguments: outputs.unflatten(_evaluate(rest, *known.values(), *jax.tree.leaves(arguments)))


def as_data(fn: Callable[..., Any], *examples: Any) -> Partial:
    """`closure_converted` for a user's function: its numbers are leaves too. It is traced if it may have changed."""
    leaves, structure = jax.tree.flatten(as_pytree(fn))
    program, constants = shared_program(structure, leaves, examples, is_users=True)
    if jax.config.jax_disable_jit and not is_traced(constants):
        program = _Stepwise(program, structure, callers_modes())
    return Partial(program, on_mesh([*constants, *leaves]))


def shared_program(structure: Any, leaves: list[Any], examples: Any, is_users: bool) -> tuple[Program, list[Any]]:
    """The program of a flattened function, and the constants that go before its leaves."""
    references, key = References(structure), None
    flat_examples, signature = jax.tree.flatten(examples)
    if references.description is not None:
        types = tuple(x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in (*leaves, *flat_examples))
        key = references.description, signature, types, trace_context(), tuple(callers_modes().values())
        if (found := _REMEMBERED.get(key)) is not None:
            return found[:2]

    is_users &= references.any_users
    with in_modes(callers_modes()) if is_users else own_modes():
        jaxpr, outputs, constants = _trace(structure, leaves, examples)
    if is_users:
        jaxpr, constants = _numbers_as_inputs(jaxpr, constants)
    program, constants = _share(jaxpr, outputs), list(map(_own_copy, constants))
    # A function that changed what it refers to, as a counter does, must be called again.
    if key is not None and not is_traced(constants) and References(structure).description == references.description:
        _remember(key, program, constants, references.anchors)
    return program, constants


def result_of(program: Partial) -> Any:
    """The shapes and types of what a function from this module returns."""
    traced: Any = program.func
    avals: Any = (variable.aval for variable in traced.jaxpr.outvars)
    return traced.outputs.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals)


def stop_sharing(tree: Any) -> None:
    """Makes later functions with the programs in `tree` start afresh, so that a warning in a trace is given again."""
    programs = [x for x in References(jax.tree.structure(tree)).anchors if isinstance(x, Program)]
    for program in programs:
        _SHARED.pop((fingerprint(program.jaxpr), program.outputs), None)


_SHARED: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_REMEMBERED: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


def _trace(structure: Any, leaves: list[Any], examples: Any) -> tuple[Jaxpr, Any, list[Any]]:
    """A program that takes the constants, the leaves and the arguments; its result's structure; and the constants."""
    flat_examples, signature = jax.tree.flatten(examples)
    outputs = []

    # JAX sees only a new function of flat arrays, so none of its caches can hold on to a structure.
    def flat(leaves: list[Any], arguments: list[Any]) -> list[Any]:
        results, result_structure = jax.tree.flatten(
            structure.unflatten(leaves)(*jax.tree.unflatten(signature, arguments))
        )
        outputs.append(result_structure)
        return results

    traced = jax.make_jaxpr(flat)(*replicated(jax.tree.map(type_of, (leaves, flat_examples))))
    jaxpr = traced.jaxpr.replace(constvars=[], invars=[*traced.jaxpr.constvars, *traced.jaxpr.invars])
    return with_unvarying_types(jaxpr), outputs.pop(), list(traced.consts)


def _numbers_as_inputs(jaxpr: Jaxpr, constants: list[Any]) -> tuple[Jaxpr, list[Any]]:
    """Real numbers written into the program become inputs, so that another value of a parameter needs no compile."""
    numbers: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or not jnp.issubdtype(jnp.result_type(atom.val), jnp.floating):
            return atom
        if not np.isfinite(atom.val).all():
            return atom
        numbers[variable := Var(atom.aval)] = atom.val
        return variable

    # XLA turns a known power such as x ** 2.0 into a product.
    equations = [e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars))) for e in jaxpr.eqns]
    outputs = list(map(lift, jaxpr.outvars))
    lifted = jaxpr.replace(invars=[*numbers, *jaxpr.invars], eqns=equations, outvars=outputs)
    return lifted, [*numbers.values(), *constants]


def _own_copy(constant: Any) -> Any:
    """A JAX array. NumPy's could change in place, and a plain number would be written into the next program."""
    if isinstance(constant, jax.Array):
        return constant
    kind = jax.typeof(constant)
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(_NO_MESH), jax.debug_nans(False):
        value = np.array(constant, kind.dtype)
        return jax.device_put(value.item() if kind.weak_type and not kind.shape else value)


_NO_MESH = jax.sharding.AbstractMesh((), ())


def _share(jaxpr: Jaxpr, outputs: Any) -> Program:
    key = fingerprint(jaxpr), outputs
    program = _SHARED.setdefault(key, Program(jaxpr, outputs))
    _SHARED.move_to_end(key)
    _trim(_SHARED)
    return program


def _remember(key: Hashable, program: Program, constants: list[Any], anchors: list[Any]) -> None:
    """Until anything that the key names by its address is freed."""
    forget = lambda _, table=_REMEMBERED: table.pop(key, None)
    watch = lambda x: weakref.ref(x, forget) if type(x).__weakrefoffset__ else x
    _REMEMBERED[key] = program, constants, list(map(watch, anchors))
    _trim(_REMEMBERED)


def _trim(table: collections.OrderedDict[Hashable, Any]) -> None:
    if len(table) > CAPACITY:
        table.popitem(last=False)


def _evaluate(jaxpr: Jaxpr, *arguments: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


@jax.tree_util.register_static
class _Context:
    pass


@functools.partial(jax.jit, inline=True)
def trace_context() -> _Context:
    """One object for each state of the settings that tracing depends on, such as float64, since `jit` keys on them."""
    return _Context()
