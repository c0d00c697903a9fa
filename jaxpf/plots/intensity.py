"""The posterior intensity of a point process, over its events."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.plots.figure import ACCENT, DARK, MIDDLE, PALE, Axes, axes_or_new

# More marks than this would merge into a solid bar, and swell a PDF.
MAX_MARKS = 2000


def plot_intensity(
    times: ArrayLike,
    intensities: ArrayLike,
    events: ArrayLike | None = None,
    *,
    truth: tuple[ArrayLike, ArrayLike] | None = None,
    ax: "Axes | None" = None,
    bars: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
    gaps: Iterable[Any] = (),
    forecast_from: Any = None,
    log: bool = False,
) -> "Axes":
    """Draws the mean intensity with 50% and 90% bands, and marks the events below it.

    Args:
        times: The mesh points: numbers or `datetime64`.
        intensities: Posterior draws, with time on the last axis.
        events: The event times. Of very many, every k-th is marked.
        truth: The times and values of a known intensity.
        ax: Where to draw. The default is a new figure.
        bars: The starts and ends of periods, and the rate that was counted in each.
        gaps: The start and end of each stretch that was not observed, to shade.
        forecast_from: The time from which the intensity is a forecast.
        log: Use a logarithmic axis, and draw the median in place of the mean.
    """
    mesh, draws = np.asarray(times), np.asarray(intensities)
    if mesh.ndim != 1 or draws.shape[-1:] != mesh.shape:
        raise ValueError(f"intensities has shape {draws.shape}; its last axis must match times, {mesh.shape}.")
    ax, draws = axes_or_new(ax), draws.reshape(-1, mesh.size)
    q05, q25, q50, q75, q95 = np.quantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    # Over orders of magnitude a few draws make the mean, which can then lie outside the bands.
    line, name = (q50, "median") if log else (draws.mean(axis=0), "mean")
    ax.plot(mesh, line, color=DARK, linewidth=0.9 if log else 1.5, label=f"posterior {name}", zorder=3)
    ax.fill_between(mesh, q25, q75, color=MIDDLE, linewidth=0, label="50% band", zorder=1.1)
    ax.fill_between(mesh, q05, q95, color=PALE, linewidth=0, label="90% band")
    levels, ends = [q05, q95], [mesh[[0, -1]]]
    if truth is not None:
        ax.plot(*truth, color=ACCENT, linewidth=0.6 if np.size(truth[0]) > MAX_MARKS else 1.4, label="truth", zorder=4)
        levels.append(np.asarray(truth[1]))
    if bars is not None:
        starts, stops, rates = map(np.asarray, bars)
        style: dict[str, Any] = {"color": "black", "alpha": 0.16, "linewidth": 0, "zorder": 1.2}
        ax.bar(starts + (stops - starts) / 2, rates, (stops - starts) * 0.85, label="counts", **style)
        levels, ends = [*levels, rates], [*ends, starts[:1], stops[-1:]]
    for k, (start, end) in enumerate(gaps):
        label = "not observed" if k == 0 else None
        ax.axvspan(
            start, end, facecolor="#f6efe0", edgecolor="#dccca6", hatch="//", linewidth=0, zorder=0.5, label=label
        )
    if forecast_from is not None:
        ax.axvline(forecast_from, color="grey", linestyle="--", linewidth=1, label="forecast begins")
    floor = _scale_rates(ax, np.concatenate(levels), log)
    if events is not None:
        _mark_events(ax, np.sort(np.asarray(events)), floor)
    ax.set(xlim=np.sort(np.concatenate(ends))[[0, -1]], xlabel="time", ylabel="events per unit of time")
    if mesh.dtype.kind == "M":
        _label_dates(ax)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=7, frameon=False, borderaxespad=0, fontsize="small")
    return ax


def _scale_rates(ax: "Axes", levels: Any, log: bool) -> float:
    """Sets the limits to show these levels, and returns a height below them for the events' marks."""
    top = levels.max()
    if not log:
        ax.set_ylim(-0.06 * top, 1.05 * top)
        return -0.03 * top
    bottom = levels[levels > 0].min()
    margin = (top / bottom) ** 0.04
    ax.set(yscale="log", ylim=(bottom / margin**2, top * margin))
    ax.yaxis.set_major_formatter("{x:g}")
    return bottom / margin


def _label_dates(ax: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter

    formatter = ConciseDateFormatter(ax.xaxis.get_major_locator())
    # Each day names its month: by default 30 July would be a bare 30 above the last tick's "Aug".
    formatter.formats[2] = formatter.zero_formats[2] = formatter.zero_formats[3] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    ax.xaxis.set_major_formatter(formatter)


def _mark_events(ax: "Axes", events: Any, height: float) -> None:
    every = max(1, -(-events.size // MAX_MARKS))
    marks, label = events[::every], "events" if every == 1 else f"1 event in {every:,}"
    alpha = float(np.clip(200 / max(marks.size, 1), 0.25, 0.9))
    ax.plot(marks, np.full(marks.size, height), "|", color="black", markeredgewidth=0.6, alpha=alpha, label=label)
