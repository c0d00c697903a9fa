"""Functions as programs: traced now, with the arrays that they hold as data, and with no reference left to them.

JAX keys its caches on a function's identity. They would miss a change in what it refers to, compile again for an equal
function, and keep its closure alive. So no user's function is given to `jit`. It is traced in every call, since only
that shows what it computes now, and equal traces become one `Program`, which `jit` compiles once.

A trace is remembered only where nothing can change it: for jaxpf's own functions, applied to programs and to data.
"""

import collections
import contextlib
import enum
import functools
import sys
import types
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import compress
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.tree_util import Partial, PyTreeDef
from jax.typing import ArrayLike

from jaxpf.protocols import Function, PyTree
from jaxpf.runtime.internal import jaxprs
from jaxpf.runtime.internal.budget import limited_jit, on_release
from jaxpf.runtime.internal.dependence import without_dead_code
from jaxpf.runtime.internal.fingerprints import Rules, fingerprint
from jaxpf.runtime.internal.jaxprs import Atom, Traced, evaluate, examples_of, is_plain_call, trace
from jaxpf.runtime.internal.shard_maps import as_unvarying, call_on_callers_mesh, with_unvarying_types
from jaxpf.runtime.modes import Modes, callers_modes, in_modes, own_modes
from jaxpf.runtime.sharding import on_mesh, on_mesh_of, replicated, with_axes_of
from jaxpf.runtime.trees import as_pytree, is_traced, type_of

Entry = TypeVar("Entry")

# This many programs are shared, and as many traces are remembered.
CAPACITY = 512
_MUTATION = (
    "A model's functions cannot change a Flax module that was made outside them, as dropout changes its counter. Call "
    "a copy, as in nnx.clone(net)(x), or switch dropout off with net.eval()."
)


class Program:
    """A traced function, called as `program(held, *arguments)`. Equal programs are one object."""

    def __init__(self, jaxpr: Jaxpr, outputs: PyTreeDef) -> None:
        self.jaxpr, self.outputs, self.mesh = jaxpr, outputs, jax.sharding.get_abstract_mesh()

    def __call__(self, held: Sequence[Array], *arguments: PyTree) -> PyTree:
        return self.with_operations(evaluate, held, *arguments)

    def with_operations(self, run: Callable[..., list[Array]], held: Sequence[Array], *arguments: PyTree) -> PyTree:
        """The call, with `run(jaxpr, *inputs)` to carry out the operations."""
        inputs = *as_unvarying(held), *jax.tree.leaves(arguments)
        return self.outputs.unflatten(with_axes_of(self.mesh, functools.partial(run, self.jaxpr), *inputs))


@functools.partial(limited_jit, static_argnums=0)
def _compiled(program: Program, *inputs: Array) -> list[Array]:
    return evaluate(program.jaxpr, *inputs)


class _Stepwise(Program):
    """Under `disable_jit`, the function itself, so that a print shows values and an error shows the line."""

    def __init__(self, program: Program, structure: PyTreeDef, modes: Modes) -> None:
        super().__init__(program.jaxpr, program.outputs)
        self.structure, self.modes = structure, modes

    def __call__(self, held: Sequence[Array], *arguments: PyTree) -> PyTree:
        with in_modes(self.modes):
            results = self.structure.unflatten(held[len(held) - self.structure.num_leaves :])(*arguments)
        return jax.tree.map(jnp.asarray, results)


def as_data(fn: Function, *examples: PyTree) -> Partial:
    """`fn` as it is now, for arguments like `examples`: a program, whose leaves are the arrays and numbers it uses.

    The result can be an argument of `jit`, and is never traced again. Another value of a parameter gives the same
    program with other leaves, and so needs no compile.
    """
    leaves, structure = jax.tree.flatten(as_pytree(fn))
    program, constants = _program_of(structure, leaves, examples, may_be_users=True)
    if jax.config.jax_disable_jit and not is_traced(constants):
        program = _Stepwise(program, structure, callers_modes())
    return Partial(program, on_mesh([*constants, *leaves]))


def closure_converted(fn: Function, *examples: PyTree) -> Partial:
    """`as_data` for a function of ours. Its plain numbers stay in the program, where XLA can fold them."""
    leaves, structure = jax.tree.flatten(as_pytree(fn))
    program, constants = _program_of(structure, leaves, examples)
    return Partial(program, [*constants, *leaves])


def hoisted(fn: Function, *examples: PyTree) -> Partial:
    """`closure_converted`, where all that does not depend on the arguments is computed now, and once.

    Arrays that only such work reads are dropped, so their shapes are no part of the program.
    """
    traced = _trace(fn, *examples)
    jaxpr, _ = without_dead_code(traced.jaxpr, keep_inputs=True)
    given, arguments = jaxpr.invars[: len(traced.constants)], jaxpr.invars[len(traced.constants) :]
    known, is_known = dict(zip(given, traced.constants, strict=True)), set(given)
    now, left = list[JaxprEqn](), list[JaxprEqn]()
    for equation in jaxpr.eqns:
        is_later = equation.effects or any(isinstance(x, Var) and x not in is_known for x in equation.invars)
        (left if is_later else now).append(equation)
        is_known.update(() if is_later else equation.outvars)
    needed = {x for atoms in (jaxpr.outvars, *(e.invars for e in left)) for x in atoms if isinstance(x, Var)}
    if made := [x for equation in now for x in equation.outvars if x in needed]:
        work, used = without_dead_code(jaxpr.replace(invars=given, eqns=now, outvars=made, effects=frozenset()))
        program = Partial(_share(work, jax.tree.structure([0] * len(made))), list(compress(traced.constants, used)))
        known.update(zip(made, run_compiled(program) if is_plain_call() else program(), strict=True))
    known = {variable: value for variable, value in known.items() if variable in needed}
    rest = jaxpr.replace(invars=[*known, *arguments], eqns=left)
    return Partial(_share(rest, traced.outputs), list(known.values()))


def run_compiled(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, for a callable pytree, by the compiled code of any earlier call that traced to the same program."""
    leaves, structure = jax.tree.flatten(fn)
    with on_mesh_of(leaves):
        program, constants = _program_of(structure, leaves, (), rules="ignored" if is_plain_call() else "traced")
        results = call_on_callers_mesh(functools.partial(_compiled, program), [*constants, *leaves])
        return program.outputs.unflatten(results)


def for_running(fn: Partial) -> Partial:
    """In a plain call, where nothing can differentiate `fn`, any earlier program with the same values serves for it."""
    program = _program_in(fn)
    if not is_plain_call() or type(program) is not Program:
        return fn
    return Partial(_share(program.jaxpr, program.outputs, "ignored"), *fn.args)


def result_of(fn: Function) -> PyTree:
    """The shapes and types of what a function from `as_data` returns."""
    return _program_in(fn).outputs.unflatten(examples_of(jaxpr_of(fn).outvars))


def jaxpr_of(fn: Function) -> Jaxpr:
    return _program_in(fn).jaxpr


def numbers_written_in(fn: Function) -> list[Array]:
    """The constants of a function from `as_data` that are not among its leaves, such as its integers."""
    atoms = [*jaxpr_of(fn).outvars, *(atom for equation in jaxpr_of(fn).eqns for atom in equation.invars)]
    return [atom.val for atom in atoms if isinstance(atom, Literal)]


def ingredients_of(fn: Partial) -> tuple[list[str], list[Array]]:
    """The names of the operations that a function from `as_data` needs, and all the constants that they use."""
    jaxpr, used = without_dead_code(jaxpr_of(fn))
    every = list(jaxprs.operations(jaxpr))
    written = [atom.val for equation in every for atom in equation.invars if isinstance(atom, Literal)]
    nested = [x for equation in every for value in equation.params.values() for x in jaxprs.constants_of(value)]
    return [equation.primitive.name for equation in every], [*compress(fn.args[0], used), *written, *nested]


def has_forward_mode(fn: Function) -> bool:
    """Whether `jax.jvp` can differentiate a function from `as_data`. It cannot pass through a `custom_vjp`."""
    return not jaxprs.count_primitive(jaxpr_of(fn), "custom_vjp_call")


def holds_name(fn: Function, name: str) -> bool:
    """Whether a function from `as_data` computes a value that was `named` so."""
    return any(e.primitive.name == "name" and e.params["name"] == name for e in jaxprs.operations(jaxpr_of(fn)))


def stop_sharing(tree: PyTree) -> None:
    """Makes later functions with the programs in `tree` start afresh, so that a warning in a trace is given again."""
    for part in _static_parts(jax.tree.structure(tree)):
        if isinstance(part, Program):
            _SHARED.pop((fingerprint(part.jaxpr), part.outputs), None)


_SHARED: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_REMEMBERED: collections.OrderedDict[Hashable, tuple[Program, list[Array]]] = collections.OrderedDict()
on_release(_SHARED.clear)
on_release(_REMEMBERED.clear)


def _program_in(fn: Function) -> Program:
    return cast(Program, cast(Partial, fn).func)


def _program_of(
    structure: PyTreeDef, leaves: list[Array], examples: PyTree, may_be_users: bool = False, rules: Rules = "traced"
) -> tuple[Program, list[Array]]:
    """The program of a flattened function, and the constants that go before its leaves."""
    flat_examples, signature = jax.tree.flatten(examples)
    is_ours, key = all(map(_never_changes, _static_parts(structure))), None
    if is_ours and all(map(_never_changes, _static_parts(signature))):
        kinds = tuple(map(jax.typeof, (*leaves, *flat_examples)))
        key = structure, signature, kinds, rules, _trace_context(), tuple(callers_modes().values())
        if (found := _REMEMBERED.get(key)) is not None:
            return _keep(_REMEMBERED, key, found)

    is_users = may_be_users and not is_ours
    with in_modes(callers_modes()) if is_users else own_modes(), _explaining_mutation():
        traced = _trace(lambda leaves, *arguments: structure.unflatten(leaves)(*arguments), leaves, *examples)
    jaxpr, constants, outputs = _numbers_as_inputs(traced) if is_users else traced
    found = _share(jaxpr, outputs, rules), list(map(_own_copy, constants))
    return found if key is None or is_traced(constants) else _keep(_REMEMBERED, key, found)


@contextlib.contextmanager
def _explaining_mutation() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error).__name__ == "TraceContextError" and _MUTATION not in getattr(error, "__notes__", ()):
            error.add_note(_MUTATION)
        raise


def _static_parts(node: object) -> Iterator[object]:
    """The classes, functions and settings in a pytree's structure."""
    if isinstance(node, PyTreeDef):
        if (parts := node.node_data()) is not None:
            kind, data = parts
            yield kind
            # Partial keeps its function in a wrapper.
            yield from _static_parts(getattr(data, "fun", data) if kind is Partial else data)
            for child in node.children():
                yield from _static_parts(child)
    elif isinstance(node, tuple | list) or (_is_frozen(node) and not isinstance(node, type)):
        yield type(node)
        for part in node if isinstance(node, tuple | list) else vars(node).values():
            yield from _static_parts(part)
    else:
        yield node


def _is_frozen(x: object) -> bool:
    return getattr(getattr(x, "__dataclass_params__", None), "frozen", False) and _is_ours(type(x))


def _never_changes(part: object) -> bool:
    """Whether it is a plain value, a program, one of jaxpf's definitions, or a container with no user's methods."""
    if isinstance(part, type):
        is_method = lambda name: name == "__call__" or not (name.startswith("_") or name in vars(part)["_fields"])
        is_record = part.__bases__ == (tuple,) and "_fields" in vars(part) and not any(map(is_method, vars(part)))
        return part in (tuple, list, dict, type(None), Partial) or _is_ours(part) or is_record
    if isinstance(part, types.FunctionType):
        return _is_ours(part)
    return type(part) is Program or isinstance(part, None | int | float | str | np.dtype | np.number | enum.Enum)


def _is_ours(definition: type | types.FunctionType) -> bool:
    """Whether a module of jaxpf's defines it under its name. A closure is not, since it may hold anything."""
    if not str(definition.__module__).startswith("jaxpf."):
        return False
    found: object = sys.modules[definition.__module__]
    for name in definition.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is definition or getattr(found, "__wrapped__", None) is definition


def _trace(fn: Function, *examples: PyTree) -> Traced:
    traced = trace(fn, *replicated(jax.tree.map(type_of, examples)))
    return traced._replace(jaxpr=with_unvarying_types(traced.jaxpr))


def _numbers_as_inputs(traced: Traced) -> Traced:
    """Real numbers written into the program become inputs, so that another value of a parameter needs no compile."""
    jaxpr, numbers = traced.jaxpr, dict[Var, Array]()

    def lift(atom: Atom) -> Atom:
        if not isinstance(atom, Literal) or not jnp.issubdtype(jaxprs.types_of([atom])[0].dtype, jnp.floating):
            return atom
        if not np.isfinite(atom.val).all():
            return atom
        numbers[variable := Var(atom.aval)] = atom.val
        return variable

    # XLA turns a known power such as x ** 2.0 into a product.
    equations = [e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars))) for e in jaxpr.eqns]
    outputs = list(map(lift, jaxpr.outvars))
    lifted = jaxpr.replace(invars=[*numbers, *jaxpr.invars], eqns=equations, outvars=outputs)
    return Traced(lifted, [*numbers.values(), *traced.constants], traced.outputs)


def _own_copy(constant: ArrayLike) -> Array:
    """A JAX array. NumPy's could change in place, and a plain number would be written into the next program."""
    if isinstance(constant, jax.Array):
        return constant
    kind = jax.typeof(constant)
    value = np.array(constant, kind.dtype)
    return _on_device(value) if kind.shape else _number(value.tobytes(), kind.dtype, kind.weak_type)


@functools.lru_cache(CAPACITY)
def _number(bits: bytes, dtype: np.dtype, is_weak: bool) -> Array:
    """The same few numbers recur in every call, and a transfer costs more than tracing them does."""
    (value,) = np.frombuffer(bits, dtype)
    return _on_device(value.item() if is_weak else value)


def _on_device(value: ArrayLike) -> Array:
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(_NO_MESH), jax.debug_nans(False):
        return jax.device_put(value)


_NO_MESH = jax.sharding.AbstractMesh((), ())


def _share(jaxpr: Jaxpr, outputs: PyTreeDef, rules: Rules = "traced") -> Program:
    return _keep(_SHARED, (fingerprint(jaxpr, rules), outputs), Program(jaxpr, outputs))


def _keep(table: collections.OrderedDict[Hashable, Entry], key: Hashable, entry: Entry) -> Entry:
    """The table's entry for `key`, which is `entry` if it had none. The one that was used longest ago makes room."""
    entry = table.setdefault(key, entry)
    table.move_to_end(key)
    if len(table) > CAPACITY:
        table.popitem(last=False)
    return entry


@jax.tree_util.register_static
class _Context:
    pass


@functools.partial(jax.jit, inline=True)
def _trace_context() -> _Context:
    """One object for each state of the settings that tracing depends on, such as float64, since `jit` keys on them."""
    return _Context()
