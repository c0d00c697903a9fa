"""The path that a GPU takes: its results on the CPU, and that it lowers for CUDA."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.stats import norm

import jaxpf
from jaxpf.engine.state import NoiseBuffer
from jaxpf.randomness.noise import Stream
from jaxpf.resampling import SCHEMES, cumulative
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.internal import without_branches
from jaxpf.runtime.loops import ROWS_BETWEEN_WAITS, scan_span
from jaxpf.runtime.platforms import on_accelerator

KEY = jax.random.key(0)


@pytest.fixture
def as_accelerator(monkeypatch):
    def switch():
        monkeypatch.setattr(lax, "platform_dependent", lambda *args, default, cpu: default(*args))
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()

    yield switch
    jax.clear_caches()


def cox(log_sigma):
    return jaxpf.models.cox([0.3, 1.2, 1.25], sigma=jnp.exp(log_sigma), alpha=1, beta=2, window=(0, 2))


@pytest.mark.slow
def test_results_are_those_of_the_cpu_path(as_accelerator):
    # Between them these use every operation that has a form of its own on a CPU.
    names = ["systematic_partition", "ssp_partition", "multinomial"]
    spreads = jnp.array([0.002, 0.05, 2.0])

    def run(key):
        log_weights = jax.random.choice(key, spreads) * jax.random.normal(key, (40,))
        return [SCHEMES[name](key, log_weights) for name in names], jaxpf.particle_filter(key, cox(0.0), 16).log_z

    on_cpu = jaxpf.replicate(run, KEY, 300)
    as_accelerator()
    ancestors, log_z = jaxpf.replicate(run, KEY, 300)
    # A rounding difference may flip an ancestor, in about one draw in a million.
    assert (np.array(ancestors) != np.array(on_cpu[0])).any(axis=2).sum() <= 1
    assert (np.abs(log_z - on_cpu[1]) > 1e-4).sum() <= 1


def test_filter_pmmh_and_gradient_lower_for_cuda(as_accelerator):
    as_accelerator()
    log_z = lambda log_sigma, key: jaxpf.particle_filter(key, cox(log_sigma), 16).log_z
    programs = [
        lambda key: jaxpf.replicate(lambda key: jax.value_and_grad(log_z)(0.0, key), key, 100),
        lambda key: jaxpf.pmmh(key, cox, lambda x: -(x**2), 0.0, num_iterations=9, num_particles=16, num_chains=3),
    ]
    for program in programs:
        text = jax.jit(program).trace(KEY).lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.while" in text and "callback" not in text


@pytest.mark.slow
def test_a_twist_and_its_quasi_random_filter_give_the_same_z_and_lower_for_cuda(as_accelerator):
    def run(key):
        fit_key, key = jax.random.split(key)
        return jaxpf.particle_filter(key, jaxpf.twist(fit_key, cox(0.0)), 256, quasi=True).log_z

    as_accelerator()
    text = jax.jit(run).trace(KEY).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.sort" in text and "callback" not in text
    truth = jaxpf.exact.cox([0.3, 1.2, 1.25], sigma=1, alpha=1, beta=2, window=(0, 2)).log_z
    plain = lambda key: jaxpf.particle_filter(key, cox(0.0), 256).log_z
    errors, plain_errors = (np.expm1(jaxpf.replicate(fn, KEY, 40) - truth) for fn in (run, plain))
    assert abs(errors.mean()) < 4 * errors.std() / 40**0.5
    # The reflection folds the start, which gives a rare large weight, so the typical errors are compared. The log of
    # this ratio has a standard error of 0.26.
    assert np.median(np.abs(errors)) < np.median(np.abs(plain_errors)) * np.exp(-4 * 0.26)


@pytest.mark.parametrize("name", SCHEMES)
def test_no_scheme_loops_over_the_particles_on_cuda(name):
    batch = jax.jit(jax.vmap(SCHEMES[name])).trace(jax.random.split(KEY, 3), jnp.zeros((3, 4096)))
    loops = len(re.findall(r"stablehlo\.while", batch.lower(lowering_platforms=("cuda",)).as_text()))
    assert loops == 0


def test_a_filter_on_an_accelerator_takes_no_branch_and_has_one_loop(as_accelerator):
    functions = lambda key, u: jnp.zeros(2), lambda noise, x, u: x + noise, lambda x, y, u: -((x - y) ** 2)
    arguments = dict(zip(("initial", "transition", "log_observation"), functions, strict=True))
    model = jaxpf.models.state_space(
        np.array([[0, 1], [np.nan, 1], [np.nan] * 2, [1, 0]]), noise_shape=(2,), **arguments
    )
    run = lambda key: jaxpf.particle_filter(key, model, 1024).log_z
    on_cpu = jax.jit(run).lower(KEY).compile()
    assert " conditional(" in on_cpu.as_text()
    as_accelerator()
    compiled = jax.jit(run).lower(KEY).compile()
    assert " conditional(" not in compiled.as_text()
    assert abs(compiled(KEY) - on_cpu(KEY)) < 0.01
    assert jax.jit(run).trace(KEY).lower(lowering_platforms=("cuda",)).as_text().count("stablehlo.while") == 1


def test_noise_does_not_depend_on_the_device_even_if_that_changes_within_a_block(as_accelerator):
    particles, start = jnp.zeros((5, 3)), Stream.start(KEY)

    def use(buffer, step):
        return buffer.use((3,), start._replace(step=jnp.int32(step)), particles, jnp.float32)

    empty = NoiseBuffer.empty((3,), start, particles, jnp.float32)
    on_cpu = jax.jit(use).lower(empty, 1).compile()
    first = on_cpu(empty, 1)[0]
    late = first.bits.size + 2
    expected = on_cpu(on_cpu(first, late - 1)[0], late + 1)[1:]
    as_accelerator()
    elsewhere = jax.jit(use)
    assert elsewhere(first, late + 1)[2] == expected[1]
    np.testing.assert_allclose(elsewhere(first, late + 1)[1], expected[0], atol=1e-5)
    np.testing.assert_array_equal(on_cpu(elsewhere(first, late)[0], late + 1)[1], expected[0])


def test_the_reserve_is_still_refilled_in_a_branch_under_vmap():
    def use(key, step):
        stream, particles = Stream.start(key)._replace(step=step), jnp.zeros(4)
        buffer = NoiseBuffer.empty((), stream, particles, jnp.float32)
        return buffer._replace(bits=buffer.bits + stream.secret[0]).use((), stream, particles, jnp.float32)

    program = jax.make_jaxpr(jax.vmap(use, (0, None)))(jax.random.split(KEY, 2), jnp.int32(1))
    (forms,) = (equation.params["branches"] for equation in program.eqns if equation.primitive.name == "cond")
    # As a select, a refill would run at every step. Only the CPU's form returns the block through a branch.
    is_refill = lambda equation: equation.primitive.name == "cond" and len(equation.outvars) == len(NoiseBuffer._fields)
    assert any(is_refill(equation) for form in forms for equation in form.jaxpr.eqns)


def test_no_product_of_matrices_runs_in_reduced_precision():
    def build(theta):
        functions = {"drift": lambda x, t: -x, "diffusion": lambda x, t: theta * jnp.eye(2)}
        functions |= {"initial": lambda key: jax.random.normal(key, (2,)), "log_initial": lambda x: -(x**2).sum() / 2}
        return jaxpf.models.sde([0, 1], [0.0, 1], dt=0.5, log_observation=lambda x, y, t: y * x[0], **functions)

    def program(key):
        sizes = {"num_particles": 2, "resampler": "multinomial"}
        chain = jaxpf.pmmh(key, build, lambda theta: -(theta**2), 1.0, num_iterations=2, **sizes)
        return chain, jaxpf.observed_information(key, build, 1.0, step=0.1, gradient="score", **sizes)

    products = re.findall(r"dot_general.*", jax.jit(program).trace(KEY).lower(lowering_platforms=("cuda",)).as_text())
    assert products and [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH,")])
def test_a_users_products_keep_their_precision_in_a_gradient_too_unless_another_is_chosen(chosen, expected):
    def log_z(matrix):
        model = jaxpf.models.state_space(
            np.zeros(3),
            initial=lambda key, u: matrix @ jax.random.normal(key, (8,)),
            transition=lambda noise, x, u: matrix @ x + noise,
            log_observation=lambda x, y, u: -x @ matrix @ x,
            noise_shape=(8,),
        )
        return jaxpf.particle_filter(KEY, model, 4).log_z

    with jax.default_matmul_precision(chosen):
        text = jax.jit(jax.value_and_grad(log_z)).trace(jnp.eye(8)).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"dot_general.*", text)
    assert len(products) > 6 and [line for line in products if expected not in line] == []


def test_a_default_device_decides_the_layout(as_accelerator):
    as_accelerator()
    assert on_accelerator()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert not on_accelerator()


@pytest.mark.unoptimised
@pytest.mark.parametrize("size", [1, 2, 31, 33, 1025, 2**14 + 5])
def test_the_search_by_blocks_and_the_running_total_are_numpys(size):
    counts = np.random.default_rng(size).multinomial(size, np.random.default_rng(0).dirichlet(np.full(size, 0.1)))
    np.testing.assert_array_equal(jax.jit(cumulative._cumsum)(counts), np.cumsum(counts))
    found = jax.jit(cumulative._by_blocks)(np.cumsum(counts), np.arange(size))
    np.testing.assert_array_equal(found, np.repeat(np.arange(size), counts))


@pytest.mark.unoptimised
def test_killing_on_an_accelerator_has_the_mean_offspring_and_the_chance_of_death_of_its_definition(as_accelerator):
    as_accelerator()
    weights, draws = np.array([1, 0.9, 0.98, 0.8]), 100_000
    ancestors = jax.jit(jax.vmap(SCHEMES["killing"], (0, None)))(jax.random.split(KEY, draws), jnp.log(weights))
    expected = np.diag(weights) + np.outer(1 - weights, weights / weights.sum())
    found = (np.asarray(ancestors)[:, :, None] == np.arange(4)).mean(axis=0)
    assert (np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / draws)).all()


@pytest.mark.unoptimised
@pytest.mark.parametrize("reverse", [False, True])
def test_a_loop_in_blocks_takes_each_row_of_its_span_once(as_accelerator, reverse):
    as_accelerator()
    rows, step = np.arange(1, 21), lambda carry, u: ((3 * carry + u) % 1009,) * 2
    run = jax.jit(lambda span: scan_span(step, 0, rows, span, rest=-jnp.ones(20, int), reverse=reverse))
    for start, stop in (0, 0), (4, 5), (2, 2 + ROWS_BETWEEN_WAITS), (1, 20):
        carry, kept = 0, -np.ones(20, int)
        for index in range(start, stop)[:: -1 if reverse else 1]:
            carry, kept[index] = step(carry, rows[index])
        np.testing.assert_equal(jax.device_get(run((start, stop))), (carry, kept))


def test_work_that_some_members_of_a_batch_need_shares_its_data():
    read = lambda data, index: if_needed(index > 0, lambda: jnp.sort(data)[index], -1.0)
    batch, data = jax.vmap(read, (None, 0)), jnp.arange(1000.0)[::-1]
    np.testing.assert_array_equal(jax.jit(batch)(data, jnp.array([0, 5, 7])), [-1, 5, 7])
    program = str(jax.make_jaxpr(batch)(data, jnp.arange(3)))
    assert "cond" in program and "[3,1000]" not in program


def test_a_side_that_is_not_taken_reaches_no_derivative_and_a_costly_one_stays_a_branch(as_accelerator):
    as_accelerator()
    root = without_branches(jax.jit(lambda x: lax.cond(x > 0, jnp.sqrt, lambda x: 3 * x, x)))
    assert "cond" not in str(jax.make_jaxpr(root)(1.0))
    assert [jax.grad(root)(x) for x in (4.0, -4.0)] == [0.25, 3]
    long = lambda x: lax.fori_loop(0, 1000, lambda _, x: jnp.sin(x), x)
    assert "cond" in str(jax.make_jaxpr(without_branches(lambda x: lax.cond(x > 0, long, jnp.abs, x)))(1.0))


@pytest.mark.unoptimised
def test_a_gradient_over_missing_rows_is_the_cpus_and_takes_no_branch(as_accelerator):
    def log_z(sd):
        model = jaxpf.models.state_space(
            np.array([[0, 1], [np.nan, 1], [np.nan] * 2, [1, 0]]),
            initial=lambda key, u: jax.random.normal(key, (2,)),
            transition=lambda noise, x, u: x + sd * noise,
            log_observation=lambda x, y, u: norm.logpdf(y, x, sd),
            noise_shape=(2,),
        )
        return jaxpf.particle_filter(KEY, model, 13).log_z

    expected = jax.jit(jax.value_and_grad(log_z))(0.8)
    as_accelerator()
    compiled = jax.jit(jax.value_and_grad(log_z)).lower(0.8).compile()
    assert " conditional(" not in compiled.as_text()
    np.testing.assert_allclose(compiled(0.8), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_check_for_a_gpu_runs_to_its_end_on_a_cpu():
    script = [sys.executable, Path(__file__).parents[1] / "benchmarks" / "gpu.py"]
    printed = subprocess.check_output([*script, "--small"], text=True)
    assert printed.count("passed") == 6 and "speed over naive" in printed
    assert "sees no GPU" in subprocess.run(script, capture_output=True, text=True).stderr
