"""The sizes of the experiments that `jaxpf paper --preset` chooses among. `FULL` has the paper's own."""

import dataclasses

from jaxpf.studies.ou import OUCell

# The paper's last threshold, 1, is resampling at every step.
PAPER_THRESHOLDS = (*(k / 8 for k in range(8)), *(1 - 2.0**-k for k in range(4, 10)))
PAPER_PARTICLES = (64, 128, 256, 512)
PAPER_ITERATIONS = 500_000


@dataclasses.dataclass(frozen=True)
class Preset:
    """The sizes of one run of the study.

    Attributes:
        name: What `--preset` calls it.
        particles: The values of N in the OU study.
        replicates: For each log₂ Δ, the number of replicates.
        thresholds: The ESS thresholds that are compared at the finest step.
        sweep_replicates: The number of replicates at each of those but 0 and 0.5.
        block: How many replicates one compiled call runs. It divides all the counts, so they share a program.
        iterations: For each N of the Cox study, the length of the chains.
    """

    name: str
    particles: tuple[int, ...]
    replicates: dict[int, int]
    thresholds: tuple[float, ...]
    sweep_replicates: int
    block: int
    iterations: dict[int, int]

    @property
    def finest(self) -> int:
        return min(self.replicates)

    @property
    def middle(self) -> int:
        return sorted(self.replicates)[len(self.replicates) // 2]

    def num_replicates(self, cell: OUCell) -> int:
        # Figure 5 shares the threshold 0.5, and the errors at 0 have heavy tails.
        return self.replicates[cell.log2_dt] if cell.ess_threshold in (None, 0, 0.5) else self.sweep_replicates


QUICK = Preset(
    name="quick",
    particles=(64, 512),
    replicates={0: 1000, -2: 1000, -4: 1000, -6: 400, -8: 200},
    thresholds=(0.0, 0.25, 0.5, 0.75, 1 - 2.0**-4, 1 - 2.0**-6),
    sweep_replicates=200,
    block=20,
    iterations={16: 1500, 32: 1500},
)
STANDARD = Preset(
    name="standard",
    particles=PAPER_PARTICLES,
    replicates={0: 4000, -2: 4000, -4: 4000, -6: 2000, -8: 1000, -10: 400, -12: 240},
    thresholds=PAPER_THRESHOLDS,
    sweep_replicates=100,
    block=20,
    iterations={8: 6000, 16: 6000, 32: 50_000, 64: 3000, 128: 2000, 256: 1500},
)
FULL = Preset(
    name="full",
    particles=PAPER_PARTICLES,
    replicates=dict.fromkeys(range(0, -13, -2), 10_000),
    thresholds=PAPER_THRESHOLDS,
    sweep_replicates=10_000,
    block=500,
    iterations=dict.fromkeys((8, 16, 32, 64, 128, 256), PAPER_ITERATIONS),
)
PRESETS = {preset.name: preset for preset in (QUICK, STANDARD, FULL)}
