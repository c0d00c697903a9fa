"""What a user asked for, and the run that it starts or goes on with."""

import dataclasses
import functools
import math
import numbers
import os
import re
import warnings
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np

from jaxpf.io.events import Events, ReadingWarning, read_events
from jaxpf.rates import forecast, stored
from jaxpf.rates.cautions import cautions_of_pilot
from jaxpf.rates.data import WINDOW, Data, as_events, simulate
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.report import describe_data, describe_plan
from jaxpf.rates.rounded import counted_for
from jaxpf.rates.run import Length, Run
from jaxpf.rates.settings import PAPER, Settings, window_for
from jaxpf.runtime.system.progress import Progress, progress_bar

DAYS = {"second": 1 / 86_400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "year": 365.2425}
DAYS |= {"month": DAYS["year"] / 12, "min": DAYS["minute"]} | {name[0]: DAYS[name] for name in DAYS if name != "minute"}


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `fit_rate`. `settings` holds those that were given, with times still as the user wrote them."""

    source: Any
    reading: dict[str, Any]
    settings: dict[str, Any]
    paper: bool
    iterations: int | None
    burn_in: int | None
    forecast: Any
    verbose: bool
    progress: Progress = None
    earlier: Run | None = None

    @property
    def say(self) -> Callable[[str], None]:
        return print if self.verbose else lambda text: None

    @functools.cached_property
    def data(self) -> Data | None:
        """None if the events are to be simulated."""
        return self._read()

    def start(self) -> Run:
        """Checks the options against the data, and runs the pilot; or goes on with an `earlier` result."""
        if self.earlier is not None:
            return self.resume(stored.Stored(self.earlier, stored.describe(self.earlier)["data"]))
        data = self.data
        given = self._given(data.events if data else as_events(np.empty(0)))
        if data is None:
            paper = PAPER if given.get("latent") != "gaussian" else {}
            given = paper | {"window": WINDOW} | given
            data = simulate(given["seed"], given["window"])
        window = given.get("window") and window_for(data.events, given["window"])
        if (counted := counted_for(given.get("cycles", ()), data, window)) is not data:
            # Its periods fill the window.
            data, given = counted, given | {"window": None}
        self.say(describe_data(data))
        settings = Settings.choose(data.events, given)
        mesh = Mesh.build(data.events, settings)
        length = self._length(Length.default(mesh), data.events, settings)
        with progress_bar(float("inf"), "pilot", self.verbose, unit=" filters") as bar:
            run = Run.start(data, settings, mesh, length, bar.update)
        is_default = self.iterations is None and self.burn_in is None
        return dataclasses.replace(run, length=length.shortened(mesh, run.pilot)) if is_default else run

    def resume(self, checkpoint: stored.Stored) -> Run:
        earlier = self._stored_run(checkpoint)
        settings, data = earlier.settings, counted_for(earlier.settings.cycles, earlier.data, earlier.settings.window)
        self.say(describe_data(data))
        settings.check_same(self._given(earlier.data.events), earlier.data.events)
        length = self._length(earlier.length, data.events, settings, earlier.done)
        self.say(f"Resuming after {earlier.done:,} iterations.")
        if (changes := earlier.version_changes()) and earlier.done < length.iterations:
            self._warn(
                f"{changes}. Every stored draw is kept and the chains stay valid, "
                "but the new draws may differ from those of an unbroken run."
            )
        return dataclasses.replace(earlier, data=data, length=length)

    def announced(self, run: Run) -> Run:
        """Tells the plan, and at least what the pilot has to warn of, before any time goes into sampling."""
        self.say(describe_plan(run))
        for text in () if self.verbose else cautions_of_pilot(run):
            self._warn(text)
        return run

    def _read(self, **others: Any) -> Data | None:
        source = self.source
        if self.reading and (source is None or isinstance(source, Events)):
            raise ValueError(f"--{next(iter(self.reading)).replace('_', '-')} is for reading a file. Give FILE.")
        if source is None:
            return None
        with warnings.catch_warnings():
            if self.verbose:
                warnings.simplefilter("ignore", ReadingWarning)  # The report has them.
            events = source if isinstance(source, Events) else read_events(source, **(self.reading | others))
        return Data(events, os.fsdecode(source) if isinstance(source, str | bytes | os.PathLike) else "Events")

    def _stored_run(self, checkpoint: stored.Stored) -> Run:
        """A run from format version 1 keeps its events, though its file may now be read in another way."""
        try:
            return checkpoint.with_data(self.data)
        except ValueError:
            source = checkpoint.source
            if checkpoint.run.settings.proposal != "random_walk" or None in (source["file"], self.source):
                raise
            data = self._read(count=False, column=source["column"])
            assert data is not None
            is_same = data.fingerprint() == source["sha256"]
            if not is_same and (data.file, len(data.events)) != (source["file"], source["events"]):
                raise
        self._warn(
            f"{data.file} is now read in another way than when this run began, or has changed. The run goes on with "
            "the events that it began with. To fit them as they are read now, start again with --overwrite."
        )
        return checkpoint.with_data(data) if is_same else checkpoint.run

    def _given(self, events: Events) -> dict[str, Any]:
        given = (PAPER if self.paper else {}) | self.settings
        if "window" in given:
            given["window"] = events.parse_window(*given["window"])
        if "gaps" in given:
            given["gaps"] = tuple(sorted(events.parse_window(*gap, name="gap") for gap in given["gaps"]))
        if "cycles" in given:
            given["cycles"] = tuple(as_length(period, events, "--cycle") for period in given["cycles"])
        if "dt" in given:
            given["dt"] = as_length(given["dt"], events, "--dt")
        return given

    def _length(self, default: Length, events: Events, settings: Settings, done: int = 0) -> Length:
        ahead = default.forecast if self.forecast is None else as_length(self.forecast, events, "--forecast")
        burn_in = default.chosen_burn_in if self.burn_in is None else self.burn_in
        length = Length(self.iterations or default.iterations, burn_in, ahead)
        length.check(settings.chains, done)
        forecast.check_length(ahead or 0, settings.window)
        return length

    def _warn(self, text: str) -> None:
        if self.verbose:
            print(f"Warning: {text}")
        else:
            warnings.warn(text, RuntimeWarning, stacklevel=2)


def as_length(value: Any, events: Events, flag: str) -> float:
    """A length of time on the events' axis: a number or, for dates, a timedelta or text such as "12h" or "week"."""
    if isinstance(value, timedelta | np.timedelta64):
        value = f"{np.asarray(value).astype('m8[us]') / np.timedelta64(1, 'D')} days"
    length, text = math.nan, str(value).strip().lower()
    if isinstance(value, numbers.Real) or re.fullmatch(r"[-+\d.e]+", text):
        length = _number(text)
    elif (parts := re.fullmatch(r"([-+\d.e]*) ?([a-z]+?)s?", text)) and parts[2] in DAYS:
        if events.origin is None:
            raise ValueError(f"{flag} {value} has a unit, but the times are plain numbers. Give it in their own unit.")
        length = _number(parts[1] or "1") * DAYS[parts[2]]
    if not 0 < length < math.inf:
        units = " of days, or one with a unit such as 12h, 2weeks or 1year" * bool(events.origin)
        raise ValueError(f"{flag} is {value!r}; it must be a positive number{units}.")
    return length


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
