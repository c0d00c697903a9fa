"""Running inside a caller's `shard_map`.

`shard_map` gives each value a type that says whether it varies from device to device, and requires that the two sides
of a branch agree in it. Our programs never communicate, so they are traced as if nothing varied. Their inputs are first
made to vary alike, which sums the derivatives of shared ones over the devices, and their results are given that type.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir

from jaxpf.runtime.sharding import on_mesh
from jaxpf.runtime.staging import type_of


def call_on_callers_mesh(fn: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """`fn(*arguments)`, for a function that was traced as if nothing varied."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*on_mesh(arguments))
    axes = frozenset[Any]().union(*(_varying(jax.typeof(x)) for x in jax.tree.leaves(arguments)))
    results = fn(*as_unvarying(_vary(arguments, axes)))
    return jax.tree.map(lambda x: _retype.bind(x, axes=axes), results) if axes else results


def as_unvarying(tree: Any) -> Any:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda x: _retype.bind(x, axes=frozenset()) if _varying(jax.typeof(x)) else x, tree)


def branch(flag: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`, for sides that may close over values which vary, as a user's functions may."""
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return lax.cond(flag, lambda: _vary(if_true(), axes), lambda: _vary(if_false(), axes))


def with_unvarying_types(jaxpr: Jaxpr) -> Jaxpr:
    """The program, traced again without its casts if it was traced on values that vary."""
    if not jax.sharding.get_abstract_mesh().manual_axes or not _anything_varies(jaxpr):
        return jaxpr
    return jax.make_jaxpr(functools.partial(_evaluate_without_casts, jaxpr))(*_plain_types(jaxpr.invars)).jaxpr


def _varying(aval: Any) -> frozenset[Any]:
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else getattr(aval, "vma", frozenset())


def _vary(tree: Any, axes: frozenset[Any]) -> Any:
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _varying(jax.typeof(x))), to="varying"), tree)


def _anything_varies(jaxpr: Jaxpr) -> bool:
    variables = [*jaxpr.constvars, *jaxpr.invars, *(x for equation in jaxpr.eqns for x in equation.outvars)]
    return any(_varying(variable.aval) for variable in variables)


def _plain_types(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in variables]


def _evaluate_without_casts(jaxpr: Jaxpr, *arguments: Any) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
    read = lambda atoms: [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]
    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if name in ("pvary", _retype.name):
        return inputs
    if not any(_varying(x.aval) for x in (*equation.invars, *equation.outvars)):
        return apply_equation(equation, *inputs)
    if name == "custom_jvp_call":
        return _with_its_rule(equation)(*inputs)
    if name == "custom_vjp_call":
        raise ValueError(
            "A model's function applies a custom_vjp to a value that it closes over and that varies across "
            "shard_map's devices. Pass that value with jax.tree_util.Partial, or give shard_map check_vma=False."
        )
    parameters = {name: _retyped_programs(value) for name, value in equation.params.items()}
    return apply_equation(equation.replace(params=parameters), *inputs)


def apply_equation(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    variables: Any = [Var(x.aval) for x in equation.invars]
    empty = jax.make_jaxpr(lambda: None)().jaxpr
    alone = empty.replace(invars=variables, outvars=equation.outvars, eqns=[equation.replace(invars=variables)])
    return jax.core.eval_jaxpr(alone, [], *inputs)


def _retyped_programs(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr):
        evaluate = functools.partial(_evaluate_without_casts, value.jaxpr, *value.consts)
        return jax.make_jaxpr(evaluate)(*_plain_types(value.jaxpr.invars))
    if isinstance(value, Jaxpr):
        return with_unvarying_types(value)
    return tuple(map(_retyped_programs, value)) if type(value) is tuple else value


def _with_its_rule(equation: JaxprEqn) -> Callable[..., Any]:
    """A `custom_jvp` whose rule, like the function, is traced on the old types and then loses its casts."""
    typed = lambda inputs: [
        _retype.bind(x, axes=_varying(old.aval)) for x, old in zip(inputs, equation.invars, strict=True)
    ]
    original = lambda *inputs: apply_equation(equation, *typed(inputs))

    def rule(primals: Any, tangents: Any) -> Any:
        traced = jax.make_jaxpr(lambda *pair: jax.jvp(original, *pair))(*jax.tree.map(type_of, (primals, tangents)))
        results = _evaluate_without_casts(traced.jaxpr, *traced.consts, *primals, *tangents)
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    primal = equation.params["call_jaxpr"]
    fn = jax.custom_jvp(lambda *inputs: _evaluate_without_casts(primal.jaxpr, *primal.consts, *inputs))
    fn.defjvp(rule)
    return fn


def _retyped(aval: Any, axes: frozenset[Any]) -> Any:
    aval = aval.update(sharding=aval.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=axes))


# Changes the type and nothing else.
_retype = Primitive("retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda cotangent, x, axes: [_retype.bind(cotangent, axes=_varying(x.aval))])
