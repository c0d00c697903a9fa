"""What XLA's CUDA compiler makes of the filter and the methods. `make test-gpu-plan` installs it, and needs no GPU."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("jax_cuda12_plugin"), reason="see `make test-gpu-plan`"),
]
# The most kernels that a step may launch, and megabytes that they may write.
LIMITS = {
    "OU box": (24, 200),
    "a user's model of 4 components": (30, 500),
    "linear_gaussian of 4 components": (34, 600),
    "killing": (40, 400),
}


def planned(*options):
    return json.loads(subprocess.check_output([sys.executable, BENCHMARKS / "gpu_plan.py", *options]))


@pytest.fixture(scope="module")
def plan():
    return planned("--json")


@pytest.fixture(scope="module")
def limited_steps():
    return planned("--only", *LIMITS)


@pytest.mark.parametrize("work", LIMITS)
def test_a_step_keeps_to_its_kernels_and_writes(limited_steps, work):
    kernels, megabytes, waits = limited_steps[work]
    assert not waits
    # No step can write less than its new particles.
    assert 1 <= kernels <= LIMITS[work][0] and 10_000 * 512 * 4 / 1e6 <= megabytes <= LIMITS[work][1]


def test_no_step_waits_for_the_host(plan):
    assert {work: waits for work, (_, _, waits) in plan["steps"].items() if waits} == {}


def test_a_batch_of_chains_or_starts_takes_about_the_kernels_of_one_filter(plan):
    methods = [kernels for work, (kernels, _, _) in plan["steps"].items() if "1,000" in work]
    assert len(methods) == 3 and max(methods) <= 1.5 * LIMITS["OU box"][0]


def test_the_estimate_of_memory_is_within_a_factor_of_three_of_the_compilers(plan):
    ratios = {work: estimate / needed for work, (estimate, needed) in plan["memory"].items()}
    assert len(ratios) >= 3 and all(1 / 3 < ratio < 3 for ratio in ratios.values()), ratios


def test_smc2_holds_one_copy_of_its_data(plan):
    data, needed = plan["smc2"]
    # Its 1,000 filters need about 50 MB.
    assert needed < 20 * data
