import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpf.runtime.internal import derivative_only, differentiate_as, refuse_derivative


def cube(x, scale):
    return scale * x**3


def five(x, scale=2.0):
    return differentiate_as(5.0 * jnp.ones_like(x), cube, x, scale)


def test_the_value_is_kept_and_every_derivative_is_the_surrogates():
    derivatives = [five, jax.grad(five), jax.jacfwd(jax.grad(five)), jax.grad(jax.grad(jax.jacfwd(five)))]
    assert [float(fn(3.0)) for fn in derivatives] == [5, 54, 36, 12]


def test_second_derivatives_survive_a_scan():
    total = lambda x: jax.lax.scan(lambda carry, scale: (carry + five(x, scale), None), 0.0, jnp.arange(3.0))[0]
    assert jax.grad(jax.grad(total))(2.0) == 36


def test_vmap_works_inside_and_outside_a_derivative():
    x, scales = jnp.array([1.0, 2.0]), jnp.array([1.0, 10.0, 100.0])
    table = jax.vmap(jax.vmap(five, (0, None)), (None, 0))
    np.testing.assert_allclose(jax.grad(lambda x: table(x, scales).sum())(x), 333 * x**2)
    np.testing.assert_allclose(jax.vmap(jax.grad(five))(x), 6 * x**2)


def test_the_surrogate_is_traced_only_for_a_derivative():
    def surrogate(x):
        raise RuntimeError("traced")

    fn = lambda x: differentiate_as(x + 1, surrogate, x)
    assert jax.jit(jax.vmap(fn))(jnp.ones(2)).tolist() == [2, 2]
    with pytest.raises(RuntimeError, match="traced"):
        jax.grad(fn)(1.0)


def test_a_constant_stays_a_constant():
    def fn(x, constant):
        first, second = differentiate_as((x, constant), lambda x, constant: (x**2, constant), x, constant)
        return first + refuse_derivative(second, "not in this")

    assert jax.grad(fn)(3.0, 1.0) == 6
    with pytest.raises(ValueError, match="not in this"):
        jax.grad(fn, 1)(3.0, 1.0)


def test_derivatives_of_every_order_survive_a_scan():
    """The value is 1, and the derivatives are those of exp(3·(x − x₀))."""
    product = lambda x: lax.scan(lambda p, u: (p * jnp.exp(derivative_only(x * u)), None), 1.0, jnp.ones(3))[0]
    assert (product(2.0), jax.grad(product)(2.0), jax.hessian(product)(2.0)) == (1, 3, 9)


def test_only_what_varies_is_refused():
    assert jax.grad(lambda x: x * refuse_derivative(2.0, "no"))(1.0) == 2
    with pytest.raises(ValueError, match="the reason"):
        jax.grad(lambda x: jax.vmap(lambda y: refuse_derivative({"a": x * y}, "the reason"))(jnp.ones(2))["a"][0])(1.0)
