"""A function of a key, as a function of standard normals, so that a method can choose where its draws fall.

The draws are found in the function's trace. One is replaced only if nothing else is drawn from the same key, so for
independent standard normals the result has the law that it had before, whatever the function does with its keys.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.scipy.special import ndtr

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.jaxprs import Atom, apply_equation, bare, interpret, shapes_of, trace, types_of
from jaxpf.runtime.sharding import on_its_mesh

# A normal decides this many of the leading bits of a random word. The key decides the rest, so all stay uniform.
STEERED_BITS = 16
MAX_NORMALS = 256

Address = tuple[int, ...]
"""The number of an equation, after those of the calls that it lies in."""
Names = dict[Atom, np.ndarray]
"""For each variable that holds keys, an array of their names."""


class _Use(NamedTuple):
    """An operation that consumes keys. Each key is named by the splits that led to it, as in "/0/2/"."""

    address: Address
    keys: list[str]
    size: int
    """How many numbers it draws, or 0 if it is no plain draw and may make more keys out of these."""


class Reparameterised:
    """`fn(key)`, called as `(key, normals)` with `size` normals. `is_whole` says that the key then decides no more."""

    def __init__(self, fn: Callable[[Array], PyTree], key: jax.ShapeDtypeStruct) -> None:
        self._traced = trace(fn, key)
        jaxpr, names = self._traced.jaxpr, Names({self._traced.jaxpr.invars[-1]: np.array("/", object)})
        uses = [*_uses(jaxpr, names, ()), _Use((), _keys_in(jaxpr.outvars, names), 0)]
        self._spans: dict[Address, slice] = {}
        self.size = 0
        for use in uses:
            if use.size and _is_alone(use, uses) and self.size + use.size <= MAX_NORMALS:
                self._spans[use.address] = slice(self.size, self.size + use.size)
                self.size += use.size
        self.is_whole = all(use.address in self._spans for use in uses if use.keys)

    def __call__(self, key: Array, normals: Array) -> PyTree:
        jaxpr, constants, outputs = self._traced
        return outputs.unflatten(self._evaluate(jaxpr, [*constants, key], normals, ()))

    def _evaluate(self, jaxpr: Jaxpr, inputs: list[Array], normals: Array, within: Address) -> list[Array]:
        numbers = count()

        def apply(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            address = (*within, next(numbers))
            if address in self._spans:
                draw, mesh = functools.partial(_from_normals, equation), types_of(equation.outvars)[0].sharding.mesh
                return [on_its_mesh(mesh, draw, operands, normals[self._spans[address]])]
            if any(draw[: len(address)] == address for draw in self._spans):
                return self._evaluate(equation.params["jaxpr"], operands, normals, address)
            return apply_equation(equation, *operands)

        return interpret(jaxpr, inputs, apply)


def _uses(jaxpr: Jaxpr, names: Names, within: Address) -> Iterator[_Use]:
    """Also adds to `names` each variable that holds keys made from those in it."""
    for number, equation in enumerate(jaxpr.eqns):
        address, keys = (*within, number), _keys_in(equation.invars, names)
        if not keys:
            continue
        if size := _num_drawn(equation):
            yield _Use(address, keys, size)
        elif equation.primitive.name == "jit":
            inner = bare(equation.params["jaxpr"])
            inside = _passed(equation.invars, inner.invars, names)
            yield from _uses(inner, inside, address)
            names.update(_passed(inner.outvars, equation.outvars, inside))
        elif (derived := _derived(equation, names)) is not None:
            names.update((x, np.asarray(made, object)) for x, made in zip(equation.outvars, derived, strict=True))
        else:
            yield _Use(address, keys, 0)


def _keys_in(atoms: Sequence[Atom], names: Names) -> list[str]:
    return [name for atom in atoms if not isinstance(atom, Literal) and atom in names for name in names[atom].ravel()]


def _passed(sources: Sequence[Atom], targets: Sequence[Atom], names: Names) -> Names:
    pairs = zip(sources, targets, strict=True)
    return {target: names[source] for source, target in pairs if not isinstance(source, Literal) and source in names}


def _derived(equation: JaxprEqn, names: Names) -> Sequence[np.ndarray] | None:
    """The names of the keys that an operation returns, if all it does is make them or pick them out."""
    given, (first, *others) = equation.params, equation.invars
    if isinstance(first, Literal) or first not in names:
        return None
    keys, shape = names[first], shapes_of(equation.outvars)[0]
    match equation.primitive.name:
        case "random_split":
            children = [f"{key}{i}/" for key in keys.ravel() for i in range(math.prod(given["shape"]))]
            return [np.array(children, object).reshape(shape)]
        case "random_fold_in" if isinstance(others[0], Literal) and not np.ndim(others[0].val):
            # Folding in i gives the same key as the i-th of a split.
            return [keys + f"{int(others[0].val)}/"]
        case "slice":
            bounds = given["start_indices"], given["limit_indices"], given["strides"] or [1] * keys.ndim
            return [keys[tuple(map(slice, *bounds))]]
        case "squeeze" | "random_clone" | "reshard" | "mesh_cast":
            return [keys.reshape(shape)]
        case "unstack":
            return list(np.moveaxis(keys, given["axis"], 0))
    return None


def _num_drawn(equation: JaxprEqn) -> int:
    name, given = equation.primitive.name, equation.params
    is_normal = name == "jit" and given["name"] == "_normal_real" and len(equation.invars) == 1
    is_words = name == "random_bits" and given["bit_width"] >= 32
    return getattr(equation.outvars[0].aval, "size", 0) if is_normal or is_words else 0


def _is_alone(draw: _Use, uses: list[_Use]) -> bool:
    drawn_from = [key for use in uses if use.size for key in use.keys]
    passed_on = tuple(key for use in uses if not use.size for key in use.keys)
    return all(drawn_from.count(key) == 1 and not key.startswith(passed_on) for key in draw.keys)


def _from_normals(equation: JaxprEqn, operands: list[Array], normals: Array) -> Array:
    (kind,) = types_of(equation.outvars)
    normals = normals.reshape(kind.shape)
    if equation.primitive.name == "jit":
        return normals.astype(kind.dtype)
    (words,) = apply_equation(equation, *operands)
    leading = jnp.minimum(ndtr(normals) * 2**STEERED_BITS, 2**STEERED_BITS - 1).astype(kind.dtype)
    return leading << equation.params["bit_width"] - STEERED_BITS | words >> STEERED_BITS
