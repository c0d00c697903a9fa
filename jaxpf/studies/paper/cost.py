"""The running time of the study, predicted before it starts, and the order in which its chains run.

The relative costs of the cells are fixed. A short trial of each experiment turns them into seconds on this machine.
"""

import heapq
import time
from collections.abc import Iterable, Mapping

from jaxpf.runtime.platforms import on_accelerator
from jaxpf.studies.ou import OUCell
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.study import MAX_PROGRAMS, Cell, Study, Workers, program

# The cost of a particle's step on the OU box, relative to one without resampling. Schemes that are not listed
# skip most of the work while the weights are weak, that is until N·Δ nears INFORMATIVE.
FULL_COST = 5.5
WEAK_COST = {"multinomial": FULL_COST, "residual": FULL_COST, "stratified": 3.5, "stratified_partition": FULL_COST}
SKIPPING_COST = 1.4
INFORMATIVE = 8
# What a step costs whatever N is, in particles.
STEP_OVERHEAD = 4
COX_STEP_OVERHEAD = 24

TRIAL_LOG2_DT = -10
TRIAL_ITERATIONS = 100


def estimate_seconds(study: Study, cells: list[Cell]) -> dict[Cell, float]:
    """The time of each cell while all the devices are busy. The first to need a program is charged for compiling it."""
    trials: dict[type, tuple[float, float]] = {}
    seconds, compiled = {}, set()
    for cell in cells:
        if type(cell) not in trials:
            trials[type(cell)] = _trial(study, cell, sum(type(other) is type(cell) for other in cells))
        compiling, per_work = trials[type(cell)]
        seconds[cell] = per_work * _work(cell) * study.size(cell) + compiling * (program(cell) not in compiled)
        compiled.add(program(cell))
    return seconds


def in_rounds(study: Study, cells: Iterable[CoxCell], num_devices: int) -> list[list[CoxCell]]:
    """The order of the chains: the longest first, so that the devices end together.

    Compiled programs are dropped between rounds, when no chain is using one.
    """
    ordered, size = sorted(cells, key=lambda cell: -_work(cell) * study.size(cell)), MAX_PROGRAMS * num_devices
    return [ordered[start : start + size] for start in range(0, len(ordered), size)]


def wall_seconds(rounds: list[list[CoxCell]], seconds: Mapping[Cell, float], num_devices: int) -> float:
    """How long the rounds last if each chain needs these seconds, and goes to the first device that is free."""
    total = 0.0
    for cells in rounds:
        ends = [0.0] * num_devices
        for cell in cells:
            heapq.heapreplace(ends, ends[0] + seconds[cell])
        total += max(ends)
    return total


def describe_duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


def _work(cell: Cell) -> float:
    """The relative cost of one replicate, or of one iteration."""
    if isinstance(cell, CoxCell):
        return cell.num_particles + COX_STEP_OVERHEAD
    particles = cell.num_particles + STEP_OVERHEAD
    if cell.ess_threshold is not None:
        return particles * cell.num_steps
    weak, share = WEAK_COST.get(cell.scheme, SKIPPING_COST), min(1, cell.num_particles * 2**cell.log2_dt / INFORMATIVE)
    return particles * cell.num_steps * (weak + share * (FULL_COST - weak))


def _trial(study: Study, cell: Cell, num_cells: int) -> tuple[float, float]:
    """The seconds to compile a cell like this one, and those for a unit of its work."""
    if isinstance(cell, OUCell):
        size = study.size(cell) if on_accelerator() else study.preset.block
        cell = cell._replace(log2_dt=max(TRIAL_LOG2_DT, study.preset.finest))
    else:
        size = min(TRIAL_ITERATIONS, study.size(cell))
    times = []
    for _ in range(2):
        start = time.perf_counter()
        if isinstance(cell, OUCell):
            study.compute(cell, size, lambda done: None)
        else:
            # Devices may share a core, and so slow each other.
            with Workers(study) as workers:
                for chain in [workers.start(cell, size, device) for device in workers.local_devices[:num_cells]]:
                    chain.future.result()
        times.append(time.perf_counter() - start)
    return max(0, times[0] - times[1]), times[1] / (size * _work(cell))
