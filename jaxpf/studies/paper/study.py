"""A run of the study: its settings, and how each cell is computed."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxpf.replicates import replicate
from jaxpf.runtime.system.progress import Report
from jaxpf.studies.ou import OUCell, OUFilter, key_for
from jaxpf.studies.paper.cox import Arrays, CoxCell, Observed, run_chain
from jaxpf.studies.paper.presets import Preset

Cell = OUCell | CoxCell

MAX_PROGRAMS = 10


@dataclasses.dataclass(frozen=True)
class Study:
    """Everything that a cell's result depends on."""

    preset: Preset
    seed: int
    observed: Observed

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
        run, block, blocks = OUFilter.of(cell), self.preset.block, []
        for index in range(size // block):
            blocks.append(jax.device_get(replicate(run, jax.random.fold_in(key, index), block)))
            progress(block)
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)._asdict()


def program(cell: Cell) -> tuple[bool, bool, str, int]:
    """Cells for which this is equal share a compiled program."""
    return isinstance(cell, CoxCell), getattr(cell, "ess_threshold", None) is not None, *cell[:2]


def freeing_programs(cells: list[Cell]) -> Iterator[Cell]:
    """The cells in turn. JAX would keep all of a study's hundred programs, in gigabytes, so they are dropped."""
    for count, (_, sharing) in enumerate(itertools.groupby(cells, program), 1):
        yield from sharing
        if count % MAX_PROGRAMS == 0:
            jax.clear_caches()
