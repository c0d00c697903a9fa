"""The path that a GPU takes: its results on the CPU, and that it lowers for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpf
from jaxpf.engine.state import NoiseBuffer
from jaxpf.randomness.noise import Stream
from jaxpf.resampling import SCHEMES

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
    names = ["systematic_partition", "ssp_partition", "killing"]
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
    # A bisection takes log N turns, and killing's thinning a few.
    assert loops == {"multinomial": 1, "residual": 1, "killing": 2}.get(name, 0)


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
