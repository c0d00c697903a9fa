import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxpf
from jaxpf import replicate
from jaxpf.runtime.internal import closure_converted, memory
from tests.compiles import no_compilation

KEY = jax.random.key(0)
MODEL = jaxpf.models.ou_box(0.25)


def draw(key):
    return {"z": jax.random.normal(key, (2,)), "bits": jax.random.bits(key)}


def log_z(key):
    return jaxpf.particle_filter(key, MODEL, 16).log_z


@pytest.mark.parametrize("batch_size", [None, 3, 50])
def test_it_stacks_the_results_for_split_keys(batch_size):
    result, expected = replicate(draw, KEY, 7, batch_size=batch_size), jax.vmap(draw)(jax.random.split(KEY, 7))
    np.testing.assert_array_equal(result["bits"], expected["bits"])
    chex.assert_trees_all_equal_shapes_and_dtypes(result, expected)


@pytest.mark.slow
def test_a_replicate_is_the_same_whatever_the_count_or_progress():
    reports = []
    many = replicate(log_z, KEY, 205, progress=reports.append)
    assert sum(reports) == 205 and len(reports) > 10
    np.testing.assert_array_equal(replicate(log_z, KEY, 1), many[:1])
    np.testing.assert_array_equal(jax.jit(lambda key: replicate(log_z, key, 205))(KEY), many)


def test_a_second_call_does_not_recompile():
    scaled = lambda scale, key: scale * jax.random.normal(key)
    other_key = jax.random.key(1)
    replicate(draw, KEY, 7)
    once = replicate(Partial(scaled, 1.0), KEY, 7)
    with no_compilation():
        replicate(draw, other_key, 7)
        twice = replicate(Partial(scaled, 2.0), KEY, 7)
    np.testing.assert_allclose(twice, 2 * once)


def test_it_nests_and_differentiates_through_a_closure():
    total = lambda scale: replicate(lambda key: replicate(lambda k: scale * draw(k)["z"], key, 2), KEY, 3).sum()
    assert jax.grad(total)(5.0) == pytest.approx(float(total(1.0)), rel=1e-5)


def test_memory_is_that_of_one_replicate():
    big = lambda key: jnp.sort(jax.random.normal(key, (10_000,)))[0]
    usage = jax.jit(lambda key: replicate(big, key, 10_000)).lower(KEY).compile().memory_analysis()
    assert usage.temp_size_in_bytes < 2**20


def test_an_accelerators_batch_shrinks_as_a_replicate_grows():
    job = lambda n: closure_converted(lambda k: jaxpf.particle_filter(k, MODEL, n), KEY)
    size_for = lambda n: memory.batch_that_fits(job(n), jax.random.split(KEY, 10_000))
    assert size_for(512) > 1000 and 1 <= size_for(10**6) * 4 * 10**6 < memory.DEFAULT_MEMORY / 4


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="n is 0"):
        replicate(draw, KEY, 0)
    with pytest.raises(TypeError, match="static argument"):
        jax.jit(lambda n: replicate(draw, KEY, n))(3)


def test_an_accelerators_batch_allows_for_the_backward_pass(monkeypatch):
    sizes, real = [], memory.batch_that_fits
    monkeypatch.setattr(memory, "batch_that_fits", lambda *job: sizes.append(real(*job)) or sizes[-1])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def total(rate):
        # Forwards this holds a few vectors, and backwards one for each of its thousand steps.
        one = lambda key: jax.lax.fori_loop(0, 1000, lambda _, x: jnp.sin(rate * x), jax.random.normal(key, (1000,)))
        return replicate(one, KEY, 10**4).sum()

    jax.eval_shape(jax.grad(total), 1.0)
    forward, backward = sizes
    assert forward == 10**4 and 1 <= backward < memory.DEFAULT_MEMORY / (4 * 1000 * 1000)


def test_the_memory_of_a_batch_counts_its_data_once():
    needed = lambda size: memory.bytes_needed(
        closure_converted(Partial(lambda data, key: jax.random.choice(key, data), jnp.zeros(size)), KEY),
        jax.random.split(KEY, 1000),
    )
    assert needed(10**6 + 10) - needed(10) == 4 * 10**6


@pytest.mark.parametrize(("memory_size", "chunks"), [(2**32, [1000]), (3 * 400 * 4000, [334, 334, 332])])
def test_an_accelerator_takes_full_batches_between_reports(memory_size, chunks, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(memory, "DEFAULT_MEMORY", memory_size)
    reports, row = [], lambda key: jnp.full(1000, jax.random.bits(key))
    np.testing.assert_array_equal(
        replicate(row, KEY, 1000, progress=reports.append), jax.vmap(row)(jax.random.split(KEY, 1000))
    )
    assert [count for count in reports if count] == chunks
