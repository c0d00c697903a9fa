"""Which of a function's inputs its outputs are computed from, read off its trace."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr


class Dependence:
    """Of `fn(*arguments)`. Inputs and outputs are leaves, and are counted from 0. What `fn` closes over is no input."""

    def __init__(self, fn: Callable[..., Any], *arguments: Any) -> None:
        traced = jax.make_jaxpr(lambda *arguments: fn(*arguments))(*arguments)
        inputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars]
        self._jaxpr = _without_effects(traced.jaxpr.replace(constvars=[], invars=inputs))
        self._operands = [*traced.consts, *jax.tree.leaves(arguments)]
        self._num_constants = len(traced.consts)
        self.outputs: list[Any] = list(traced.out_avals)

    def inputs_of(self, outputs: Sequence[int] | None = None) -> set[int]:
        """The inputs that these outputs need. None means all outputs."""
        _, used = self._pruned(range(len(self.outputs)) if outputs is None else outputs)
        return {i for i, flag in enumerate(used[self._num_constants :]) if flag}

    def num_draws(self, outputs: Sequence[int]) -> int:
        """How many times these outputs draw from a key."""
        return count_primitive(self._pruned(outputs)[0], "random_bits")

    def evaluate(self, outputs: Sequence[int]) -> dict[int, Any]:
        """These outputs, by only the operations that they need."""
        jaxpr, used = self._pruned(outputs)
        values = jax.core.eval_jaxpr(jaxpr, [], *(x for x, flag in zip(self._operands, used, strict=True) if flag))
        return dict(zip(sorted(outputs), values, strict=True))

    def _pruned(self, outputs: Sequence[int]) -> tuple[Jaxpr, list[bool]]:
        return dce_jaxpr(self._jaxpr, [i in outputs for i in range(len(self.outputs))])


def _without_effects(value: Any) -> Any:
    """Of a program, or of a parameter that may hold some. A debugging print would make all it reads look used."""
    if type(value) is tuple:
        return tuple(map(_without_effects, value))
    if isinstance(value, Jaxpr) and value.effects:
        bare = lambda e: e.replace(params={k: _without_effects(x) for k, x in e.params.items()}, effects=frozenset())
        kept = [bare(e) if e.effects else e for e in value.eqns if e.outvars]
        return value.replace(eqns=kept, effects=frozenset())
    if isinstance(value, ClosedJaxpr) and value.effects:
        return value.replace(jaxpr=_without_effects(value.jaxpr))
    return value


def in_derivative(fn: Callable[[Any], Any], values: Any) -> set[int]:
    """The leaves of `values` that have a part in the derivative of `fn`."""
    return Dependence(lambda tangents: jax.jvp(fn, (values,), (tangents,))[1], values).inputs_of()


def count_primitive(jaxpr: Jaxpr, name: str) -> int:
    inner = (inner for equation in jaxpr.eqns for inner in jaxprs_in_params(equation.params))
    return sum(equation.primitive.name == name for equation in jaxpr.eqns) + sum(
        count_primitive(x, name) for x in inner
    )
