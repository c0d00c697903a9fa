"""Errors and warnings in the place of a derivative that would be wrong. They act while a derivative is traced."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from jaxpf.runtime.primitives import refuse_derivative
from jaxpf.runtime.surrogates import varied_part

_USE_DENSITIES = 'Give the model log_initial and log_transition, and pass gradient="score" or gradient="marginal".'


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_second_derivative(x: Any, reason: str) -> Any:
    """x, unless it is differentiated twice: for the argument of a kink, whose curvature no particle sees."""
    return x


@functools.partial(refuse_second_derivative.defjvp, symbolic_zeros=True)
def _refuse_next(reason: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return refuse_derivative(primals[0], reason), tangents[0]


def watch_for_jumps(field: str, fn: Callable[..., Any], *arguments: Any) -> None:
    """Objects if something differentiated changes the value of `fn(*arguments)` but has no part in its derivative.

    A discrete state that does so is an error. A real number may be a user's own `stop_gradient`, so it only warns.
    `fn` is a function of a traced model, whose leaves are all that it depends on.
    """
    _watch(field, fn, arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _watch(field: str, program: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    return None


@functools.partial(_watch.defjvp, symbolic_zeros=True)
def _watch_jvp(field: str, primals: Any, tangents: Any) -> tuple[None, None]:
    fn, values, _ = varied_part(lambda program, arguments: program(*arguments), primals, tangents)
    is_real = lambda x: jnp.issubdtype(x.dtype, jnp.inexact)
    if field != "log_potential" and _inputs_used(fn, values, lambda x: not is_real(x)):
        raise ValueError(
            f"The model's {field} returns a discrete state that depends on what is being differentiated, and the "
            f"pathwise gradient cannot see that. {_USE_DENSITIES}"
        )
    derivative = lambda tangents: jax.jvp(fn, (values,), (tangents,))[1]
    if _inputs_used(fn, values, is_real) - _inputs_used(derivative, values, is_real):
        remedy = "No estimator sees a jump in log_potential's own parameters. For one in the state: "
        warnings.warn(
            f"The model's {field} depends on something that is being differentiated only through a comparison, a "
            "rounding or a stop_gradient, so the gradient leaves that dependence out. "
            f"{remedy if field == 'log_potential' else ''}{_USE_DENSITIES}",
            RuntimeWarning,
            stacklevel=1,
        )
    return None, None


def _inputs_used(fn: Callable[[Any], Any], values: Any, wanted: Callable[[Any], bool]) -> set[int]:
    """The leaves of `values`, counted from the last, that the `wanted` outputs of `fn` are computed from."""
    traced = jax.make_jaxpr(fn)(values)
    outputs = [bool(wanted(output)) for output in traced.out_avals]
    used = lambda outputs: {i for i, flag in enumerate(reversed(dce_jaxpr(traced.jaxpr, outputs)[1])) if flag}
    # What a debugging print reads counts as used whatever the outputs.
    return (used(outputs) - used([False] * len(outputs))) & set(range(len(values)))
