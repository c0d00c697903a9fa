import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxpf
from jaxpf import FeynmanKac, particle_filter
from tests.compiles import no_compilation

KEY = jax.random.key(0)


def _start(key, u):
    return jax.random.normal(key)


def _walk(noise, x, u):
    return x + noise


def _observe(x_prev, x, u):
    return -0.5 * (u[0] - x) ** 2 + u[1]


def observed(y, extra=0.0):
    """A random walk seen with noise. `extra` is added to the log potentials."""
    return FeynmanKac(_start, _walk, _observe, np.stack(np.broadcast_arrays(y, extra), 1).astype(np.float32), ())


def keep_all(model, threshold=0.5, key=KEY):
    return particle_filter(
        key, model, 50, ess_threshold=threshold, keep_ess=True, keep_means=jnp.sin, keep_history=True
    )


@pytest.mark.parametrize("threshold", [0.0, 0.5, 1.0])
def test_history_replays_algorithm_1(threshold):
    y = np.sin(np.arange(12.0))
    result = keep_all(observed(y), threshold)
    states, log_weights, ancestors = (np.asarray(x) for x in result.history)
    carried, log_z = np.full(50, -np.log(50)), 0
    for t in range(12):
        if t and result.ess[t - 1] < threshold * 50:
            assert (np.abs(np.bincount(ancestors[t], minlength=50) - 50 * np.exp(carried)) < 1).all()
            carried = np.full(50, -np.log(50))
        else:
            assert (ancestors[t] == np.arange(50)).all()
        carried = carried - 0.5 * (y[t] - states[t]) ** 2
        log_z, carried = log_z + logsumexp(carried), carried - logsumexp(carried)
        np.testing.assert_allclose(log_weights[t], carried, rtol=1e-4, atol=1e-4)
    assert result.log_z == pytest.approx(log_z, abs=1e-4) and result.failed_at == -1
    np.testing.assert_allclose(result.ess, 1 / np.exp(2 * log_weights).sum(1), rtol=1e-4)
    np.testing.assert_allclose(result.means, (np.exp(log_weights) * np.sin(states)).sum(1), atol=1e-5)
    np.testing.assert_array_equal(result.particles, states[-1])
    result.check()


def test_any_pytree_state_and_paths_follow_their_ancestors():
    def transition(key, x, u):
        z = jax.random.normal(key, (2,))
        return {"sum": x["sum"] + z[0], "z": z, "steps": x["steps"] + 1, "flag": ~x["flag"]}

    initial = lambda key, u: {"sum": 0, "z": jnp.zeros(2), "steps": jnp.int8(0), "flag": False}
    potential = lambda before, x, u: -((x["sum"] - before["sum"] - u["y"]) ** 2)
    model = FeynmanKac(initial, transition, potential, {"y": np.arange(6) / 6})
    result = particle_filter(KEY, model, 7, keep_history=True)
    paths = result.history.paths()
    one = {"sum": np.float32(0), "z": np.zeros(2, np.float32), "steps": np.int8(0), "flag": np.False_}
    chex.assert_trees_all_equal_shapes_and_dtypes(paths, jax.tree.map(lambda x: np.full((7, 6, *x.shape), x), one))
    np.testing.assert_allclose(paths["z"][:, :, 0].cumsum(1), paths["sum"], atol=1e-5)
    chex.assert_trees_all_equal(result.history.paths(3), jax.tree.map(lambda x: x[3], paths))
    assert len(set(result.history.lineage()[:, 0].tolist())) < 7


def test_one_step_and_one_particle():
    result = particle_filter(jax.random.PRNGKey(0), observed([1.0]), 1, keep_ess=True)
    assert result.log_z == pytest.approx(-0.5 * (1 - result.particles[0]) ** 2) and result.ess.tolist() == [1]


@pytest.mark.parametrize("step", [0, 4, 11])
@pytest.mark.parametrize(("value", "message"), [(-np.inf, "weight is zero"), (np.nan, "NaN"), (np.inf, r"\+inf")])
def test_failure_is_a_value(step, value, message):
    # A second fault, of the other kind, must not hide the first.
    extra = np.where(np.arange(12) == step, value, np.where(np.arange(12) == 8 + step, np.nan, 0))
    result = keep_all(observed(np.zeros(12), extra))
    np.testing.assert_equal(float(result.log_z), -np.inf if value < 0 else np.nan)
    assert result.failed_at == step and np.isnan(result.log_weights).all()
    assert np.isnan(result.means[step:]).all() and np.isfinite(result.means[:step]).all()
    with pytest.raises(ValueError, match=f"{message}.* at step {step}"):
        result.check()


def test_an_outlier_is_not_floored():
    result = keep_all(observed(np.where(np.arange(12) == 5, 1e4, 0)))
    assert result.log_z == pytest.approx(-5e7, rel=2e-3) and result.failed_at == -1
    np.testing.assert_allclose(np.exp(result.history.log_weights).sum(axis=1), 1, rtol=1e-5)
    assert result.ess[5] == pytest.approx(1) and abs(result.means[5] - np.sin(result.history.particles[5].max())) < 1e-6


def test_an_integer_start_is_widened_where_noise_arrives_late():
    transition = lambda z, x, u: (x[0] + x[1], x[2], z)
    model = FeynmanKac(lambda key, u: (0, 0, 0), transition, lambda *_: 0.0, np.zeros(4), ())
    position, velocity, _ = particle_filter(KEY, model, 3, keep_history=True).history.particles
    assert (velocity[2] % 1 != 0).all() and (position[3] == velocity[2]).all()


def test_vmap_gives_each_member_its_own_draws_and_failure():
    models = [observed(np.zeros(12), np.where(np.arange(12) == 3, value, 0)) for value in (0, 1, -np.inf)]
    keys, thresholds = jax.random.split(KEY, 3), jnp.array([0.9, 0.3, 0.5])
    batch = jax.vmap(keep_all)(jax.tree.map(lambda *x: np.stack(x), *models), thresholds, keys)
    alone = [keep_all(model, float(t), key).log_z for model, t, key in zip(models, thresholds, keys, strict=True)]
    np.testing.assert_allclose(batch.log_z, alone, rtol=1e-5)
    with pytest.raises(ValueError, match=r"step 3 of run 2 \(1 of 3"):
        batch.check()


@pytest.mark.parametrize("threshold", [None, 0.0])
@pytest.mark.slow
def test_log_z_does_not_drift_over_millions_of_steps(threshold):
    steps = 2_000_000
    # Unequal weights at first, then a tiny potential that all share.
    potential = lambda _, x, first: jnp.where(first, -jnp.abs(x), -1.3e-5)
    model = FeynmanKac(_start, lambda z, x, u: x, potential, np.arange(steps) == 0, ())
    result = particle_filter(KEY, model, 4, ess_threshold=threshold, keep_means=jnp.abs)
    first = particle_filter(KEY, dataclasses.replace(model, inputs=np.ones(1, bool)), 4).log_z
    assert result.log_z - first == pytest.approx(-1.3e-5 * (steps - 1), abs=1e-4)


def test_tiny_differences_between_particles_are_not_rounded_away():
    # Half the noise is positive, so each step's mean weight is (1 + exp(−2e-7)) / 2, which float32 cannot hold.
    model = FeynmanKac(_start, lambda z, x, u: z, lambda _, x, u: -2e-7 * (x > 0), np.zeros(100_000), ())
    assert particle_filter(KEY, model, 16).log_z == pytest.approx(-0.01, rel=4 / np.sqrt(16 * 100_000))


def test_memory_does_not_grow_with_the_number_of_steps():
    run = jax.jit(lambda model: particle_filter(KEY, model, 512).log_z)
    memory = run.lower(observed(np.zeros(100_000))).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.argument_size_in_bytes + 200 * 512


def test_new_keys_parameters_and_data_do_not_recompile():
    cox = lambda events, sigma: jaxpf.models.cox(events, sigma=sigma, alpha=1, beta=2.0, window=(0, 1))
    other_key = jax.random.key(1)
    first = particle_filter(KEY, cox([0.15], 1), 8).log_z
    other = cox([0.77], 0.3)
    with no_compilation():
        second = particle_filter(other_key, other, 8).log_z
    assert first != second
    with pytest.raises(AssertionError), no_compilation():
        jax.jit(lambda x: x + 1)(1)


def test_float64(x64):
    result = particle_filter(KEY, jaxpf.models.ou_box(0.25, half_width=0, height=0.1), 8)
    assert result.particles.dtype == jnp.float64 and result.log_z == pytest.approx(-0.5, abs=1e-14)


def test_a_users_resampler_is_used_and_a_wild_index_is_reported():
    constant = lambda index: jax.tree_util.Partial(_constant, index)
    result = particle_filter(KEY, observed(np.zeros(4)), 5, resampler=constant(2), keep_history=True)
    assert (result.history.ancestors[1:] == 2).all() and result.failed_at == -1
    for wild in (5, -1, 256 + 2, 2 - 256):  # The last two are 2 in one byte.
        result = particle_filter(KEY, observed(np.zeros(4)), 5, resampler=constant(wild), keep_history=True)
        assert result.failed_at == 1


def _constant(index, key, log_weights):
    return jnp.full(log_weights.shape, index)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_potential": lambda *_: jnp.zeros(3)}, r"returned shape \(3,\) for one particle"),
        ({"log_potential": lambda *_: None}, "must return a scalar"),
        ({"noise_shape": 2}, r"shape \[\] into one of shape \[2\]"),
        ({"transition": lambda z, x, u: (x, x)}, "must keep the structure"),
        ({"transition": 3}, "transition is a int"),
        ({"inputs": [1.0, 2.0]}, "Convert a list"),
        ({"inputs": (np.zeros(2), np.zeros(3))}, r"\[2, 3\] rows"),
        ({"inputs": np.zeros(0)}, "at least one"),
    ],
)
def test_mistakes_in_a_model_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        particle_filter(KEY, dataclasses.replace(observed(np.zeros(3)), **change), 4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_particles": 0}, "at least 1"),
        ({"num_particles": 2.5}, "must be an integer"),
        ({"key": 0}, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, "pass one key"),
        ({"model": observed}, "build one with"),
        ({"resampler": "sytematic"}, "Choose from multinomial"),
        ({"resampler": lambda key, log_weights: log_weights}, "one integer index"),
        ({"ess_threshold": 50}, r"\[0, 1\]"),
        ({"gradient": "exact"}, "Choose from pathwise"),
        ({"keep_means": True}, "function of one state"),
    ],
)
def test_mistakes_in_a_call_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        particle_filter(**{"key": KEY, "model": observed(np.zeros(3)), "num_particles": 4} | change)
