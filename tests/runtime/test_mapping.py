"""The map over particles must give what `jax.vmap` gives, and a draw from a key the very same bits."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import stats

from jaxpf.runtime.internal import map_constant, take_turned
from tests.engine.gradients.truth import quick_jit

RNG = np.random.default_rng(0)
A, WIDE, X = (jnp.float32(RNG.normal(size=shape)) for shape in [(3, 3), (3, 20), (5, 3)])


def products(x, flag):
    square = jnp.outer(x, x[::-1]) + A
    return A @ x, x @ A, x @ x, square @ A, A.T @ square, (x @ WIDE) @ WIDE.T, jnp.einsum("ij,ij->i", square, A)


def shapes(x, flag):
    wide = jnp.tile(x, 7) - 1
    return jnp.roll(x, 1) * A[0], x.at[1].add(2.0), x[jnp.argmax(x)], wide, wide.sum(), (A * x).sum(), x[:0], A, 2


def control(x, flag):
    shared = lax.cond(flag, lambda: (x.sum(), A[0]), lambda: (jnp.log(-1 - x @ x), x))
    own = lax.cond(x[0] > 0, lambda: x, lambda: -2 * x)
    loop = lax.switch(flag * 5, [lambda: x, lambda: lax.fori_loop(0, 3, lambda _, x: A @ x, x)])
    return shared, own, loop, jax.nn.softplus(x), stats.poisson.logpmf(7.0 * flag, jnp.exp(x[0]))


def loops(x, flag):
    turn = lambda carry, row: ((A @ carry[0] * row[0] + row[1], carry[1] + flag), (carry[0], row[0], carry[0].sum()))
    return lax.scan(turn, (A[0], 0), (A, jnp.outer(x, A[1]))), lax.scan(turn, (x, 1), (x, A), reverse=True)


@pytest.mark.parametrize("fn", [products, shapes, control, loops])
def test_values_are_those_of_vmap(fn):
    both = quick_jit(lambda flag: [vmap(lambda x: fn(x, flag))(X) for vmap in (map_constant, jax.vmap)])
    for flag in (True, False):
        ours, plain = both(flag)
        chex.assert_trees_all_equal_shapes_and_dtypes(ours, plain)
        chex.assert_trees_all_close(ours, plain, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "partitionable"), [("threefry2x32", True), ("threefry2x32", False), ("unsafe_rbg", True)]
)
def test_draws_are_those_of_vmap(kind, partitionable):
    def draws(key):
        first, second, third = random.split(key, 3)
        return random.bits(first, (2,)), random.bits(random.fold_in(second, 7), (), jnp.uint8), random.key_data(third)

    with jax.threefry_partitionable(partitionable):
        keys = random.split(random.key(3, impl=kind), 5)
        ours, plain = quick_jit(lambda keys: [vmap(draws)(keys) for vmap in (map_constant, jax.vmap)])(keys)
    chex.assert_trees_all_equal(ours, plain)


def test_small_products_draws_and_constants_of_counts_call_no_library():
    fn = lambda key, x, y: stats.poisson.logpmf(y, jnp.exp(A @ x + random.normal(key, (3,)))).sum()
    mapped = lambda keys, y: map_constant(lambda key, x: fn(key, x, y))(keys, X)
    text = jax.jit(mapped).lower(random.split(random.key(0), 5), jnp.ones(3)).as_text()
    assert [name for name in ("custom_call", "dot_general", "while") if f"stablehlo.{name}" in text] == []


def test_nothing_is_differentiated():
    assert jax.grad(lambda scale: map_constant(lambda x: scale * x)(scale * X).sum())(1.0) == 0


def test_a_gather_along_the_last_axis_has_the_derivatives_and_batches_of_a_plain_one():
    indices = jnp.array([[0, 0, 3, 4, 4], [2, 1, 1, 1, 0]])

    def everything(take):
        value = lambda x, indices: jnp.sin(take(x, indices) * X.T).sum()
        batched = lambda x: jax.vmap(value, (None, 0))(x, indices).prod()
        return jax.value_and_grad(batched)(X.T), jax.hessian(value)(X.T, indices[0])

    ours, plain = quick_jit(
        lambda: [everything(f) for f in (lambda x, i: take_turned(x, 1, i), lambda x, i: x[:, i])]
    )()
    chex.assert_trees_all_close(ours, plain, rtol=1e-7, atol=1e-5)
