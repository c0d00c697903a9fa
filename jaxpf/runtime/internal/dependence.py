"""Which of a function's inputs its outputs are computed from, read off its trace by removing dead code."""

from collections.abc import Callable, Sequence
from itertools import compress

import jax
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.jaxprs import bare, count_primitive, evaluate, interpret, is_jaxpr, trace, types_of

_LINEAR = {"add", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type", "copy", "broadcast_in_dim"}
_LINEAR |= {"reshape", "squeeze", "transpose", "slice", "dynamic_slice", "gather", "scatter", "scatter-add", "pad"}
_LINEAR |= {"concatenate", "stack", "unstack", "split"}


class Dependence:
    """Of `fn(*arguments)`. Inputs and outputs are leaves, and are counted from 0. What `fn` closes over is no input."""

    def __init__(self, fn: Callable[..., PyTree], *arguments: PyTree) -> None:
        jaxpr, constants, _ = trace(fn, *arguments)
        self._jaxpr, self._num_constants = _without_effects(jaxpr), len(constants)
        self._operands = [*constants, *jax.tree.leaves(arguments)]
        self.outputs = types_of(jaxpr.outvars)

    def inputs_of(self, outputs: Sequence[int] | None = None) -> set[int]:
        """The inputs that these outputs need. None means all outputs."""
        _, used = without_dead_code(self._jaxpr, outputs)
        return {i for i, flag in enumerate(used[self._num_constants :]) if flag}

    def num_draws(self, outputs: Sequence[int]) -> int:
        """How many times these outputs draw from a key."""
        return count_primitive(without_dead_code(self._jaxpr, outputs)[0], "random_bits")

    def evaluate(self, outputs: Sequence[int]) -> dict[int, Array]:
        """These outputs, by only the operations that they need."""
        jaxpr, used = without_dead_code(self._jaxpr, outputs)
        return dict(zip(sorted(outputs), evaluate(jaxpr, *compress(self._operands, used)), strict=True))


def in_derivative(fn: Callable[[PyTree], PyTree], values: PyTree) -> set[int]:
    """The leaves of `values` that have a part in the derivative of `fn`."""
    return Dependence(lambda tangents: jax.jvp(fn, (values,), (tangents,))[1], values).inputs_of()


def is_affine(fn: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether `fn(x)` is surely a constant plus a linear function of x."""
    jaxpr, constants, _ = trace(fn, x)
    return max(_degrees(jaxpr, [0] * len(constants) + [1])) <= 1


def _degrees(jaxpr: Jaxpr, inputs: list[int]) -> list[int]:
    """For each result: 0 if it is constant, 1 if it is affine, and otherwise more."""

    def apply(equation: JaxprEqn, given: list[int]) -> list[int]:
        name, highest = equation.primitive.name, max(given, default=0)
        if name == "jit":
            return _degrees(equation.params["jaxpr"], given)
        if name in ("mul", "dot_general", "div"):
            return [given[0] + given[1] * (2 if name == "div" else 1)]
        is_linear = name in _LINEAR and all(x.dtype.kind == "f" for x in types_of(equation.outvars) if highest)
        return [highest if is_linear else 2 * highest] * len(equation.outvars)

    return interpret(jaxpr, inputs, apply, lambda _: 0)


def without_dead_code(
    jaxpr: Jaxpr, outputs: Sequence[int] | None = None, keep_inputs: bool = False
) -> tuple[Jaxpr, list[bool]]:
    """The operations that these outputs need, and which of the inputs they still take."""
    wanted = [outputs is None or i in outputs for i in range(len(jaxpr.outvars))]
    return dce_jaxpr(jaxpr, wanted, instantiate=keep_inputs)


def _without_effects(value: PyTree) -> PyTree:
    """Of a jaxpr, or of a parameter that may hold some. A debugging print would make all it reads look used."""
    if type(value) is tuple:
        return tuple(map(_without_effects, value))
    if not is_jaxpr(value) or not (jaxpr := bare(value)).effects:
        return value
    quiet = lambda e: e.replace(params={k: _without_effects(x) for k, x in e.params.items()}, effects=frozenset())
    kept = jaxpr.replace(eqns=[quiet(e) if e.effects else e for e in jaxpr.eqns if e.outvars], effects=frozenset())
    return kept if value is jaxpr else value.replace(jaxpr=kept)
