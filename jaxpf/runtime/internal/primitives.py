"""Two operations whose derivatives are not those of their values.

They are primitives because JAX 0.10 drops a `custom_jvp` rule when it linearises a scan, which would make second
derivatives wrong in silence.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike


def derivative_only(x: ArrayLike) -> Array:
    """x − stop_gradient(x). Its value does not read x, so XLA drops the code that computes x."""
    return _derivative_only.bind(x)


def refuse_derivative(tree: Any, reason: str) -> Any:
    """`tree`, unless it depends on what is being differentiated. That raises, where the gradient would be wrong."""
    return jax.tree.map(lambda x: _refuse_derivative.bind(jnp.asarray(x), reason=reason), tree)


def _elementwise(name: str, value: Callable[..., Array], tangent: Callable[..., Array]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(value)
    primitive.def_abstract_eval(lambda x, **params: x)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    batching.defvectorized(primitive)
    ad.defjvp(primitive, tangent)
    return primitive


def _refuse(tangent: Array, x: Array, reason: str) -> Array:
    raise ValueError(reason)


_derivative_only = _elementwise("derivative_only", lambda x: jnp.zeros_like(x), lambda tangent, x: tangent)
_refuse_derivative = _elementwise("refuse_derivative", lambda x, reason: x, _refuse)
