"""XLA's plan for running a function on an H100, read on a machine with no GPU. Nothing runs, so nothing is timed.

Import this before JAX starts. jaxpf then takes the path that it takes on a GPU, and `plan` gives what XLA's CUDA
compiler makes of it, with autotuning off. `make gpu-plan` installs that compiler.
"""

import functools
import importlib
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

(_TOOLKIT,) = importlib.import_module("nvidia.cuda_nvcc").__path__
os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={_TOOLKIT}"
jax.config.update("jax_platforms", "cpu")
jax.default_backend = lambda: "gpu"

# The data sheet of the 80 GB SXM card, in the fields of XLA's GpuTargetConfigProto.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    **{f"block_dim_limit_{axis}": size for axis, size in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
    **{f"thread_dim_limit_{axis}": size for axis, size in zip("xyz", (1024, 1024, 64), strict=True)},
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
    "compile_time_toolkit_version": '"12.8.0"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
# These only name, group or wait for the results of others.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_FREE |= {"copy-done", "async-done", "fusion-done"}


class Cost(NamedTuple):
    """Of one pass through some operations."""

    kernels: int = 0
    megabytes: float = 0
    """What those kernels write."""
    waits: int = 0
    """Conditionals, loops of unknown length and cuSOLVER calls, at which the GPU may wait for the host."""


def added(costs: list[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


def worst(costs: list[Cost]) -> Cost:
    return Cost(*map(max, zip(*costs, strict=True)))


class Operation(NamedTuple):
    name: str
    results: str
    kind: str
    details: str

    @property
    def turns(self) -> int | None:
        """Those of a loop, if they are known before it runs."""
        known = re.search(r'known_trip_count":\{"n":"(\d+)', self.details)
        return known and int(known[1])

    @property
    def parts(self) -> list[str]:
        """The names of a loop's body, of a conditional's branches, or of what a call runs."""
        field = {"while": "body", "conditional": r"\w+_computations?", "call": "to_apply"}.get(self.kind)
        listed = re.findall(rf"\b{field}=(\{{.*?\}}|[^,\s]+)", self.details) if field else []
        return re.findall(r"[\w.\-]+", " ".join(listed))

    @property
    def megabytes(self) -> float:
        # A kernel that runs beside others lists its operands before its results.
        results = self.results.partition("), ")[2] if self.kind == "fusion-start" else self.results
        arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", results)
        return sum(int(bits or 8) * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays) / 8e6


class Plan:
    """A compiled program."""

    def __init__(self, compiled: jax.stages.Compiled) -> None:
        usage = compiled.memory_analysis()
        self.bytes = usage.argument_size_in_bytes + usage.temp_size_in_bytes + usage.output_size_in_bytes
        self.text = compiled.as_text()
        blocks = re.findall(r"^(?:ENTRY )?%?([\w.\-]+) \(.*\{\n((?:  .*\n)*)\}", self.text, re.MULTILINE)
        line = re.compile(r"^ +(?:ROOT )?%?(\S+) = (.*?) ([a-z][a-z\-]*)\((.*)", re.MULTILINE)
        self.bodies = {name: [Operation(*found) for found in line.findall(body)] for name, body in blocks}

    def loops(self) -> Iterator[Operation]:
        return (operation for body in self.bodies.values() for operation in body if operation.kind == "while")

    def one_turn(self, turns: int) -> list[Cost]:
        """The cost of one turn of each loop that has this many, with all the turns of the loops inside it."""
        found = [self._inside(loop) for loop in self.loops() if loop.turns == turns]
        if not found:
            raise ValueError(f"No loop has {turns} turns. They have {[loop.turns for loop in self.loops()]}.")
        return found

    def _inside(self, operation: Operation) -> Cost:
        return added([self._cost(inner) for name in operation.parts for inner in self.bodies[name]])

    def _cost(self, operation: Operation) -> Cost:
        if operation.kind in _FREE:
            return Cost()
        if not operation.parts:
            written = max(0, operation.megabytes - self._left_in_place(operation))
            return Cost(1, written, int("solver" in operation.details.lower()))
        inside, turns = self._inside(operation), operation.turns or 1
        waits = operation.kind != "call" and operation.turns is None
        return Cost(turns * inside.kernels, turns * inside.megabytes, inside.waits + waits)

    def _left_in_place(self, kernel: Operation) -> float:
        """The megabytes of its results that a kernel does not write, since it only updates a slice of them."""
        called = re.search(r"calls=%?([\w.\-]+)", kernel.details)
        body = {operation.name: operation for operation in self.bodies[called[1]]} if called else {}
        updates = [x for x in body.values() if x.kind == "dynamic-update-slice"]
        return sum(x.megabytes - body[re.findall(r"%([\w.\-]+)", x.details)[1]].megabytes for x in updates)


def plan(fn: Callable[..., Any], *arguments: Any) -> Plan:
    placed = lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=_sharding())
    return Plan(jax.jit(fn).lower(*jax.tree.map(placed, arguments)).compile())


@functools.cache
def _sharding() -> jax.sharding.Sharding:
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = f'gpu_device_info {{{card}}} platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices
    return jax.sharding.SingleDeviceSharding(device)
