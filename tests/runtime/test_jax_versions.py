"""What later versions of JAX have announced, or may take away, changes no answer."""

import contextlib
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats

import jaxpf
from jaxpf.engine.gradients import checkpoint
from jaxpf.runtime.internal import equivalents, forget_programs, is_plain_call, jaxprs, map_constant, mapping
from tests.engine.gradients.truth import quick_jit

KEY = jax.random.key(0)
ANNOUNCED = [name for name in ("jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3") if name in jax.config.values]


@contextlib.contextmanager
def announced_defaults():
    before = {name: jax.config.values[name] for name in ANNOUNCED}
    try:
        for name in ANNOUNCED:
            jax.config.update(name, True)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def value_and_gradient():
    def log_z(rho):
        model = jaxpf.models.state_space(
            np.sin(np.arange(3.0)),
            initial=lambda key, u: jax.random.normal(key),
            transition=lambda key, x, u: rho * jax.nn.softplus(x) + jax.random.normal(key),
            log_observation=lambda x, y, u: stats.poisson.logpmf(jnp.round(3 * y), jnp.exp(x)),
        )
        return jaxpf.particle_filter(KEY, model, 4, resampler="multinomial").log_z

    return quick_jit(jax.value_and_grad(log_z))(0.5)


@pytest.fixture(scope="module")
def usual():
    found = value_and_gradient()
    assert found[1] != 0
    return found


def test_announced_defaults_give_the_same_gradient(usual):
    with announced_defaults():
        chex.assert_trees_all_close(value_and_gradient(), usual, rtol=1e-5)


def test_announced_defaults_still_store_about_the_root_of_a_scans_length():
    total = lambda x: checkpoint.scan(lambda x, row: (jnp.sin(x + row), None), x, jnp.ones(10_000))[0].sum()
    with announced_defaults():
        memory = quick_jit(jax.grad(total)).lower(jnp.ones(1000)).compile().memory_analysis().temp_size_in_bytes
    assert memory < 5 * np.sqrt(10_000) * 4000


def test_without_the_short_cuts_the_gradient_is_the_same(usual, monkeypatch):
    monkeypatch.setattr(jaxprs, "optional", lambda module, name: None)
    monkeypatch.setattr(jaxprs, "_can_trace_directly", functools.cache(jaxprs._can_trace_directly.__wrapped__))
    monkeypatch.setattr(jaxprs, "_take_current_trace", None)
    monkeypatch.setattr(equivalents, "_generator", None)
    monkeypatch.setattr(equivalents, "_xla_lgamma", None)
    forget_programs()
    assert not jaxprs._can_trace_directly() and not is_plain_call()
    chex.assert_trees_all_close(value_and_gradient(), usual, rtol=1e-5)
    forget_programs()


def test_a_missing_module_or_name_is_no_error():
    assert jaxprs.optional("jax.no_such_module", "name") is jaxprs.optional("jax", "no_such_name") is None


def test_the_map_over_particles_survives_a_loop_whose_parameters_are_renamed(monkeypatch):
    own = mapping._scan
    monkeypatch.setattr(mapping, "_scan", lambda given, *others: own({"body": given["jaxpr"]}, *others))
    doubled = map_constant(lambda x: lax.scan(lambda x, _: (2 * x, None), x, length=3)[0])(jnp.arange(2.0))
    chex.assert_trees_all_equal(doubled, jnp.array([0.0, 8.0]))
