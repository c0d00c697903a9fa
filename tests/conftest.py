import gc
import os
import signal
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis.internal.conjecture import providers

from jaxpf.cli.runtime import prepare_jax
from jaxpf.runtime.internal import budget

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_configure(config):
    """Sets JAX up as the commands do, before it starts.

    Otherwise the first test to call a command would choose the flags, devices and cache of those after it, and of
    their subprocesses. The cache is new and each worker's own: it shares programs between tests, never between runs.
    """
    _restore_signals()
    cache = tempfile.TemporaryDirectory(prefix="jaxpf-tests-")
    config.add_cleanup(cache.cleanup)
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    # Each worker and subprocess would take three quarters of a GPU's memory. `make gpu` is the check for one.
    os.environ.update(XDG_CACHE_HOME=cache.name, JAX_NUM_CPU_DEVICES="1", JAX_PLATFORMS="cpu")
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_num_cpu_devices", 1)
    # Neither changes a program. Every core has a worker already, and tracing makes objects faster than it drops them.
    if "parallel_codegen" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_parallel_codegen_split_count=1"
    gc.set_threshold(100_000, 20, 100)
    prepare_jax()
    # Hypothesis draws constants from the modules that are loaded, so its examples would depend on the earlier tests.
    providers.is_local_module_file = lambda path: False


def _restore_signals():
    """A job in the background may start with these ignored or blocked, and would hand that on to its subprocesses."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    for number, handler in usual.items():
        signal.signal(number, handler)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, usual)


def _is_unoptimised(test):
    return bool(test.get_closest_marker("unoptimised")) and not test.get_closest_marker("slow")


def pytest_collection_modifyitems(items):
    """Together, since each change between the two kinds costs the caches."""
    items.sort(key=_is_unoptimised)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Before any fixture. The two kinds of program round differently, so neither may inherit one of the other's."""
    if (wanted := _is_unoptimised(item)) != jax.config.values["jax_disable_most_optimizations"]:
        jax.config.update("jax_disable_most_optimizations", wanted)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(wanted)
        jax.clear_caches()


@pytest.fixture(autouse=True)
def small_collections():
    """Sets aside what earlier tests left in JAX's caches, which every full collection would otherwise walk through."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def room_for_programs():
    """No test should see its programs dropped because of those that the tests before it left."""
    if budget._spent > budget.MAX_OPERATIONS / 2:
        budget.forget_programs()


@pytest.fixture
def shared():
    """Finds other people's data and results beside the checkout, and skips the test when they are absent."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is absent")
        return SHARED / name

    return find


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
