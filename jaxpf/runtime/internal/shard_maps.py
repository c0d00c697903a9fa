"""Running inside a caller's `shard_map`.

`shard_map` gives each value a type that says whether it varies from device to device, and requires that the two sides
of a branch agree in it. Our programs never communicate, so they are traced as if nothing varied. Their inputs are first
made to vary alike, which sums the derivatives of shared ones over the devices, and their results are given that type.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence

import jax
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal.jaxprs import apply_equation, bare, interpret, retraced, trace, with_parts_retraced
from jaxpf.runtime.sharding import on_mesh
from jaxpf.runtime.trees import type_of

Axes = frozenset[Hashable]
"""The names of the mesh axes along which a value varies."""


def call_on_callers_mesh(fn: Callable[..., PyTree], arguments: Sequence[PyTree]) -> PyTree:
    """`fn(*arguments)`, for a function that was traced as if nothing varied."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*on_mesh(arguments))
    axes = Axes().union(*(_varying(jax.typeof(x)) for x in jax.tree.leaves(arguments)))
    results = fn(*as_unvarying(_vary(arguments, axes)))
    return jax.tree.map(lambda x: _retype.bind(x, axes=axes), results) if axes else results


def as_unvarying(tree: PyTree) -> PyTree:
    """The same values, typed as if every device held the same."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(lambda x: _retype.bind(x, axes=frozenset()) if _varying(jax.typeof(x)) else x, tree)


def branch(flag: PyTree, if_true: Callable[[], PyTree], if_false: Callable[[], PyTree]) -> PyTree:
    """`lax.cond`, for sides that may close over values which vary, as a user's functions may."""
    axes = frozenset(jax.sharding.get_abstract_mesh().manual_axes)
    return lax.cond(flag, lambda: _vary(if_true(), axes), lambda: _vary(if_false(), axes))


def with_unvarying_types(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr, traced again without its casts if it was traced on values that vary."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jaxpr
    variables = [*jaxpr.invars, *(x for equation in jaxpr.eqns for x in equation.outvars)]
    return bare(retraced(jaxpr, _without_casts)) if any(_varying(x.aval) for x in variables) else jaxpr


def _varying(kind: object) -> Axes:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else getattr(kind, "vma", frozenset())


def _vary(tree: PyTree, axes: Axes) -> PyTree:
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _varying(jax.typeof(x))), to="varying"), tree)


def _without_casts(jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
    return interpret(jaxpr, inputs, _apply)


def _apply(equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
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
    return apply_equation(with_parts_retraced(equation, _without_casts), *inputs)


def _with_its_rule(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """A `custom_jvp` whose rule, like the function, is traced on the old types and then loses its casts."""
    typed = lambda inputs: [
        _retype.bind(x, axes=_varying(old.aval)) for x, old in zip(inputs, equation.invars, strict=True)
    ]
    original = lambda *inputs: apply_equation(equation, *typed(inputs))

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        traced = trace(lambda *pair: jax.jvp(original, *pair), *jax.tree.map(type_of, (primals, tangents)))
        return traced.outputs.unflatten(_without_casts(traced.jaxpr, *traced.constants, *primals, *tangents))

    fn = jax.custom_jvp(lambda *inputs: _without_casts(equation.params["call_jaxpr"], *inputs))
    # Its source must not read as one of ours, since the rule that it wraps may be a user's.
    fn.defjvp(functools.partial[PyTree](operator.call, rule))  # type: ignore[call-arg]
    return fn


def _retyped(kind: ShapedArray, axes: Axes) -> ShapedArray:
    kind = kind.update(sharding=kind.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))


# Changes the type and nothing else.
_retype = Primitive("retype")
_retype.def_impl(lambda x, axes: x)
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda cotangent, x, axes: [_retype.bind(cotangent, axes=_varying(x.aval))])
