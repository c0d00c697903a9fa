"""Each unit's results must be those that the function gives for that unit's copy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpf.distributions import gamma, poisson
from jaxpf.runtime.internal import unit_by_unit
from jaxpf.runtime.internal.jaxprs import operations

pytestmark = pytest.mark.unoptimised
TURNS, W = np.arange(3), np.float32(np.random.default_rng(1).normal(size=(12, 12)))
FUNCTIONS = {
    "scalars": lambda p, x: jnp.exp(p[0]) * x + p[1] * jnp.roll(x, 1),
    "shares": lambda p, x: x[:, None] * jax.nn.softmax(p),
    "mapped": lambda p, x: jax.vmap(lambda x: jnp.where(x > 0, jnp.stack([p[0], x]), p[1:]))(x),
    "sub-steps": lambda p, x: lax.scan(lambda x, t: (lax.cond(t > 0, lambda: x * p[0], lambda: x + p[1]), 0), x, TURNS)[
        0
    ],
    "recomputed": lambda p, x: jax.checkpoint(lambda x: jax.nn.relu(x * p[2]))(x),
    "a neighbour": lambda p, x: x * p[1] + jnp.roll(p[0] * x, 1),
    "a force of infection": lambda p, x: x * p[1] + (W * p[2]) @ jnp.abs(x) ** jnp.exp(p[0]) + x @ (p[0] * W),
    "a mean": lambda p, x: x + jnp.tanh(jnp.mean(p[0] * x)),
    "migration": lambda p, x: x + (flows := p[0] * W * x[:, None]).sum(axis=0) - flows.sum(axis=1),
    "as many ages": lambda p, x: x[:, None] * (p[0] * W[0]),
    "a grid": lambda p, x: jnp.roll((p[0] * x).reshape(3, 4), 1, 1).ravel(),
    "an index": lambda p, x: (p[0] * x)[np.arange(12)[::-1].copy()],
    "after a branch": lambda p, x: W @ lax.cond(x[0] > 0, lambda: p[0] * x, lambda: p[1] + x),
    "in a loop": lambda p, x: lax.scan(lambda x, t, rates=p[0] * W[0]: (W @ (rates * x), 0), x, TURNS[:1])[0],
    "after a loop": lambda p, x: W @ lax.scan(lambda x, t: (p[0] * x, 0), x, TURNS)[0],
    "a draw": lambda p, x: poisson(x, jnp.exp(p[0]) * gamma(x, jnp.exp(p[1] + x))),
    "a product": lambda p, x: jnp.outer(x, jnp.arange(3.0)) @ p,
    "a matrix": lambda p, x: (p[0] * jnp.eye(len(x)) + p[1] * jnp.roll(jnp.eye(len(x)), 1, 0)) @ x,
    "a loop of numbers": lambda p, x: x * lax.scan(lambda total, t: (total * p[0] + t, 0), 1.0, TURNS)[0],
    "a branch on a copy": lambda p, x: lax.cond(p[0] > 0, lambda: x, lambda: p[1] * x),
    "a while loop": lambda p, x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * p[0]), (0, x))[1],
}


@pytest.mark.parametrize(("name", "count"), [*((name, 12) for name in FUNCTIONS), ("shares", 3), ("mapped", 2)])
def test_the_result_is_the_diagonal_of_that_for_every_copy(name, count):
    fn, rng = FUNCTIONS[name], np.random.default_rng(0)
    copies, x = jnp.float32(rng.normal(size=(count, 3))), jnp.float32(rng.normal(size=count))
    run = lambda copies, x: unit_by_unit(fn, count, (True, False), copies, x)
    found, every = jax.jit(lambda *given: (run(*given), jax.vmap(fn, (0, None))(*given)))(copies, x)
    np.testing.assert_allclose(found, np.asarray(every)[range(count), range(count)], rtol=1e-4, atol=1e-5)
    if name in ("scalars", "sub-steps", "recomputed", "a draw"):
        shapes = [x.aval.shape for e in operations(jax.make_jaxpr(run)(copies, x).jaxpr) for x in e.outvars]
        assert max(shape.count(count) for shape in shapes) == 1
