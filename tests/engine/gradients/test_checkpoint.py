"""Derivatives of the scan: their memory, and how they compose with JAX's other transformations."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf
from jaxpf.engine.gradients import checkpoint
from tests.engine.gradients.truth import linear_gaussian, quick_jit, slow

Y = np.random.default_rng(0).normal(size=37)
PARAMS = jnp.array([0.2, 0.8, -0.2, 0.0])


def log_z(params, key, y=Y, **options):
    return jaxpf.particle_filter(key, linear_gaussian(params, y), 8, **options).log_z


@jax.custom_vjp
def sine(x):
    """Has no forward mode, like many a solver."""
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, cotangent: (jnp.cos(x) * cotangent,))


@pytest.mark.parametrize("length", [0, 32, 36, 37])
def test_the_scan_has_the_derivative_of_a_plain_one(length):
    def total(scan, rate, start, rows):
        step = lambda carry, row: ((sine(rate * carry[0]) + row, carry[1] + 1), carry[0] * carry[1])
        (last, _), kept = scan(step, (start, 0), rows)
        return last + kept @ jnp.cos(jnp.arange(length))

    arguments = 0.9, 0.3, jnp.linspace(0, 1, length)
    derivative = lambda scan: quick_jit(jax.grad(functools.partial(total, scan), argnums=(0, 1, 2)))(*arguments)
    chex.assert_trees_all_close(derivative(checkpoint.scan), derivative(lax.scan), rtol=1e-4, atol=1e-4)


def test_the_scan_stores_about_the_root_of_its_length():
    total = lambda x: checkpoint.scan(lambda x, row: (jnp.sin(x + row), None), x, jnp.ones(10_007))[0].sum()
    memory = quick_jit(jax.grad(total)).lower(jnp.ones(1000)).compile().memory_analysis().temp_size_in_bytes
    assert memory < 5 * np.sqrt(10_007) * 4000


@pytest.mark.slow
def test_a_short_run_is_stored_whole_but_not_under_vmap():
    gradient, keys = jax.grad(log_z), jax.random.split(jax.random.key(0), 1)
    alone = quick_jit(lambda keys: gradient(PARAMS, keys[0])).lower(keys).compile()
    batched = quick_jit(jax.vmap(lambda key: gradient(PARAMS, key))).lower(keys).compile()
    stores_every_step = lambda compiled: bool(re.search(r"f32\[36,(1,)?8\]", compiled.as_text()))
    assert stores_every_step(alone) and not stores_every_step(batched)
    np.testing.assert_allclose(batched(keys)[0], alone(keys), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"resampler": "multinomial"}])
def test_twenty_thousand_steps_of_four_thousand_particles_need_little_memory(options):
    def box(params):
        model = jaxpf.models.ou_box(2**-12, theta=params[0], sigma=params[1])
        assert model.num_steps == 20_481
        return jaxpf.particle_filter(jax.random.key(0), model, 4096, gradient="score", **options).log_z

    memory = quick_jit(jax.grad(box)).lower(jnp.ones(2)).compile().memory_analysis().temp_size_in_bytes
    # Beside two bytes for each ancestor. One float32 for each particle and step would add 336 MB.
    assert memory - 2 * 20_481 * 4096 < 50e6


@pytest.mark.slow
def test_grad_goes_inside_or_outside_vmap_and_replicate():
    one, key = functools.partial(log_z, y=Y[:5], resampler="systematic", ess_threshold=0.7), jax.random.key(0)
    inside = quick_jit(jax.vmap(jax.grad(one), (None, 0)))(PARAMS, jax.random.split(key, 3))
    for batch_size in (None, 3):
        many = lambda params, size=batch_size: jaxpf.replicate(lambda key: one(params, key), key, 3, batch_size=size)
        outside = quick_jit(jax.grad(lambda params, many=many: many(params) @ jnp.array([1.0, 2.0, 3.0])))(PARAMS)
        np.testing.assert_allclose(outside, np.array([1, 2, 3]) @ inside, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("gradient", ["pathwise", *slow("score", "marginal")])
def test_gradients_lower_for_cuda(gradient):
    total = lambda params, keys: jax.vmap(lambda key: log_z(params, key, gradient=gradient))(keys).sum()
    traced = jax.jit(jax.grad(total)).trace(PARAMS, jax.random.split(jax.random.key(0), 2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text
