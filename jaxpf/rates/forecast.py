"""The rate past the window. Each posterior path goes on under its own parameters, so no chain need run again."""

import math
from typing import NamedTuple

import numpy as np

from jaxpf.rates import cycles
from jaxpf.rates.data import Floats
from jaxpf.rates.mesh import PIECES_A_CYCLE
from jaxpf.rates.posterior import latent_of
from jaxpf.rates.run import Run

MOST_STEPS = 1000
# A forecast further than this many windows rests on nothing that the events can show.
LONGEST = 100


class Future(NamedTuple):
    """Times since the window's start; the rate with axes (path, time); and each path's expected and drawn events.

    Those are for one trial, and for the exposure of the last period.
    """

    times: Floats
    intensities: Floats
    expected: Floats
    counts: Floats


def check_length(length: float, window: tuple[float, float]) -> None:
    if length > LONGEST * (window[1] - window[0]):
        raise ValueError(f"--forecast {length:g} is over {LONGEST} times as long as the window. Check its unit.")


def future_of(run: Run, length: float) -> Future:
    mesh, settings, (draws, paths) = run.mesh, run.settings, run.posterior_paths()
    latent, generator, span = latent_of(mesh, settings), np.random.default_rng([settings.seed, 2]), mesh.edges[-1]
    steps, periods = int(np.clip(round(length / settings.dt), 1, MOST_STEPS)), run.data.events.periods
    cuts = np.linspace(span, span + length, steps + 1)
    if periods is None:
        # As on the mesh, a point's rate holds for half a step either side.
        times, edges = cuts, np.r_[span, (cuts[:-1] + cuts[1:]) / 2, cuts[-1]]
    else:
        times, edges = (cuts[:-1] + cuts[1:]) / 2, cuts
    states = [paths[:, -1]]
    for step in np.diff(times, prepend=mesh.times[-1]).clip(0):
        states.append(latent.advanced(draws, states[-1], step, generator.standard_normal(len(draws)), mesh.mean_rate))
    size = int(np.clip(math.ceil(PIECES_A_CYCLE * length / steps / min(settings.cycles, default=math.inf)), 1, 1000))
    if periods is not None:
        # As in the fit, a cycle holds its mean over each period.
        size = max(1, round(length / steps / np.median(periods.ends - periods.starts)))
    pieces = edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1, size + 1)
    rates = mesh.mean_rate * np.exp(np.transpose(states[1:]))
    rates *= cycles.mean_factors(draws[:, 3:], pieces[:, :-1], pieces[:, 1:], settings.cycles)
    expected = rates @ np.diff(edges) * (1 if periods is None or periods.exposure is None else periods.exposure[-1])
    shown = slice(1 if periods is None else 0, None)
    return Future(times[shown], rates[:, shown], expected, generator.poisson(expected.clip(max=1e18)).astype(float))
