"""Plots of the search for a likelihood's maximum, and of its profile."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxpf.inference.iterated import IteratedResult
from jaxpf.inference.parameters import short_names_of
from jaxpf.inference.profiles import Profile
from jaxpf.plots.figure import ACCENT, DARK, MIDDLE, PALE, axes_or_new, panels_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PARAMETERS = 8


def plot_searches(
    result: IteratedResult, *, names: Sequence[str] | None = None, axes: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """Draws every search's log Z and parameters after each pass, on an axes each, with the best search picked out.

    `names`, such as "beta" or "rates[0]", chooses the parameters. The default is eight that move, scalars first.
    """
    searches = result.searches
    if searches.log_z.ndim != 1:
        raise ValueError("result is a batch of results. Choose one, as with jax.tree.map(lambda x: x[0], result).")
    shape, leaves = searches.trace_log_z.shape, jax.tree.leaves(searches.trace)
    columns = np.concatenate([np.reshape(x, (*shape, -1)) for x in leaves], axis=-1)
    traces = dict(zip(short_names_of(searches.trace, 2), np.moveaxis(columns, -1, 0), strict=True))
    if names is None:
        moving = [name for name, trace in traces.items() if np.ptp(trace, axis=1).any()]
        names = sorted(moving, key=lambda name: name.endswith("]"))[:MAX_PARAMETERS]
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in traces]:
        raise ValueError(f"names has {unknown[0]!r}, which is not among the parameters, {list(traces)}.")

    shown = [("log Z of the pass", np.asarray(searches.trace_log_z)), *((name, traces[name]) for name in names)]
    best, passes = np.nan_to_num(searches.log_z, nan=-np.inf).argmax(), 1 + np.arange(shape[1])
    panels = panels_or_new(axes, len(shown))
    for ax, (label, trace) in zip(panels, shown, strict=True):
        ax.plot(passes, trace.T, color=MIDDLE, linewidth=0.7)
        ax.plot(passes, trace[best], color=ACCENT)
        ax.set(ylabel=label, yscale="log" if 0 < 20 * trace.min() < trace.max() else "linear")
    # The first passes from a poor start would flatten all the rest.
    if (finite := shown[0][1][np.isfinite(shown[0][1])]).size and (depth := finite.max() - np.quantile(finite, 0.1)):
        panels[0].set_ylim(finite.max() - 1.5 * depth, finite.max() + 0.1 * depth)
    panels[-1].set_xlabel("pass")
    return panels


def plot_profile(profile: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """Draws a profile's points, its smoothed curve, the cutoff, and the confidence interval that those give."""
    ax = axes_or_new(ax)
    ax.plot(profile.values, profile.log_z, "o", color=DARK, markersize=4, label="searches")
    ax.plot(profile.grid, profile.smoothed, color=DARK, linewidth=1, label="smoothed")
    if not np.isnan(profile.cutoff):
        ax.axhline(np.nanmax(profile.smoothed) - profile.cutoff, color=ACCENT, linewidth=1, label="cutoff")
        ax.axvspan(*np.clip(profile.interval, *profile.grid[[0, -1]]), color=PALE, zorder=0, label="interval")
    ax.set(xlabel=profile.name or "parameter", ylabel="profile log-likelihood")
    ax.legend(frameon=False)
    return ax
