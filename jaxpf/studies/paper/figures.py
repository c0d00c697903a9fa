"""The nine figures: the cells that each needs, and its table."""

import itertools
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpf.resampling import SCHEMES
from jaxpf.studies.ou import Estimates, OUCell, error_table
from jaxpf.studies.paper.cox import QUANTILES, WITH_PATHS, CoxCell
from jaxpf.studies.paper.mixing import autocorrelation_table, efficiency_table
from jaxpf.studies.paper.presets import Preset
from jaxpf.studies.paper.study import Arrays, Cell, Study, program

if TYPE_CHECKING:
    import pandas as pd

Results = dict[Any, Arrays]

# The figures that compare chains.
BY_CHAIN = (8, 9)


class Figure(NamedTuple):
    """One figure of the paper. `name` is that of its files."""

    name: str
    title: str
    cells: Callable[[Preset], list[Any]]
    table: Callable[[Study, Results], "pd.DataFrame"]


def cells_of(figures: Iterable[Figure], preset: Preset) -> list[Cell]:
    """Each cell once, with those that share a compiled program side by side."""
    return sorted(dict.fromkeys(cell for figure in figures for cell in figure.cells(preset)), key=program)


def narrowed(figure: Figure, schemes: Collection[str] | None, particles: Collection[int] | None) -> Figure:
    """The figure with only these schemes and numbers of particles. None keeps them all."""
    wanted = lambda cell: cell.scheme in (schemes or SCHEMES) and (not particles or cell.num_particles in particles)
    return figure._replace(cells=lambda preset: list(filter(wanted, figure.cells(preset))))


def _stable() -> list[str]:
    return [scheme for scheme in SCHEMES if scheme not in ("multinomial", "residual")]


def _grid(*axes: Iterable[Any]) -> list[OUCell]:
    return list(itertools.starmap(OUCell, itertools.product(*axes)))


def _by_step(schemes: Iterable[str], threshold: float | None = None) -> Callable[[Preset], list[OUCell]]:
    return lambda preset: _grid(schemes, [max(preset.particles)], preset.replicates, [threshold])


def _by_threshold(preset: Preset) -> list[OUCell]:
    return _grid(SCHEMES, [max(preset.particles)], [preset.finest], [*preset.thresholds, None])


def _chains(preset: Preset) -> list[CoxCell]:
    return [CoxCell(scheme, num_particles) for scheme in SCHEMES for num_particles in preset.iterations]


def _errors(study: Study, results: Results) -> "pd.DataFrame":
    return error_table({cell: Estimates(**arrays) for cell, arrays in results.items()})


def _bands(study: Study, results: Results) -> "pd.DataFrame":
    import pandas as pd

    times, truth = study.observed.mesh, study.observed.truth
    table = pd.DataFrame({"time": times} | dict(zip(QUANTILES, results[WITH_PATHS]["bands"], strict=True)))
    return table if truth is None else table.assign(state=np.interp(times, *truth))


FIGURES = {
    1: Figure("figure1_z_by_step", "The normalising constant by step size", _by_step(SCHEMES), _errors),
    2: Figure(
        "figure2_z_by_particles",
        "The normalising constant by number of particles",
        lambda preset: _grid(_stable(), preset.particles, [preset.finest, preset.middle]),
        _errors,
    ),
    3: Figure("figure3_means_by_step", "Filtering and smoothing by step size", _by_step(_stable()), _errors),
    4: Figure(
        "figure4_means_by_particles",
        "Filtering and smoothing by number of particles",
        lambda preset: _grid(_stable(), preset.particles, [preset.finest]),
        _errors,
    ),
    5: Figure("figure5_adaptive", "Adaptive resampling at the threshold 0.5", _by_step(SCHEMES, 0.5), _errors),
    6: Figure("figure6_thresholds", "Adaptive resampling by threshold", _by_threshold, _errors),
    7: Figure("figure7_latent", "The latent state of the Cox process", lambda preset: [WITH_PATHS], _bands),
    8: Figure(
        "figure8_efficiency", "Acceptance rate and inverse relative efficiency of PMMH", _chains, efficiency_table
    ),
    9: Figure("figure9_autocorrelation", "Autocorrelation of log alpha in PMMH", _chains, autocorrelation_table),
}
