import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf.inference.mcmc.proposals import RandomWalk


@jax.jit
def learn_from(positions, hopeless):
    step = lambda walk, entry: (walk.learn(entry[1], entry[0], hopeless), None)
    return jax.lax.scan(step, RandomWalk.start(positions[0]), (jnp.arange(len(positions) - 1), positions[1:]))[0]


def test_it_is_the_adaptive_metropolis_recursion():
    positions = np.random.default_rng(0).normal(size=(200, 3)) @ [[1, 2, 0], [0, 1, 0], [0, 3, 0.1]]
    mean, covariance = positions[0], np.eye(3)
    for k, position in enumerate(positions[1:], start=1):
        covariance += (np.outer(position - mean, position - mean) - covariance) / (k + 1)
        mean = mean + (position - mean) / (k + 1)
    walk = learn_from(positions, False)
    np.testing.assert_allclose(walk.root.T @ walk.root, covariance, atol=1e-3)


@pytest.mark.parametrize("hopeless", [False, True])
def test_a_stuck_chain_keeps_a_regular_covariance(hopeless):
    position = np.array([1000.0, 0, -3], np.float32)
    walk = learn_from(np.tile(position, (100_000, 1)), hopeless)
    proposals = jax.vmap(walk.propose, (0, None))(jax.random.split(jax.random.key(0), 50), position)
    assert (np.abs(np.diag(walk.root)) > 0).all() and (proposals != position).any(axis=0).all()
