"""A run of the study: its settings, how each cell is computed, and the threads that run its chains side by side."""

import concurrent.futures
import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Iterator

import jax
import numpy as np

from jaxpf.replicates import map_in_chunks
from jaxpf.runtime.system.progress import Report
from jaxpf.studies.ou import OUCell, OUFilter, key_for
from jaxpf.studies.paper.cox import Arrays, CoxCell, Observed, run_chain
from jaxpf.studies.paper.presets import Preset

Cell = OUCell | CoxCell

MAX_PROGRAMS = 10


@dataclasses.dataclass(frozen=True)
class Study:
    """Everything that a cell's result depends on, and the platform that its chains run on."""

    preset: Preset
    seed: int
    observed: Observed
    chains_on: str = "cpu"

    def size(self, cell: Cell) -> int:
        """The number of replicates or iterations."""
        if isinstance(cell, OUCell):
            return self.preset.num_replicates(cell)
        return self.preset.iterations[cell.num_particles]

    def settings(self, cell: Cell) -> dict[str, object]:
        """What a saved cell must share with this run, as JSON would hold it."""
        common = {"preset": self.preset.name, "precision": jax.dtypes.result_type(float).name, **cell._asdict()}
        if isinstance(cell, OUCell):
            return common | {"replicates": self.size(cell), "block": self.preset.block}
        events, window = self.observed.digest, list(self.observed.window)
        return common | {"iterations": self.size(cell), "events": events, "window": window}

    def compute(self, cell: Cell, size: int, progress: Report) -> Arrays:
        """Runs `size` replicates or iterations, and tells `progress` as they finish."""
        key = key_for(self.seed, cell.name)
        if isinstance(cell, CoxCell):
            return run_chain(key, cell, self.observed, size, progress)
        block = self.preset.block
        keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index), block))(np.arange(size // block))
        return jax.device_get(map_in_chunks(OUFilter.of(cell), keys.ravel(), block, report=progress))._asdict()


def program(cell: Cell) -> tuple[bool, bool, str, int]:
    """Cells for which this is equal share a compiled program."""
    return isinstance(cell, CoxCell), getattr(cell, "ess_threshold", None) is not None, *cell[:2]


def freeing_programs(cells: list[Cell]) -> Iterator[Cell]:
    """The cells in turn. JAX would keep all of a study's hundred programs, in gigabytes, so they are dropped."""
    for count, (_, sharing) in enumerate(itertools.groupby(cells, program), 1):
        yield from sharing
        if count % MAX_PROGRAMS == 0:
            jax.clear_caches()


class _Stopped(Exception):
    """Raised from a chain's report of progress, to end it."""


class Chain:
    """A cell that is being computed. `done` counts its iterations, and `future` gives None if it was stopped."""

    future: concurrent.futures.Future[Arrays | None]
    done = 0


class Workers:
    """A thread for each of this process's devices, since each chain has a compiled program of its own.

    Leaving the block stops the chains that still run, and waits for them.
    """

    def __init__(self, study: Study) -> None:
        self._study, self._stopping = study, threading.Event()
        self.local_devices = jax.local_devices(backend=study.chains_on)
        self._pool = concurrent.futures.ThreadPoolExecutor(len(self.local_devices), "jaxpf-chain")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()
        self._pool.shutdown()

    def start(self, cell: CoxCell, size: int, device: jax.Device) -> Chain:
        chain = Chain()
        # A thread does not inherit `with jax.enable_x64()`.
        x64 = jax.config.jax_enable_x64

        def count(iterations: int) -> None:
            chain.done += iterations
            if self._stopping.is_set() and chain.done < size:
                raise _Stopped

        def compute() -> Arrays | None:
            with jax.default_device(device), jax.enable_x64(x64), contextlib.suppress(_Stopped):
                return self._study.compute(cell, size, count)
            return None

        chain.future = self._pool.submit(compute)
        return chain

    def stop(self) -> None:
        """Each chain ends when it next reports its progress."""
        self._stopping.set()
