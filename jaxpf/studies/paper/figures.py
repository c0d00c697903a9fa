"""The paper's nine figures: the cells that each needs, and the table of numbers that it plots."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import numpy as np

from jaxpf.rates.data import QUANTILES
from jaxpf.resampling import SCHEMES
from jaxpf.studies.ou import Estimates, OUCell, error_table
from jaxpf.studies.paper.cox import WITH_PATHS, CoxCell
from jaxpf.studies.paper.efficiency import autocorrelation_table, efficiency_table
from jaxpf.studies.paper.presets import Preset
from jaxpf.studies.paper.study import Arrays, Cell, Study, program

if TYPE_CHECKING:
    import pandas as pd

Kind = TypeVar("Kind", OUCell, CoxCell)

STABLE = [scheme for scheme in SCHEMES if scheme not in ("multinomial", "residual")]
# The figures that compare chains.
BY_CHAIN = (8, 9)


class Figure(NamedTuple, Generic[Kind]):
    """One figure of the paper. `name` is that of its files."""

    name: str
    title: str
    cells: Callable[[Preset], Sequence[Kind]]
    table: Callable[[Study, dict[Kind, Arrays]], "pd.DataFrame"]


def cells_of(figures: Iterable[Figure], preset: Preset) -> list[Cell]:
    """Each cell once, with those that share a compiled program side by side."""
    return sorted(dict.fromkeys(cell for figure in figures for cell in figure.cells(preset)), key=program)


def narrowed(figure: Figure, schemes: Collection[str] | None, particles: Collection[int] | None) -> Figure:
    """The figure with only these schemes and numbers of particles. None keeps them all."""
    wanted = lambda cell: cell.scheme in (schemes or SCHEMES) and (not particles or cell.num_particles in particles)
    return figure._replace(cells=lambda preset: list(filter(wanted, figure.cells(preset))))


def _by_step(schemes: Iterable[str], threshold: float | None = None) -> Callable[[Preset], list[OUCell]]:
    return lambda preset: [OUCell(s, max(preset.particles), dt, threshold) for s in schemes for dt in preset.replicates]


def _at_finest_step(preset: Preset) -> list[OUCell]:
    return [OUCell(s, n, preset.finest) for s in STABLE for n in preset.particles]


def _at_two_steps(preset: Preset) -> list[OUCell]:
    return [OUCell(s, n, dt) for s in STABLE for n in preset.particles for dt in (preset.finest, preset.middle)]


def _by_threshold(preset: Preset) -> list[OUCell]:
    return [OUCell(s, max(preset.particles), preset.finest, ess) for s in SCHEMES for ess in (*preset.thresholds, None)]


def _chains(preset: Preset) -> list[CoxCell]:
    return [CoxCell(scheme, num_particles) for scheme in SCHEMES for num_particles in preset.iterations]


def _errors(study: Study, results: dict[OUCell, Arrays]) -> "pd.DataFrame":
    return error_table({cell: Estimates(**arrays) for cell, arrays in results.items()})


def _bands(study: Study, results: dict[CoxCell, Arrays]) -> "pd.DataFrame":
    import pandas as pd

    times, truth = study.observed.mesh, study.observed.truth
    table = pd.DataFrame({"time": times} | dict(zip(QUANTILES, results[WITH_PATHS]["bands"], strict=True)))
    return table if truth is None else table.assign(state=np.interp(times, *truth))


FIGURES: dict[int, Figure] = {
    1: Figure("figure1_z_by_step", "The normalising constant by step size", _by_step(SCHEMES), _errors),
    2: Figure("figure2_z_by_particles", "The normalising constant by number of particles", _at_two_steps, _errors),
    3: Figure("figure3_means_by_step", "Filtering and smoothing by step size", _by_step(STABLE), _errors),
    4: Figure("figure4_means_by_particles", "Filtering and smoothing by number of particles", _at_finest_step, _errors),
    5: Figure("figure5_adaptive", "Adaptive resampling at the threshold 0.5", _by_step(SCHEMES, 0.5), _errors),
    6: Figure("figure6_thresholds", "Adaptive resampling by threshold", _by_threshold, _errors),
    7: Figure("figure7_latent", "The latent state of the Cox process", lambda preset: [WITH_PATHS], _bands),
    8: Figure(
        "figure8_efficiency", "Acceptance rate and inverse relative efficiency of PMMH", _chains, efficiency_table
    ),
    9: Figure("figure9_autocorrelation", "Autocorrelation of log alpha in PMMH", _chains, autocorrelation_table),
}
