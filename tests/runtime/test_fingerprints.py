"""Functions share a program exactly when they compute the same, derivatives included."""

import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from jaxpf.runtime.entry import call_compiled
from jaxpf.runtime.internal import as_data


def program(fn):
    return as_data(fn, jnp.ones(3)).func


def rounded(slope, how):
    """Rounding, whose rule claims this slope."""
    fn = jax.custom_vjp(jnp.floor) if how == "vjp" else jax.custom_jvp(jnp.floor)
    if how == "vjp":
        fn.defvjp(lambda x: (jnp.floor(x), None), lambda _, cotangent: (slope * cotangent,))
    elif how == "jvps":
        fn.defjvps(lambda tangent, result, x: slope * tangent)
    elif how == "jvp":
        fn.defjvp(lambda primals, tangents: (jnp.floor(*primals), slope * tangents[0]))
    elif how == "JAX's jvp":
        fn.defjvp(functools.partial(jax.jvp, lambda x: slope * x))
    elif how == "constant":
        fn.defjvps(lambda tangent, result, x: (np.array([slope, 0]) * tangent).sum())
    else:
        solve = lambda g, y: slope * y
        fn = lambda x: lax.custom_root(lambda root: root - x, 0.0, lambda f, guess: jnp.floor(x), solve)
    return lambda x: fn(x)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: lambda x: a * x + 1,
        lambda a: lambda x: np.full(3, a) * x,
        lambda a: lambda x: jax.nn.relu(x) + jnp.logaddexp(x, a) + jax.scipy.special.xlogy(a, x),
        lambda a: lambda x: lax.cond(x[0] > 0, lambda x, a: a * x, lambda x, a: x, x, a),
        lambda a: lambda x: jax.jit(lambda x, a: x / a)(x, a),
        lambda a: lambda x: a * rounded(2.0, "jvp")(x),
        lambda a: lambda x: jnp.einsum("i,i", x, a * x) + jnp.searchsorted(x, a),
    ],
    ids=["number", "array", "JAX's own rules", "branch", "new jit", "an equal rule", "high-level operations"],
)
def test_other_values_share_a_program_and_keep_their_own_results(build):
    assert program(build(2.0)) is program(build(3.0))
    np.testing.assert_allclose(
        as_data(build(3.0), jnp.ones(3))(jnp.arange(1.0, 4)), build(3.0)(jnp.arange(1.0, 4)), 1e-6
    )


def test_whatever_differs_gives_another_program():
    held = lambda table: jax.jit(lambda x: x * table)
    functions = [
        lambda x: x - x[0],
        lambda x: x[0] - x,
        lambda x: x - x[1],
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x**2.5,
        lambda x: x**3.5,
        lambda x: (x,),
        lambda x: [x],
        lambda x: lax.cond(x[0] > 0, lambda: 0.0, lambda: 1.0),
        lambda x: lax.cond(x[0] > 0, lambda: -0.0, lambda: 1.0),
        lambda x: held(np.arange(3.0))(x),
        lambda x: held(np.ones(3))(x),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.pure_callback(np.cos, x, x),
    ]
    programs = list(map(program, functions))
    assert not [
        pair for pair in itertools.combinations(range(len(programs)), 2) if programs[pair[0]] is programs[pair[1]]
    ]


@pytest.mark.parametrize(
    "build",
    [
        lambda table: lambda x: jax.jit(lambda x: x * table)(x),
        lambda table: lambda x: lax.cond(x > 0, lambda: x * table, lambda: x),
        lambda table: lambda x: x**table,
    ],
    ids=["jit", "branch", "power"],
)
def test_a_program_whose_constant_has_changed_in_place_is_not_shared(build):
    as_data(build(table := np.ones((), np.float32)), 2.0)
    table[...] = 3
    assert as_data(build(np.ones((), np.float32)), 2.0)(2.0) == 2


def test_a_rule_that_cannot_be_compared_is_shared_from_inside_one_jit():
    plain, jitted = rounded(2.0, "vjp"), jax.jit(rounded(2.0, "vjp"))
    assert program(plain) is not program(plain) and program(jitted) is program(jitted)


@pytest.mark.parametrize("how", ["jvp", "jvps", "JAX's jvp", "constant", "vjp", "root"])
def test_a_users_own_rule_is_never_taken_for_another(how):
    def slopes(fn):
        call_compiled(Partial(fn), 1.0)
        return jax.grad(as_data(fn, 1.0))(1.0), jax.grad(functools.partial(call_compiled, Partial(fn)))(1.0)

    chex.assert_trees_all_equal([slopes(rounded(slope, how)) for slope in (2.0, 3.0)], [(2, 2), (3, 3)])


def test_a_rule_inside_a_rule_is_never_taken_for_another():
    def curved(curvature):
        fn = jax.custom_jvp(jnp.floor)
        fn.defjvps(lambda tangent, result, x: rounded(curvature, "jvps")(x) * tangent)
        return as_data(lambda x: fn(x), 1.0)

    assert [jax.grad(jax.grad(curved(curvature)))(1.0) for curvature in (2.0, 3.0)] == [2, 3]


def test_a_users_rule_for_vmap_is_never_taken_for_another():
    def scaled(factor):
        fn = jax.custom_batching.custom_vmap(jnp.floor)
        fn.def_vmap(lambda size, batched, x: (factor * x, True))
        return as_data(lambda x: fn(x), 1.0)

    assert [jax.vmap(scaled(factor))(jnp.ones(1)) for factor in (2.0, 3.0)] == [2, 3]
