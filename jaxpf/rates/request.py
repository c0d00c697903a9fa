"""What a user asked of `fit_rate`: starting or resuming the run, and driving its PMMH chains to their end."""

import dataclasses
import functools
import math
import numbers
import os
import re
import warnings
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import Any

import jax
import numpy as np

from jaxpf.inference.driver import Method, in_chunks
from jaxpf.inference.mcmc.chains import Schedule
from jaxpf.inference.metropolis import PMMH
from jaxpf.inference.storage import PathLike
from jaxpf.io.events import Events, ReadingWarning, read_events
from jaxpf.rates.data import WINDOW, Data, as_events, counted_for, seeded_key, simulate
from jaxpf.rates.mesh import Mesh
from jaxpf.rates.posterior import Posterior
from jaxpf.rates.report import cautions_of_pilot, describe_data, describe_plan
from jaxpf.rates.result import RateFit
from jaxpf.rates.run import Length, Run, Stored, as_record, versions
from jaxpf.rates.settings import PAPER, Given, Settings, start_another, window_for
from jaxpf.runtime.system.naming import argument, for_caller
from jaxpf.runtime.system.progress import Progress, progress_bar, reporting

Source = Events | PathLike | Iterable[object] | None
Duration = float | str | timedelta | np.timedelta64

DAYS = {"second": 1 / 86_400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1, "week": 7, "year": 365.2425}
DAYS |= {"month": DAYS["year"] / 12, "min": DAYS["minute"]} | {name[0]: DAYS[name] for name in DAYS if name != "minute"}

# Chains start at draws from the pilot's normal law, made this much wider.
START_SPREAD = 2
# A checkpoint does not record its reader, but every release with an earlier random stream read some files otherwise.
FIRST_STREAM_OF_THIS_READER = 3


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `fit_rate`. `settings` holds those that were given, with times still as the user wrote them."""

    source: Source
    reading: dict[str, Any]
    settings: Given
    paper: bool
    iterations: int | None
    burn_in: int | None
    forecast: Duration | None
    verbose: bool
    progress: Progress = None
    earlier: Run | None = None

    def say(self, text: str) -> None:
        if self.verbose:
            print(text)

    @functools.cached_property
    def data(self) -> Data | None:
        """None if the events are to be simulated."""
        return self._read()

    def start(self) -> Run:
        """Checks the options against the data, and runs the pilot; or goes on with an `earlier` result."""
        if self.earlier is not None:
            return self.resume(Stored(self.earlier, as_record(self.earlier)["data"]))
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

    def resume(self, checkpoint: Stored) -> Run:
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
            fix = for_caller("Give it to read_events, or give the file as the data.", "Give FILE.")
            raise ValueError(f"{argument(next(iter(self.reading)))} is for reading a file. {fix}")
        if source is None:
            return None
        with warnings.catch_warnings():
            if self.verbose:
                warnings.simplefilter("ignore", ReadingWarning)  # The report has them.
            events = source if isinstance(source, Events) else read_events(source, **(self.reading | others))
        return Data(events, os.fsdecode(source) if isinstance(source, str | bytes | os.PathLike) else "Events")

    def _stored_run(self, checkpoint: Stored) -> Run:
        """A run that an earlier release began keeps its events, though its file may now be read in another way."""
        try:
            return checkpoint.with_data(self.data)
        except ValueError:
            source, stream = checkpoint.source, checkpoint.run.history[0]["random_stream"]
            if stream >= FIRST_STREAM_OF_THIS_READER or None in (source["file"], self.source):
                raise
            data = self._read(count=False, column=source["column"])
            assert data is not None
            is_same = data.fingerprint() == source["sha256"]
            if not is_same and (data.file, len(data.events)) != (source["file"], source["events"]):
                raise
        self._warn(
            f"{data.file} is now read in another way than when this run began, or has changed. The run goes on with "
            f"the events that it began with. To fit them as they are read now, {start_another()}."
        )
        return checkpoint.with_data(data) if is_same else checkpoint.run

    def _given(self, events: Events) -> Given:
        given = (PAPER if self.paper else {}) | self.settings
        if "window" in given:
            given["window"] = events.parse_window(*given["window"])
        if "gaps" in given:
            given["gaps"] = tuple(sorted(events.parse_window(*gap, name="gaps") for gap in given["gaps"]))
        if "cycles" in given:
            given["cycles"] = tuple(as_length(period, events, "cycles") for period in given["cycles"])
        if "dt" in given:
            given["dt"] = as_length(given["dt"], events, "dt")
        return given

    def _length(self, default: Length, events: Events, settings: Settings, done: int = 0) -> Length:
        ahead = default.forecast if self.forecast is None else as_length(self.forecast, events, "forecast")
        burn_in = default.chosen_burn_in if self.burn_in is None else self.burn_in
        length = Length(self.iterations or default.iterations, burn_in, ahead)
        length.check(settings, done)
        return length

    def _warn(self, text: str) -> None:
        if self.verbose:
            print(f"Warning: {text}")
        else:
            warnings.warn(text, RuntimeWarning, stacklevel=2)


def as_length(value: Duration, events: Events, name: str) -> float:
    """A length of time on the events' axis: a number or, for dates, a timedelta or text such as "12h" or "week"."""
    if isinstance(value, timedelta | np.timedelta64):
        value = f"{np.asarray(value).astype('m8[us]') / np.timedelta64(1, 'D')} days"
    length, text = math.nan, str(value).strip().lower()
    if isinstance(value, numbers.Real) or re.fullmatch(r"[-+\d.e]+", text):
        length = _number(text)
    elif (parts := re.fullmatch(r"([-+\d.e]*) ?([a-z]+?)s?", text)) and parts[2] in DAYS:
        if events.origin is None:
            raise ValueError(
                f"{argument(name, value)} has a unit, but the times are plain numbers. Give it in their own unit."
            )
        length = _number(parts[1] or "1") * DAYS[parts[2]]
    if not 0 < length < math.inf:
        units = " of days, or one with a unit such as 12h, 2weeks or 1year" * bool(events.origin)
        raise ValueError(f"{argument(name)} is {value!r}; it must be a positive number{units}.")
    return length


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclasses.dataclass
class Sampling(Method[RateFit]):
    """PMMH with a `Run` for its state. A resume must match its settings and the checksum of its data."""

    run: Run
    advice: str = Method.advice

    name = "fit_rate"

    def start(self, earlier: object) -> Run:
        if not self.run.version_changes() or self.run.done == self.run.length.iterations:
            return self.run
        entry = {"from_iteration": self.run.done, **versions()}
        return dataclasses.replace(self.run, history=(*self.run.history, entry))

    def done(self, state: Run) -> int:
        return state.done

    def advance(self, state: Run, begin: int, stop: int) -> tuple[Run, None]:
        if begin == stop:
            return state, None
        with jax.enable_x64(state.settings.precision == "float64"):
            posterior, chains = self._chains
            before = chains.fresh if state.state is None else chains.fitting(state.state)
            after, (positions, _, paths) = chains.advance(before, begin, stop)
        return state.extended(after, posterior.parameters(positions.astype(float)), paths.astype(np.float32)), None

    def report(self, state: Run, records: None, earlier: RateFit | None) -> RateFit:
        return RateFit(state, None)

    @functools.cached_property
    def _chains(self) -> tuple[Posterior, PMMH]:
        settings, pilot = self.run.settings, self.run.pilot
        posterior = Posterior.build(self.run.mesh, settings, pilot.frame)
        normals = np.random.default_rng([settings.seed, 1]).standard_normal((settings.chains, len(pilot.frame.centre)))
        starts = (START_SPREAD * normals).astype(settings.precision)
        target = posterior.target(settings, pilot.particles)
        # Paths are thinned afterwards: equal draws are promised only for one and the same compiled program.
        schedule, key = Schedule.checked(self.run.length.iterations, 0, 1, None), seeded_key(settings.seed, "chains")
        return posterior, PMMH(key, target, starts, schedule, True, None, pilot.twist, settings.proposal)


def sample(run: Run, request: Request, save: Callable[[RateFit], None] | None, advice: str = Method.advice) -> RateFit:
    """The finished fit. It is saved as it goes, and before a signal stops it."""
    method, length = Sampling(run, advice), run.length.iterations
    with (
        progress_bar(length, "PMMH", request.verbose and request.progress is not True, initial=run.done) as bar,
        reporting(request.progress, length, method.name, run.done) as report,
    ):
        both = lambda count: (bar.update(count), report(count))
        return in_chunks(method, method.start(None), range(length), None, save, both)
