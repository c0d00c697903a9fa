"""An influence may be overstated, but never missed. The Jacobian at a random point says which there are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpf.runtime.internal.influence import influences

X = np.random.default_rng(0).uniform(1, 2, 6).astype(np.float32)
SHARP = {
    "pieces": lambda x: jnp.concatenate([x[4:], jnp.exp(x[0])[None], x[1::2] * x[::2]]),
    "table": lambda x: x.reshape(2, 3).T.sum(axis=1) + jnp.stack(jnp.split(x, 2))[1],
    "call": lambda x: jnp.stack(jax.jit(lambda a, b: (b, a * b))(x[0], x[3])),
    "loop": lambda x: lax.scan(lambda c, _: (c * x[1], None), x[2], length=3)[0][None],
}
BLUNT = {
    "rotation": lambda x: lax.scan(lambda c, _: ((c[1], c[2], c[0]), None), tuple(x[:3]), length=2)[0][0][None],
    "carried": lambda x: lax.fori_loop(0, 2, lambda _, c: jnp.roll(c, 1), x)[:1],
    "branch": lambda x: lax.cond(x[0] > 0, lambda: x[1:3], lambda: x[4:]),
    "others": lambda x: jnp.cumsum(x[::-1])[jnp.array([1, 3])] + jnp.sort(x)[:2],
}


@pytest.mark.parametrize("name", [*SHARP, *BLUNT])
def test_influences_cover_the_jacobian(name):
    fn = (SHARP | BLUNT)[name]
    found = np.array([[bits >> k & 1 for k in range(X.size)] for bits in influences(fn, X)], bool)
    truth = np.asarray(jax.jit(jax.jacfwd(fn))(X)) != 0
    assert (found >= truth).all() and (name in BLUNT or (found == truth).all())
