"""Models under nested transformations give what a plain loop gives. The slow tests hold the whole matrix."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import models
from tests import transformations
from tests.transformations import AXES, KINDS, NESTINGS, SHARDED, THETAS, Y, arguments, assert_as_the_loop, log_z

KEY = jax.random.key(0)
QUICK = {("state space", "grad of vmap", "all")}
# Each kind meets each nesting with everything batched, and the hardest nesting with each argument batched alone.
ALL = [case for case in itertools.product(KINDS, NESTINGS, AXES) if case[2] == "all" or case[1] == "grad of vmap"]


@pytest.mark.parametrize(
    ("kind", "nesting", "over"), [pytest.param(*case, marks=[] if case in QUICK else pytest.mark.slow) for case in ALL]
)
def test_nestings(kind, nesting, over):
    axes = AXES[over]
    assert_as_the_loop(NESTINGS[nesting](log_z(kind), axes)(*arguments(axes)), kind, axes)


def on_two_devices(cases, **settings):
    root = str(Path(__file__).parents[1])
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": root} | settings
    printed = subprocess.check_output([sys.executable, transformations.__file__, *cases], env=environment, text=True)
    assert printed.splitlines() == cases


def test_shard_map():
    # It is nearly all compiling. `test_sharding` runs the optimised programs.
    on_two_devices(["volatility/grad of shard_map/keys"], JAX_DISABLE_MOST_OPTIMIZATIONS="1")


@pytest.mark.slow
def test_sharded_keys():
    on_two_devices(["volatility/explicit, no current mesh/keys"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_sharding(kind):
    on_two_devices([f"{kind}/grad of shard_map/all", f"{kind}/explicit/all"])


@pytest.mark.slow
def test_other_nestings_of_sharding():
    # JAX itself cannot yet take a vmap of the gradient of a branch on explicitly sharded data.
    over = lambda nesting: "parameters" if nesting == "explicit, vmap of grad" else "all"
    on_two_devices([f"own/{nesting}/{over(nesting)}" for nesting in list(SHARDED)[2:]])


@pytest.mark.parametrize("kind", ["own", "adapted"])
def test_a_branch_on_batched_data_can_be_transposed(kind):
    values, slope = jax.eval_shape(NESTINGS["grad of vmap"](log_z(kind), AXES["data"]), *arguments(AXES["data"]))
    assert (values.shape, slope.shape) == ((2,), ())


MODES = {
    "leaks": jax.checking_leaks,
    "ranks": lambda: jax.numpy_rank_promotion("raise"),
    "types": lambda: jax.numpy_dtype_promotion("strict"),
    "keys": lambda: jax.debug_key_reuse(True),
}


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[] if k == "score" else pytest.mark.slow) for k in KINDS])
@pytest.mark.parametrize("mode", MODES)
def test_checking_modes_find_nothing_in_a_sound_model(kind, mode):
    # A backward pass draws from a model's keys again, which is just what the check of keys forbids.
    values = lambda *arguments: (jax.vmap(log_z(kind))(*arguments),) * 2
    fn = values if mode == "keys" else NESTINGS["vmap of grad"](log_z(kind), AXES["all"])
    with MODES[mode]():
        chex.assert_shape(jax.eval_shape(fn, *arguments(AXES["all"])), (2,))


def test_checking_modes_still_find_a_users_mistakes():
    model = jaxpf.FeynmanKac(lambda key, u: jnp.ones((2, 2)), lambda key, x, u: x + u, lambda *_: 0.0, jnp.ones((3, 2)))
    run = lambda key: jaxpf.particle_filter(key, model, 2).particles
    assert jax.eval_shape(run, KEY).shape == (2, 2, 2)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        jax.eval_shape(run, KEY)


@pytest.mark.slow
def test_debug_nans_without_jit_passes_a_sound_model_and_finds_the_line_in_another():
    def step_down(noise, x, u):
        return jnp.sqrt(x - u)

    model = lambda start: jaxpf.FeynmanKac(lambda key, u: start, step_down, lambda _, x, u: -x, jnp.ones(2), ())
    with jax.disable_jit(), jax.debug_nans(True):
        assert jaxpf.particle_filter(KEY, model(5.0), 2, resampler="multinomial").log_z == pytest.approx(-7)
        with pytest.raises(FloatingPointError) as caught:
            jaxpf.particle_filter(KEY, model(0.0), 2, resampler="multinomial")
    assert "step_down" in [entry.name for entry in caught.traceback]


def test_the_gradient_of_many_replicates_holds_one_at_a_time():
    def mean_log_z(rho):
        model = models.stochastic_volatility(Y[0, :, 0], mu=0, rho=rho, sigma=1)
        return jaxpf.replicate(lambda key: jaxpf.particle_filter(key, model, 1000).log_z, KEY, 10_000).mean()

    usage = jax.jit(jax.grad(mean_log_z)).lower(THETAS[0]).compile().memory_analysis()
    # One number for each particle of each replicate would be 40 MB.
    assert usage.temp_size_in_bytes < 4e6


def test_the_gradient_of_replicates_is_that_of_the_loop():
    one = lambda key, scale: jnp.sin(scale * jax.random.normal(key))
    expected = sum(jax.hessian(one, 1)(key, 0.7) for key in jax.random.split(KEY, 3))
    for batch_size in (None, 2):
        total = lambda scale, size=batch_size: jaxpf.replicate(lambda k: one(k, scale), KEY, 3, batch_size=size).sum()
        np.testing.assert_allclose(jax.hessian(total)(0.7), expected, rtol=1e-5)


def test_a_twisted_model_traces_inside_shard_map():
    with jax.set_mesh(jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Explicit,))):
        keys, thetas, y = arguments(AXES["all"])
        mapped = jax.shard_map(jax.vmap(log_z("twisted")), in_specs=jax.P("i"), out_specs=jax.P("i"))
        assert jax.eval_shape(mapped, *jax.device_put((keys, thetas, y), jax.P("i"))).shape == (2,)
