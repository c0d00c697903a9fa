"""Particles of zero weight add nothing to a derivative, whatever their states have become."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxpf
from tests.engine.gradients.truth import quick_jit, slow

PARAMS = jnp.array([1.2, 0.7, 0.5])


def estimates(params, gradient, guard):
    """A square-root diffusion that is killed below zero. Unguarded, the dead go on as NaN until they are resampled."""
    sd = lambda x: params[0] * jnp.sqrt(guard(x))
    model = jaxpf.FeynmanKac(
        initial=lambda key, u: 0.5 + params[0] * jax.random.normal(key),
        transition=lambda noise, x, u: x + sd(x) * noise,
        log_potential=lambda x_prev, x, u: jnp.where(
            (x > 0) & (x > x_prev - 2), -params[1] * (jnp.sqrt(guard(x)) + jnp.sqrt(guard(x - x_prev + 2))), -jnp.inf
        ),
        inputs=jnp.arange(8),
        noise_shape=(),
        log_initial=lambda x, u: norm.logpdf(x, 0.5, params[0]),
        log_transition=lambda x_prev, x, u: norm.logpdf(x, x_prev, sd(x_prev)),
    )
    options = dict(resampler="multinomial", ess_threshold=0.3, keep_means=lambda x: guard(x) ** params[2])
    run = jaxpf.particle_filter(jax.random.key(0), model, 64, gradient=gradient, keep_history=True, **options)
    return run.log_z + run.means.sum(), run.history.particles


@pytest.mark.parametrize("gradient", ["pathwise", *slow("score", "marginal")])
def test_dead_particles_give_the_gradient_of_a_model_that_guards_against_them(gradient):
    total = lambda params, guarded: estimates(params, gradient, lambda x: jnp.where(guarded & ~(x > 0), 1, x))
    derivative = quick_jit(jax.grad(total, has_aux=True))
    (unguarded, states), (guarded, guarded_states) = derivative(PARAMS, False), derivative(PARAMS, True)
    assert np.isnan(states).any() and np.isfinite(guarded_states).all()
    assert np.isfinite(guarded).all() and (guarded != 0).all()
    np.testing.assert_allclose(unguarded, guarded, rtol=1e-5)


def test_a_density_that_is_nan_for_a_living_particle_is_not_hidden():
    def log_z(sigma):
        model = jaxpf.FeynmanKac(
            initial=lambda key, u: sigma * jax.random.normal(key),
            transition=lambda key, x, u: x,
            log_potential=lambda x_prev, x, u: -(x**2),
            inputs=jnp.arange(1),
            log_initial=lambda x, u: jnp.sqrt(-sigma),
            log_transition=lambda x_prev, x, u: 0.0,
        )
        return jaxpf.particle_filter(jax.random.key(0), model, 4, gradient="score", resampler="multinomial").log_z

    assert np.isnan(quick_jit(jax.grad(log_z))(1.0))
