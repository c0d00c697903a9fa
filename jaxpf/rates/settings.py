"""What fixes the chains' draws, with defaults that follow the events so that the unit of time plays no part."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxpf.io.events import Events, rounding_of
from jaxpf.rates.data import Observed, Pair, check_gaps, covering, kept_period
from jaxpf.runtime.system.naming import argument, for_caller

Given = dict[str, Any]
"""Values for some of the fields of `Settings`, by name."""

LATENTS = {"reflected": ("sigma", "alpha", "beta"), "gaussian": ("sigma", "tau", "beta")}
MESHES = ("grid", "events", "adaptive")
_PAPER_PRIOR = (1.0, math.sqrt(2.5))
PAPER: Given = {"latent": "reflected", "dt": 0.1, "mesh": "events", "bounds": (0.0, 3.0)} | {
    f"prior_{name}": _PAPER_PRIOR for name in LATENTS["reflected"]
}

# log Z is about as large as the number of events, and float32 must resolve it to a hundredth.
MAX_EVENTS_IN_FLOAT32 = 100_000
# The default mesh is made finer to show a cycle, or to give each period of a table a point, up to this many steps.
MOST_STEPS = 1000
STEPS_A_CYCLE = 12


@dataclasses.dataclass(frozen=True)
class Settings:
    """In the file's units. Each prior is log-normal, given as its median and the standard deviation of its log."""

    window: Pair
    dt: float
    prior_sigma: Pair
    prior_beta: Pair
    precision: str
    latent: str = "reflected"
    bounds: Pair | None = None
    prior_alpha: Pair | None = None
    prior_tau: Pair | None = None
    gaps: tuple[Pair, ...] = ()
    cycles: tuple[float, ...] = ()
    mesh: str = "grid"
    particles: int | None = None
    twist: bool | None = None
    proposal: str = "mixture"
    chains: int = 4
    resampler: str = "systematic_partition"
    seed: int = 0

    @classmethod
    def choose(cls, events: Events, given: Given) -> "Settings":
        """The `given` settings, and defaults for the rest."""
        start, end = window = window_for(events, given.get("window"))
        if not 1e-100 < (span := end - start) < 1e100:
            raise ValueError(f"The window is {span:.3g} long. Give the times in another unit.")
        if not len(events):
            raise ValueError("Every count is zero, so there is no rate to estimate.")
        gaps, cycles = given.get("gaps", ()), given.get("cycles", ())
        check_gaps(events, window, gaps)
        _check_cycles(events, span, cycles)
        defaults = _gaussian if given.get("latent") == "gaussian" else _reflected
        chosen: Given = defaults(given, span, len(events) / _exposure(events, window, gaps)) | {
            "dt": _step(events, span, cycles),
            "precision": "float32" if len(events) <= MAX_EVENTS_IN_FLOAT32 else "float64",
        }
        if events.periods is not None:
            if given.get("mesh", "grid") != "grid":
                fix = f"Leave out {argument('mesh')} and {argument('paper')}."
                raise ValueError(f"A table of counts is on the mesh of its own periods. {fix}")
            chosen["mesh"] = "grid"
        settings = cls(**{**chosen, **given, "window": window})
        for name, (median, sd) in zip(settings.parameters, settings.priors, strict=False):
            if not (median > 0 and 1e-3 <= sd <= 100):
                prior = argument(f"prior_{name}", (median, sd))
                raise ValueError(f"{prior} needs a positive median and an sd of 0.001 to 100.")
        return settings

    @property
    def parameters(self) -> tuple[str, ...]:
        waves = (f"cycle{k}_{wave}" for k in range(1, len(self.cycles) + 1) for wave in ("cos", "sin"))
        return (*LATENTS[self.latent], *waves)

    @property
    def priors(self) -> tuple[Pair, ...]:
        return tuple(getattr(self, f"prior_{name}") for name in LATENTS[self.latent])

    def check_same(self, given: Given, events: Events) -> None:
        """Raises if an option differs from this run's."""
        for name, value in given.items():
            stored = getattr(self, name)
            if value != stored and not (name == "window" and covering(events, value) == stored):
                show = events.format_time if name in ("window", "gaps") else str
                old, new = (" ".join(map(show, np.ravel(x).tolist())) or "None" for x in (stored, value))
                had = argument(name) + for_caller("", " ") + old
                raise ValueError(f"The run to resume has {had}, not {new}. Give that, or {start_another()}.")


def start_another() -> str:
    """The way out of a resume that cannot be."""
    return for_caller("start another run", "choose another --out")


def _reflected(given: Given, span: float, rate: float) -> Given:
    if "prior_tau" in given:
        raise ValueError(f"{argument('prior_tau')} is for {argument('latent', 'gaussian')}. Add that, or leave it out.")
    lower, upper = bounds = given.get("bounds", (0.0, 3.0))
    if not (1e-3 <= (width := upper - lower) <= 1e3 and abs(lower) <= 10 * width):
        raise ValueError(
            f"{argument('bounds', bounds)} will not do. Give the lower one first, 0.001 to 1000 below the upper, "
            "and within ten times that distance of 0."
        )
    # The state crosses its range about once in the window, and moves the rate by a factor of about e³.
    return {
        "bounds": bounds,
        "prior_sigma": (width / math.sqrt(span), 1.5),
        "prior_alpha": (3 / width, 1.0),
        "prior_beta": (rate * math.exp(1 + 3 * lower / width), 1.5),
    }


def _gaussian(given: Given, span: float, rate: float) -> Given:
    if "bounds" in given or "prior_alpha" in given:
        fix = f"Leave out {argument('bounds')}, {argument('prior_alpha')} and {argument('paper')}."
        raise ValueError(f"{argument('latent', 'gaussian')} has no bounds and no alpha. {fix}")
    # Where there are bursts, the usual rate is far below the mean and changes within a small part of the window.
    return {"mesh": "adaptive", "prior_sigma": (1.0, 0.8), "prior_tau": (span / 10, 2.0), "prior_beta": (rate, 2.0)}


def window_for(events: Events, given: Pair | None) -> Pair:
    if given is None:
        return _span(events)
    events.check_window(given)
    if events.periods is None and (period := events.period) and not period[0] <= given[0] < given[1] <= period[1]:
        window, kept = argument("window"), argument("period")
        raise ValueError(f"{window} reaches outside {kept}, where the events were left out. Leave out {window}.")
    return covering(events, given)


def _span(events: Events) -> Pair:
    if (periods := events.periods) is not None:
        return float(periods.starts[0]), float(periods.ends[-1])
    if events.period is not None:
        return kept_period(events, events.period)
    starts, ends = (rounding_of(events) or (events.times, events.times))[:2]
    if starts.min() == ends.max():
        raise ValueError(
            f"There is only one event time, {events.format_time(starts[0])}. "
            f"Give the period observed: {for_caller('window=(start, end)', '--window START END')}."
        )
    return float(starts.min()), float(ends.max())


def _step(events: Events, span: float, cycles: tuple[float, ...]) -> float:
    if events.periods is not None:
        usual = float(np.median(events.periods.ends - events.periods.starts))
        return usual * math.ceil(span / usual / MOST_STEPS - 1e-6)
    steps, to_show = int(np.clip(math.isqrt(len(events)), 200, 500)), STEPS_A_CYCLE * span / min(cycles, default=span)
    return span / (max(steps, math.ceil(to_show)) if to_show <= MOST_STEPS else steps)


def _exposure(events: Events, window: Pair, gaps: tuple[Pair, ...]) -> float:
    clock = Observed.of(window, gaps).clock
    if (periods := events.periods) is None:
        return events.num_trials * float(clock(window[1] - window[0]))
    lengths = clock(periods.ends - window[0]) - clock(periods.starts - window[0])
    return events.num_trials * float((lengths * (1 if periods.exposure is None else periods.exposure)).sum())


def _check_cycles(events: Events, span: float, cycles: tuple[float, ...]) -> None:
    if not cycles:
        return
    intervals = events.periods or rounding_of(events)
    coarseness = 0 if intervals is None else np.median(intervals.ends - intervals.starts)
    unit = " days" if events.origin else ""
    if len(set(cycles)) < len(cycles):
        raise ValueError("The same cycle is given twice. For a sharper peak, add one of half the period.")
    if min(cycles) <= 2.001 * coarseness:
        raise ValueError(
            f"Times are known only to {coarseness:.4g}{unit}, which hides a cycle of {min(cycles):.4g}{unit}. "
            f"Give {argument('cycles')} a period more than twice as long as that."
        )
    if max(cycles) > 1.02 * span:
        raise ValueError(
            f"A cycle of {max(cycles):.4g}{unit} is longer than the window, {span:.4g}{unit}. Check its unit."
        )
