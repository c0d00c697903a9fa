"""The backward pass runs steps again, perhaps with other rounding. It must still follow the run that gave the value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf
from tests.engine.gradients.truth import like_the_nile, local_level, quick_jit, slow

KEY = jax.random.key(0)


def fickle(tilt, num_steps=38):
    """Its `whim` comes out differently each time that it is computed: rounding, made large enough to show at once."""
    generator = np.random.default_rng(0)
    redraw = lambda x: generator.normal(size=x.shape).astype(x.dtype)

    def transition(noise, state, u):
        x = 0.8 * state["x"] + noise
        whim = jax.pure_callback(redraw, jax.typeof(x), lax.stop_gradient(x), vmap_method="broadcast_all")
        return {"x": x, "whim": whim}

    return jaxpf.FeynmanKac(
        initial=lambda key, u: {"x": jax.random.normal(key), "whim": 0.0},
        transition=transition,
        log_potential=lambda before, state, u: state["whim"] / 20 + tilt * state["x"],
        inputs=jnp.zeros(num_steps),
        noise_shape=(),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"ess_threshold": 0.995},
        {"quasi": True},
        *slow(
            {},
            {"resampler": "ssp_partition"},
            {"resampler": "killing"},
            {"resampler": jaxpf.resampling.soft(0.5)},
            {"resampler": lambda key, log_weights: jax.random.categorical(key, log_weights, shape=log_weights.shape)},
        ),
    ],
)
def test_the_gradient_follows_the_paths_of_the_run_that_gave_the_value(options):
    def log_z(tilt, key):
        result = jaxpf.particle_filter(key, fickle(tilt), 16, keep_history=True, **options)
        return result.log_z, jnp.exp(result.log_weights) @ result.history.paths()["x"].sum(axis=1)

    # Under vmap even a short run is split into segments.
    gradient, along_paths = quick_jit(jax.vmap(jax.grad(log_z, has_aux=True), (None, 0)))(0.0, jax.random.split(KEY, 3))
    np.testing.assert_allclose(gradient, along_paths, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("num_particles", [255, 257, 512, 2**16 - 1, 2**16 + 1])
def test_so_do_first_and_second_derivatives_under_real_rounding(num_particles):
    y, params = like_the_nile(), jnp.log(jnp.array([13_000.0, 1000.0]))

    def log_z(log_variance, key):
        model = local_level(y, params.at[0].set(log_variance))
        result = jaxpf.particle_filter(key, model, num_particles, keep_history=True)
        return result.log_z, (result.log_weights, result.history.paths())

    def derivatives(key):
        gradient = lambda log_variance: jax.grad(log_z, has_aux=True)(log_variance, key)
        return jax.jvp(gradient, [params[0]], [1.0], has_aux=True)

    mapped = jax.jit(lambda key: jax.vmap(lambda _: derivatives(key))(jnp.arange(1)))
    for key in jax.random.split(KEY, 6):
        first, second, (log_weights, paths) = jax.tree.map(lambda x: np.float64(x[0]), mapped(key))
        weights, squares = np.exp(log_weights), ((paths - y) ** 2).sum(axis=1) / (2 * 13_000)
        mean = weights @ squares
        np.testing.assert_allclose(first, mean - len(y) / 2, atol=5e-3)
        np.testing.assert_allclose(second, weights @ (squares - mean) ** 2 - mean, atol=5e-2)
