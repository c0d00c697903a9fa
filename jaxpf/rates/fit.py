"""`fit_rate`: how the rate of some events changed over time. `jaxpf cox` is a shell over it."""

import dataclasses
import inspect
import math
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from jaxpf.inference.storage import Checkpoint, PathLike
from jaxpf.io.events import read_events
from jaxpf.rates.folder import SUFFIXES, fit_in_folder
from jaxpf.rates.request import Duration, Request, Source, sample
from jaxpf.rates.result import RateFit
from jaxpf.rates.run import Run
from jaxpf.rates.settings import LATENTS, MESHES
from jaxpf.resampling import SCHEMES
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.system.naming import called_as
from jaxpf.runtime.system.progress import Progress

Time = float | str | date

MAX_CHAINS = 64


@called_as("function")
def fit_rate(
    data: Source,
    *,
    latent: str | None = None,
    window: Sequence[Time] | None = None,
    gaps: Sequence[Sequence[Time]] | None = None,
    cycles: Duration | Sequence[Duration] | None = None,
    forecast: Duration | None = None,
    dt: Duration | None = None,
    mesh: str | None = None,
    bounds: Sequence[float] | None = None,
    prior_sigma: Sequence[float] | None = None,
    prior_alpha: Sequence[float] | None = None,
    prior_tau: Sequence[float] | None = None,
    prior_beta: Sequence[float] | None = None,
    paper: bool = False,
    particles: int | None = None,
    twist: bool | None = None,
    iterations: int | None = None,
    burn_in: int | None = None,
    chains: int | None = None,
    resampler: str | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    resume: bool | RateFit | Run | None = False,
    overwrite: bool = False,
    format: str = "png",
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    verbose: bool = False,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    **reading: Any,
) -> RateFit:
    """Fits a Cox process to event times or counts, by PMMH, with defaults that follow the data.

    Each option is that of `jaxpf cox` with the same name. Times and lengths are in the data's unit. For dates,
    times may be dates, and lengths are days, timedeltas or text such as "12h".

    Args:
        data: A file, an array or a DataFrame, as in `read_events`; or the `Events` that it gave. None simulates the
            paper's events.
        latent: "reflected", the paper's model and the default; or "gaussian", a log rate that is an OU process.
        window: The start and end of the time observed. The default is the first event and the last.
        gaps: The start and end of each stretch that was not observed.
        cycles: The period of a periodic term, or several.
        forecast: How far past the window to carry the rate.
        dt: The time step.
        mesh: "grid", "events" or "adaptive".
        bounds: The range of the reflected state.
        prior_sigma: The median of a log-normal prior, and the standard deviation of its log.
        prior_alpha: The same, for the reflected model.
        prior_tau: The same, for the Gaussian model.
        prior_beta: The same.
        paper: Use the paper's priors, step and mesh.
        particles: Their number. By default a pilot run chooses it.
        twist: Whether to twist the filter. By default it is twisted if the plain one is too noisy.
        iterations: The length of each chain.
        burn_in: The iterations to drop.
        chains: Their number, 4 by default. They spread over JAX's devices.
        resampler: A name in `jaxpf.resampling.SCHEMES`.
        seed: The random seed.
        out: A folder for a checkpoint, and then the tables and figures. By default nothing is written.
        resume: True goes on with the run in `out`, and an earlier result with that. Other options than `seed` that are
            left out are that run's. `iterations` counts from its start, so a larger number extends it.
        overwrite: Replace the run in `out`.
        format: That of the figures in `out`: "png", "pdf" or "svg".
        title: The title of the rate's figure in `out`.
        xlabel: The label of its time axis.
        ylabel: The label of its rate axis.
        verbose: Print the report as the fit goes, with progress bars on a terminal.
        progress: As in `pmmh`.
        checkpoint: As in `pmmh`, in place of `out`.
        **reading: The options of `read_events`, such as `column`, `count`, `where` and `trial`.
    """
    if unknown := [name for name in reading if name not in list(inspect.signature(read_events).parameters)[1:]]:
        raise TypeError(f"fit_rate has no option {unknown[0]!r}.")
    choices = ("latent", latent, LATENTS), ("mesh", mesh, MESHES), ("resampler", resampler, SCHEMES)
    for name, value, allowed in *choices, ("format", format, SUFFIXES):
        if value is not None and value not in list(allowed):
            raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(allowed)}.")
    if not isinstance(resume, RateFit | Run | int | np.bool_ | None):
        raise TypeError(f"resume is a {type(resume).__name__}; it must be True, or an earlier result of fit_rate.")
    earlier = RateFit(resume, None) if isinstance(resume, Run) else resume if isinstance(resume, RateFit) else None
    resume = earlier is None and bool(resume)
    if None not in (out, checkpoint):
        raise ValueError("The folder out has a checkpoint of its own. Give out or checkpoint, and not both.")
    if (resume and overwrite) or ((resume or overwrite) and out is None):
        raise ValueError("resume and overwrite say what to do with the run in a folder. Give one of them, with out.")
    priors = {"prior_sigma": prior_sigma, "prior_alpha": prior_alpha, "prior_tau": prior_tau, "prior_beta": prior_beta}
    pairs = {name: _numbers(name, pair) for name, pair in (priors | {"bounds": bounds}).items() if pair is not None}
    others = {
        "window": None if window is None else _pair("window", window),
        "gaps": None if gaps is None else [_pair("Each of gaps", gap) for gap in gaps],
        "cycles": cycles if cycles is None or np.ndim(np.asarray(cycles)) else [cycles],
        "particles": _count("particles", particles, 1),
        "chains": _count("chains", chains, 1, MAX_CHAINS),
        "seed": _count("seed", seed, 0, 2**32 - 1),
        "twist": None if twist is None else bool(twist),
    } | {"latent": latent, "dt": dt, "mesh": mesh, "resampler": resampler}
    settings = pairs | {name: value for name, value in others.items() if value is not None}
    lengths = _count("iterations", iterations, 1), _count("burn_in", burn_in, 0)
    request = Request(
        data, reading, settings, paper, *lengths, forecast, verbose, progress, getattr(earlier, "state", None)
    )
    if checkpoint is not None:
        with Checkpoint.held(checkpoint, {"method": "fit_rate", "setting": settings, "paper": paper}, earlier) as file:
            request = dataclasses.replace(request, earlier=saved.state) if (saved := file.load()) else request
            result = sample(request.announced(request.start()), request, file.save)
    elif out is None:
        result = sample(request.announced(request.start()), request, None)
    else:
        labels = {"title": title, "xlabel": xlabel, "ylabel": ylabel}
        result = fit_in_folder(request, Path(out), resume, overwrite, format, labels)
    request.say(f"\n{result}")
    return result


def _count(name: str, value: int | None, least: int, most: float = math.inf) -> int | None:
    if value is not None and (value := check_count(value, name, least)) > most:
        raise ValueError(f"{name} is {value}; it must be at most {most}.")
    return value


def _pair(name: str, value: Sequence[Time]) -> tuple[Time, ...]:
    if np.shape(np.asarray(value, object)) != (2,):
        raise ValueError(f"{name} must be a pair, not {value!r}.")
    return tuple(value)


def _numbers(name: str, value: Sequence[float]) -> tuple[float, ...]:
    if not np.isfinite(pair := np.array(_pair(name, value), float)).all():
        raise ValueError(f"{name} is {value!r}; both must be finite numbers.")
    return tuple(pair.tolist())
