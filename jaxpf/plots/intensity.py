"""The posterior intensity of a point process, over its events."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.plots.figure import ACCENT, DARK, MIDDLE, PALE, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More marks than this would merge into a solid bar, and swell a PDF.
MAX_MARKS = 2000


def plot_intensity(
    times: ArrayLike,
    intensities: ArrayLike,
    events: ArrayLike | None = None,
    *,
    truth: tuple[ArrayLike, ArrayLike] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the mean intensity with 50% and 90% bands, and marks the events below it.

    Args:
        times: The mesh points: numbers or `datetime64`.
        intensities: Posterior draws, with time on the last axis.
        events: The event times. Of very many, every k-th is marked.
        truth: The times and values of a known intensity.
        ax: Where to draw. The default is a new figure.
    """
    mesh, draws = np.asarray(times), np.asarray(intensities)
    if mesh.ndim != 1 or draws.shape[-1:] != mesh.shape:
        raise ValueError(f"intensities has shape {draws.shape}; its last axis must match times, {mesh.shape}.")
    ax, draws = axes_or_new(ax), draws.reshape(-1, mesh.size)
    q05, q25, q75, q95 = np.quantile(draws, [0.05, 0.25, 0.75, 0.95], axis=0)
    ax.plot(mesh, draws.mean(axis=0), color=DARK, label="posterior mean", zorder=3)
    ax.fill_between(mesh, q25, q75, color=MIDDLE, linewidth=0, label="50% band", zorder=1.1)
    ax.fill_between(mesh, q05, q95, color=PALE, linewidth=0, label="90% band")
    if truth is not None:
        ax.plot(*truth, color=ACCENT, linewidth=0.6, label="truth")
    top = ax.dataLim.ymax
    if events is not None:
        _mark_events(ax, np.sort(np.asarray(events)), -0.03 * top)
    ax.set(xlim=mesh[[0, -1]], ylim=(-0.06 * top, 1.05 * top), xlabel="time", ylabel="events per unit of time")
    if mesh.dtype.kind == "M":
        _label_dates(ax)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderaxespad=0, fontsize="small")
    return ax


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
