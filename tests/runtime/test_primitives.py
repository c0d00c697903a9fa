import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxpf.runtime.internal import derivative_only, refuse_derivative


def test_derivatives_of_every_order_survive_a_scan():
    """The value is 1, and the derivatives are those of exp(3·(x − x₀))."""
    product = lambda x: lax.scan(lambda p, u: (p * jnp.exp(derivative_only(x * u)), None), 1.0, jnp.ones(3))[0]
    assert (product(2.0), jax.grad(product)(2.0), jax.hessian(product)(2.0)) == (1, 3, 9)


def test_only_what_varies_is_refused():
    assert jax.grad(lambda x: x * refuse_derivative(2.0, "no"))(1.0) == 2
    with pytest.raises(ValueError, match="the reason"):
        jax.grad(lambda x: jax.vmap(lambda y: refuse_derivative({"a": x * y}, "the reason"))(jnp.ones(2))["a"][0])(1.0)
