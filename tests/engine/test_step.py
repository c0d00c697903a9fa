"""The step by itself: what it traces, and what a method that steers it may supply."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxpf
from jaxpf.engine import Randomness, Settings, next_step, start_from, trace_model
from jaxpf.randomness.noise import Stream

KEY = jax.random.key(0)


def counted_walk(calls, sd):
    def counted(name, fn):
        return lambda *arguments: calls.update([name]) or fn(*arguments)

    functions = {
        "initial": lambda key, u: sd * jax.random.normal(key),
        "transition": lambda noise, x, u: x + sd * noise,
        "log_potential": lambda x_prev, x, u: -(x**2),
        "log_initial": lambda x, u: jax.scipy.stats.norm.logpdf(x, 0, sd),
        "log_transition": lambda x_prev, x, u: jax.scipy.stats.norm.logpdf(x, x_prev, sd),
    }
    return jaxpf.FeynmanKac(
        **{name: counted(name, fn) for name, fn in functions.items()}, inputs=jnp.zeros(50), noise_shape=()
    )


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.grad, jax.hessian], ids=["value", "grad", "hessian"])
@pytest.mark.parametrize(("gradient", "num_used"), [("pathwise", 3), ("score", 5)])
def test_each_function_is_traced_once(transform, gradient, num_used):
    calls = collections.Counter()
    log_z = lambda sd: jaxpf.particle_filter(KEY, counted_walk(calls, sd), 4, gradient=gradient).log_z
    jax.eval_shape(transform(log_z), 1.0)
    assert list(calls.values()) == [1] * num_used


def one_step(model, particles, supplied, traced=None):
    settings, traced = Settings.checked(model, "systematic"), traced or trace_model(model, 0.0)
    return next_step(settings, traced, start_from(settings, traced, Stream.start(KEY), particles, 0.0), 0.0, supplied)


WALK = jaxpf.FeynmanKac(lambda key, u: 0.0, lambda z, x, u: x + z, lambda _, x, u: jnp.log(x), jnp.zeros(2), ())


@pytest.mark.parametrize("order", [None, [3, 2, 1, 0]])
def test_the_caller_supplies_the_noise_the_uniform_and_the_order(order):
    # The weights are 0.1 to 0.4. The bits stand for 1 − U, so slot i looks up (i + 0.25) / 4 among their sums.
    x, noise = jnp.arange(1.0, 5), jnp.array([0.1, 0.2, 0.3, 0.4])
    supplied = Randomness(noise, jnp.uint32(3 * 2**30), order and jnp.array(order))
    state, ancestors = jax.jit(one_step)(WALK, x, supplied)
    sums = np.cumsum(x[np.array(order or range(4))]) / 10
    expected = x[np.array(order or range(4))][np.searchsorted(sums, (np.arange(4) + 0.25) / 4)]
    assert sorted(x[ancestors]) == sorted(expected)
    np.testing.assert_allclose(state.particles, x[ancestors] + noise)


def test_a_potential_sees_the_noise_and_is_differentiated_through_it():
    """A move whose noise is shifted, and the potential that undoes the shift."""
    noise = jnp.array([-1.0, 0.5, 2.0])

    def log_z(shift):
        transition = Partial(lambda shift, z, x, u: x + z + shift, shift)
        potential = Partial(lambda shift, z, x_prev, x, u: 0 * x if z is None else -shift * (z + shift / 2), shift)
        traced = dataclasses.replace(trace_model(WALK, 0.0), transition=transition, log_potential=potential)
        return one_step(WALK, jnp.zeros(3), Randomness(noise, jnp.uint32(2**30)), traced)[0].log_z

    plain = lambda shift: jnp.log(jnp.exp(-shift * (noise + shift / 2)).mean())
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(log_z))(0.3), jax.value_and_grad(plain)(0.3), rtol=1e-5)


def test_parameters_ride_with_the_particles():
    model = jaxpf.FeynmanKac(
        initial=lambda key, u: {"x": 0.0, "drift": jax.random.normal(key)},
        transition=lambda key, state, u: state | {"x": state["x"] + state["drift"]},
        log_potential=lambda _, state, u: -((state["x"] - u) ** 2),
        inputs=jnp.arange(4.0),
    )
    last = jaxpf.particle_filter(KEY, model, 64).particles
    np.testing.assert_allclose(last["x"], 3 * last["drift"], rtol=1e-6)
    assert np.unique(last["drift"]).size < 64
