"""What a function refers to now. While that is unchanged, tracing it again would give the same program.

This only ever saves a trace. A function that refers to anything not understood here is traced at every call.
"""

import collections
import dis
import functools
import itertools
import operator
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

# What these packages define is taken never to change.
_LIBRARIES = frozenset(
    ["abc", "builtins", "functools", "jax", "jaxlib", "jaxpf", "math", "numpy", "operator", "optax", "typing"]
)
# Code that uses one of these names may read something that no walk would find.
_READS_FILES = {"fromfile", "genfromtxt", "load", "loadtxt", "memmap", "open", "read_events"}
_DRAWS_AT_RANDOM = {"default_rng", "rand", "randn", "standard_normal"}
_READS_OUTSIDE = _READS_FILES | _DRAWS_AT_RANDOM | {"__globals__", "__import__", "eval", "exec", "globals", "input"}
_VALUES = (type(None), type(...), bool, int, str, bytes, range)
SHORTCUT = "_jaxpf_shortcut"
# Beyond these sizes, looking would take as long as tracing.
MAX_PARTS = 10_000
MAX_BYTES = 2**21

# A short description for each structure that leads to nothing but the libraries' own definitions, as most do.
_SETTLED: dict[Any, object] = {}
MAX_SETTLED = 4096


class _Opaque(Exception):
    pass


class _Plain:
    pass


class References:
    """A walk from the functions in a pytree's structure through their closures, globals and attributes.

    Attributes:
        description: Equal for two walks that met the same things, as long as the `anchors` of the first are alive.
            It refers to none of them. None if something was not understood.
        anchors: What was met, and is described by its address.
        any_users: Whether any function is from outside the libraries.
    """

    def __init__(self, structure: Any) -> None:
        self.anchors: list[Any] = []
        self.any_users = False
        self._met: list[Any] = []
        self._seen: dict[int, int] = {}
        self._alive: list[Any] = []
        self._read: list[tuple[Any, list[Any]]] = []
        self._is_settled = True
        try:
            self._visit_structure(structure)
            self.description: Hashable | None = tuple(self._met)
        except (_Opaque, RecursionError, ValueError, TypeError):  # The last two: a node that cannot be compared.
            self.description, self.any_users = None, True

    def are_unchanged(self) -> bool:
        """Whether all that the walk met still leads to the same things. Far quicker than another walk."""
        if self.description is None:
            return False
        blank = References(jax.tree.structure(0))
        try:
            return all(_are_same(x, blank._parts(x), parts) for x, parts in self._read)
        except _Opaque:
            return False

    def _visit_structure(self, structure: Any) -> None:
        node = structure.node_data()
        if node is None:
            return self._met.append(None)
        if (token := _SETTLED.get(structure)) is not None:
            return self._met.append(token)
        start, was_settled, children = len(self._met), self._is_settled, structure.children()
        self._met.append(len(children))
        self._is_settled = True
        self._visit(node[0])
        # Partial keeps its function in a wrapper, which is new each time.
        data = getattr(node[1], "fun", node[1]) if node[0] is jax.tree_util.Partial else node[1]
        self._visit(tuple(data) if node[0] is dict else data)
        for child in children:
            self._visit_structure(child)
        if self._is_settled and len(_SETTLED) < MAX_SETTLED:
            self._met[start:] = [_SETTLED.setdefault(structure, object())]
        self._is_settled &= was_settled

    def _visit(self, x: Any) -> None:
        kind, met = type(x), self._met
        if kind in _VALUES or isinstance(x, np.dtype):
            return met.extend((kind, x))
        if isinstance(x, float | complex | np.number | np.bool_):
            return met.extend((kind.__name__, repr(x)))  # NaN equals itself here, and 0.0 is not −0.0.
        if _is_library_definition(x):
            return met.append(x)
        if kind is tuple:
            met.append(len(x))
            return self._visit_all(x)
        if len(met) > MAX_PARTS:
            raise _Opaque
        is_record = _is_record(x)
        self._is_settled &= is_record and _in_library(kind.__module__)
        if id(x) in self._seen:
            return met.extend((_Opaque, self._seen[id(x)]))
        if not is_record:
            # Were it freed during the walk, something else could take its address.
            self._alive.append(x)
            self._seen[id(x)] = len(self._seen)
        parts = self._parts(x)
        if parts and not (is_record and _in_library(kind.__module__)):
            self._read.append((x, parts))
        met.append(len(parts))
        self._visit_all(parts)

    def _visit_all(self, parts: Any) -> None:
        if len(parts) > MAX_PARTS:
            raise _Opaque
        for part in parts:
            self._visit(part)

    def _parts(self, x: Any) -> list[Any]:
        """What `x` leads to."""
        kind = type(x)
        if isinstance(x, types.FunctionType):
            return self._function(self._anchored(x))
        if isinstance(x, type):
            return self._users_class(self._anchored(x))
        if isinstance(x, tuple | list | frozenset | set):
            return [kind, *x, getattr(x, "__dict__", None)]
        if isinstance(x, dict):
            return [kind, *x, *x.values(), getattr(x, "__dict__", None)]
        if isinstance(x, types.ModuleType) and _in_library(x.__name__) and x.__name__ != "numpy.random":
            return [x.__name__]
        if kind is np.ndarray and x.nbytes <= MAX_BYTES and not x.dtype.hasobject:
            return [x.dtype, x.shape, hash(x.tobytes())]
        if isinstance(x, types.MethodType):
            return [self._anchored(x).__func__, x.__self__]
        if isinstance(x, functools.partial):
            return [x.func, x.args, x.keywords]
        if isinstance(x, staticmethod | classmethod):
            return [x.__func__]
        if isinstance(x, property):
            return [x.fget]
        if _is_fixed(x):
            self._anchored(x)
            return []
        if kind is types.SimpleNamespace or _keeps_all_in_dict(kind):
            # What we leave on a model to save time is no part of it.
            return [kind, *(part for item in vars(x).items() if item[0] != SHORTCUT for part in item)]
        raise _Opaque

    def _anchored(self, x: Any) -> Any:
        self.anchors.append(x)
        self._met.append(id(x))
        return x

    def _function(self, fn: types.FunctionType) -> list[Any]:
        module = fn.__globals__.get("__name__", "")
        in_library = _in_library(module)
        if in_library and fn.__name__ in _READS_OUTSIDE:
            raise _Opaque
        try:
            parts = [cell.cell_contents for cell in fn.__closure__ or ()] + [fn.__defaults__, fn.__kwdefaults__]
        except ValueError:  # An empty cell.
            raise _Opaque from None
        if in_library:
            return parts
        self.any_users = True
        names = _names(fn.__code__)
        used = [fn.__globals__.get(name) for name in names]
        if "random" in names and any(part is np for part in (*used, *parts)):
            scope = collections.ChainMap(dict(zip(fn.__code__.co_freevars, parts, strict=False)), fn.__globals__)
            if any(scope.get(owner) is not jax for owner in _owners_of_random(fn.__code__)):
                raise _Opaque
        return [*parts, *used, vars(fn), fn.__code__]

    def _users_class(self, cls: type) -> list[Any]:
        self.any_users = True
        is_code = lambda value: isinstance(value, types.FunctionType | staticmethod | classmethod)
        bookkeeping = lambda name, value: name.startswith(("__", "_abc_")) and not is_code(value)
        slot = lambda value: type(value).__name__ == "_tuplegetter"
        members = [item for item in vars(cls).items() if not bookkeeping(*item) and not slot(item[1])]
        return [type(cls), *cls.__bases__, *(part for item in members if item[0] != "__repr__" for part in item)]


def _are_same(x: Any, now: list[Any], before: list[Any]) -> bool:
    """Of the parts of x. Those of an array are worked out anew each time."""
    return now == before if type(x) is np.ndarray else len(now) == len(before) and all(map(operator.is_, now, before))


def _in_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _is_library_definition(x: Any) -> bool:
    """A class or a function at the top of a library's module."""
    if isinstance(x, type):
        return _in_library(x.__module__)
    if type(x) is not types.FunctionType or not _in_library(module := x.__globals__.get("__name__", "")):
        return False
    is_defined_once = getattr(sys.modules.get(module), x.__name__, None) is x
    return x.__name__ not in _READS_OUTSIDE and (is_defined_once or ("<" not in x.__qualname__ and not x.__closure__))


def _is_record(x: Any) -> bool:
    """A named tuple or a frozen dataclass, which equals another only if its parts do."""
    parameters = getattr(type(x), "__dataclass_params__", None)
    return isinstance(x, tuple) or (parameters is not None and parameters.frozen and parameters.eq)


def _is_fixed(x: Any) -> bool:
    """An array of JAX's, a library's function that is compiled, a function's code, or a program of ours."""
    if isinstance(x, types.CodeType):
        return True
    if isinstance(x, types.BuiltinFunctionType):
        return _in_library(getattr(x.__self__, "__name__", ""))
    if isinstance(x, jax.Array):
        return not isinstance(x, jax.core.Tracer) and type(x).__name__ != "Ref"
    if isinstance(x, np.ufunc | jax.numpy.ufunc):
        return any(getattr(module, getattr(x, "__name__", ""), None) is x for module in (np, jax.numpy))
    if type(x).__name__ == "PjitFunction":
        return (
            _in_library(getattr(x.__wrapped__, "__globals__", {}).get("__name__", "")) and not x.__wrapped__.__closure__
        )
    return getattr(type(x), "never_changes", False)


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The globals and attributes that the code, or a function defined in it, may use."""
    imports = any(instruction.opname == "IMPORT_NAME" for instruction in dis.get_instructions(code))
    if imports or not _READS_OUTSIDE.isdisjoint(code.co_names):
        raise _Opaque
    inner = (name for constant in code.co_consts if isinstance(constant, types.CodeType) for name in _names(constant))
    return tuple(dict.fromkeys((*code.co_names, *inner)))


@functools.lru_cache(maxsize=4096)
def _owners_of_random(code: types.CodeType) -> frozenset[str]:
    """Each outer name x for which the code reads `x.random`, and "" if it reads the `random` of anything else."""
    is_outer = lambda load: load.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
    owners = {
        before.argval if is_outer(before) and not instruction.is_jump_target else ""
        for before, instruction in itertools.pairwise(dis.get_instructions(code))
        if instruction.argval == "random" and instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
    }
    inner = frozenset[str]().union(*(_owners_of_random(x) for x in code.co_consts if isinstance(x, types.CodeType)))
    return frozenset("" if owner in code.co_cellvars else owner for owner in owners | inner)


def _keeps_all_in_dict(kind: type) -> bool:
    """Whether the class and its bases are plain Python, with no slots."""
    plain = kind.__basicsize__ == _Plain.__basicsize__ and kind.__dictoffset__ != 0
    return plain and not any(vars(cls).get("__slots__") for cls in kind.__mro__)
