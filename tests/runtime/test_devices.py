"""Several devices and several processes, each for real."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = Path(__file__).with_name("on_devices.py")


def start(*arguments, **variables):
    # With XLA's own flags, as a library user has them, where the other tests have those of the commands.
    environment = os.environ | {"XLA_FLAGS": "", "JAX_ENABLE_COMPILATION_CACHE": "0"} | variables
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, stdout=subprocess.PIPE, text=True)


def outputs(*processes):
    try:
        texts = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return texts


def results(*processes):
    return [json.loads(text.splitlines()[-1]) for text in outputs(*processes)]


@pytest.fixture
def address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


@pytest.fixture(scope="module")
def on_one_device():
    return results(start(PROGRAM))[0]


def test_jobs_spread_over_devices_in_a_plain_call_and_under_jit():
    code = """
import chex, jax, jaxpf
key = jax.random.key(0)
spread = lambda key: jaxpf.replicate(jax.random.bits, key, 4)
expected = jax.vmap(jax.random.bits)(jax.random.split(key, 4))
assert jax.device_count() == 3 and "shard_map" in str(jax.make_jaxpr(spread)(key))
chex.assert_trees_all_equal(spread(key), jax.jit(spread)(key), expected)
"""
    outputs(start("-c", code, JAX_NUM_CPU_DEVICES="3"))


@pytest.mark.slow
def test_three_devices_give_the_same_bits(on_one_device):
    assert results(start(PROGRAM, JAX_NUM_CPU_DEVICES="3")) == [on_one_device | {"devices": 3}]


@pytest.mark.slow
def test_two_processes_each_get_the_same_bits(on_one_device, address):
    assert results(*(start(PROGRAM, address, index) for index in (0, 1))) == [on_one_device | {"devices": 2}] * 2


@pytest.mark.slow
def test_only_the_first_process_of_a_command_writes(tmp_path, address):
    options = "--distributed --schemes ssp --particles 8 --log2-dt 0 --replicates 5 --out"
    command = ["-m", "jaxpf", "ou", *options.split()]
    cluster = {"JAX_COORDINATOR_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    first, second = outputs(*(start(*command, tmp_path / i, JAX_PROCESS_ID=i, **cluster) for i in "01"))
    assert "ssp" in first and "ssp" not in second
    assert (tmp_path / "0" / "errors.csv").exists() and not (tmp_path / "1").exists()
