"""What is computed from a finished run."""

from typing import Any, NamedTuple

import numpy as np

from jaxpf.inference.summary import chain_columns
from jaxpf.rates import cycles
from jaxpf.rates.data import Floats
from jaxpf.rates.diagnostics import Fit, check_counts, check_events, paths_to_check
from jaxpf.rates.forecast import Future, future_of
from jaxpf.rates.observed import Observed
from jaxpf.rates.rounded import offsets
from jaxpf.rates.run import Run


class Findings(NamedTuple):
    """`intensities` has axes (path, point): the mean rate in each cell, for one trial and a unit of exposure."""

    summary: dict[str, Any]
    intensities: Floats
    fit: Fit | None
    effects: list[cycles.Effect]
    future: Future | None

    @classmethod
    def of(cls, run: Run) -> "Findings":
        settings, pieces, samples, (draws, paths) = run.settings, run.mesh.pieces, run.samples(), run.posterior_paths()
        trends = run.mesh.mean_rate * np.exp(paths)
        return cls(
            {"parameter": settings.parameters} | chain_columns(samples),
            trends * cycles.mean_factors(draws[:, 3:], pieces.starts, pieces.ends, settings.cycles),
            _check_fit(run, draws, trends),
            cycles.effects(np.concatenate(samples[..., 3:]), settings.cycles),
            None if run.length.forecast is None else future_of(run, run.length.forecast),
        )


def _check_fit(run: Run, draws: Floats, trends: Floats) -> Fit | None:
    events, settings, pieces = run.data.events, run.settings, run.mesh.pieces
    chosen = paths_to_check(len(draws), max(pieces.counts.size, len(events) * (events.periods is None)))
    waves = cycles.waves(pieces.starts, pieces.ends, settings.cycles)
    expected = trends[chosen, :, None] * pieces.exposure * np.exp(np.einsum("pk,cjk->pcj", draws[chosen, 3:], waves))
    if events.periods is not None:
        return check_counts(pieces.counts[pieces.exposure > 0], expected[:, pieces.exposure > 0])
    # On a clock that stops in the gaps, the events are those of a process without any.
    clock = Observed.of(settings.window, settings.gaps).clock
    times, edges = offsets(events, settings.window, settings.gaps), np.r_[0, pieces.ends.ravel()]
    return check_events(clock(times), clock(edges), expected.reshape(chosen.size, -1))
