"""What fixes the chains' draws, with defaults that follow the events so that the unit of time plays no part."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpf.io.events import Events
from jaxpf.rates.data import rounding

Pair = tuple[float, float]

PARAMETERS = ("sigma", "alpha", "beta")
_PAPER_PRIOR = (1.0, math.sqrt(2.5))
PAPER: dict[str, Any] = {"dt": 0.1, "mesh": "events", "bounds": (0.0, 3.0)} | {
    f"prior_{name}": _PAPER_PRIOR for name in PARAMETERS
}

# log Z is about as large as the number of events, and float32 must resolve it to a hundredth.
MAX_EVENTS_IN_FLOAT32 = 100_000


@dataclasses.dataclass(frozen=True)
class Settings:
    """In the file's units. Each prior is log-normal, given as its median and the standard deviation of its log."""

    window: Pair
    dt: float
    bounds: Pair
    prior_sigma: Pair
    prior_alpha: Pair
    prior_beta: Pair
    precision: str
    mesh: str = "grid"
    particles: int | None = None
    chains: int = 4
    resampler: str = "systematic_partition"
    seed: int = 0

    @classmethod
    def choose(cls, events: Events, given: Mapping[str, Any]) -> "Settings":
        """The `given` settings, and defaults for the rest."""
        start, end = window = given.get("window") or _span(events)
        events.check_window(window)
        span, count = end - start, len(events)
        if not 1e-100 < span < 1e100:
            raise ValueError(f"The window is {span:.3g} long. Give the times in another unit.")
        lower, upper = bounds = given.get("bounds", (0.0, 3.0))
        width = upper - lower
        if not (1e-3 <= width <= 1e3 and abs(lower) <= 10 * width):
            raise ValueError(
                f"--bounds {lower:g} {upper:g} will not do. Give the lower one first, 0.001 to 1000 below the upper, "
                "and within ten times that distance of 0."
            )
        defaults: dict[str, Any] = {
            "window": window,
            "dt": span / int(np.clip(math.isqrt(count), 200, 500)),
            "bounds": bounds,
            # The state crosses its range about once in the window, and moves the rate by a factor of about e³.
            "prior_sigma": (width / math.sqrt(span), 1.5),
            "prior_alpha": (3 / width, 1.0),
            "prior_beta": (count / span * math.exp(1 + 3 * lower / width), 1.5),
            "precision": "float32" if count <= MAX_EVENTS_IN_FLOAT32 else "float64",
        }
        settings = cls(**(defaults | dict(given)))
        for name, (median, sd) in zip(PARAMETERS, settings.priors, strict=True):
            if not (median > 0 and 1e-3 <= sd <= 100):
                raise ValueError(f"--prior-{name} {median:g} {sd:g} needs a positive median and an sd of 0.001 to 100.")
        return settings

    @property
    def priors(self) -> tuple[Pair, Pair, Pair]:
        return self.prior_sigma, self.prior_alpha, self.prior_beta

    def check_same(self, given: Mapping[str, Any], events: Events) -> None:
        """Raises if an option differs from this run's."""
        for name, value in given.items():
            if value != (stored := getattr(self, name)):
                show = events.format_time if name == "window" else str
                old, new = (" ".join(map(show, x if isinstance(x, tuple) else [x])) for x in (stored, value))
                flag = "--" + name.replace("_", "-")
                raise ValueError(f"The run to resume has {flag} {old}, not {new}. Give that, or choose another --out.")


def with_tuples(values: Mapping[str, Any]) -> dict[str, Any]:
    """JSON and the command line give pairs as lists."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def _span(events: Events) -> Pair:
    first, last = map(float, events.times[[0, -1]])
    if first == last:
        raise ValueError(
            f"There is only one event time, {events.format_time(first)}. Give the period observed: --window START END."
        )
    return first, last + rounding(events.times)
