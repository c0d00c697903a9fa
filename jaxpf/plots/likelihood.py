"""Plots of what a method of inference returns: the course of its chains or searches, a profile, or levels."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxpf.inference.multilevel.result import TOLERANCE, MultilevelResult
from jaxpf.inference.parameters import short_names_of
from jaxpf.inference.profiles import Profile
from jaxpf.inference.results import Floats, Result, flattened
from jaxpf.plots.diagnostics import spaced
from jaxpf.plots.figure import ACCENT, DARK, MIDDLE, PALE, Axes, axes_or_new, panels_or_new
from jaxpf.protocols import Params

MAX_PARAMETERS = 8


def plot_result(
    result: Result, *, names: Sequence[str] | None = None, axes: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """Draws any method's result, and returns its axes.

    Chains, fits and searches get a panel for log Z and one for each parameter, with a line each and the best picked
    out. SMC² gets its evidence and its posterior means after each row, within two standard deviations. A profile is
    drawn by `plot_profile`, the result of `multilevel` by `plot_levels`, and a fitted rate by its own `plot`.

    `names`, such as "beta" or "rates[0]", chooses the parameters. The default is eight that move, scalars first.
    """
    own: dict[type, Callable[..., Axes]] = {Profile: plot_profile, MultilevelResult: plot_levels}
    draw = functools.partial(own[type(result)], result) if type(result) in own else getattr(result, "plot", None)
    if draw is not None:
        return [draw(ax=None if axes is None else panels_or_new(axes, 1)[0])]
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}; pass that of pmmh, fit or another method of inference.")
    result._require_one("plot_result")
    course = result._course()
    traces, sds = _by_name(course.params), _by_name(course.sds)
    if names is None:
        # A weighted mean of a fixed parameter wavers in its last digits.
        moving = [name for name, trace in traces.items() if not np.allclose(trace, trace[:, :1], 1e-5, 0)]
        names = sorted(moving or traces, key=lambda name: name.endswith("]"))[:MAX_PARAMETERS]
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in traces]:
        raise ValueError(f"names has {unknown[0]!r}, which is not among the parameters, {list(traces)}.")

    shown = [*([course.log_z] if course.log_z else []), *((name, traces[name]) for name in names)]
    panels = panels_or_new(axes, len(shown))
    for ax, (label, lines) in zip(panels, shown, strict=True):
        at = spaced(np.shape(lines)[1])
        lines = np.asarray(lines)[:, at]
        ax.plot(at + 1, lines.T, color=None if course.best is None else MIDDLE, linewidth=0.7)
        if course.best is not None:
            ax.plot(at + 1, lines[course.best], color=ACCENT)
        if label in sds:
            ax.fill_between(at + 1, *(lines[0] + k * sds[label][0, at] for k in (-2, 2)), color=PALE, linewidth=0)
        is_wide = not sds and lines.size and 0 < 20 * lines.min() < lines.max()
        ax.set(ylabel=label, yscale="log" if is_wide else "linear")
    # The first steps from a poor start would flatten all the rest.
    finite = np.ma.masked_invalid(shown[0][1]).compressed()
    if course.best is not None and not sds and finite.size and (depth := finite.max() - np.quantile(finite, 0.1)):
        panels[0].set_ylim(finite.max() - 1.5 * depth, finite.max() + 0.1 * depth)
    panels[-1].set_xlabel(course.unit)
    return panels


plot_searches = plot_result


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


def plot_levels(result: MultilevelResult, *, ax: "Axes | None" = None) -> "Axes":
    """Draws the bias of log Z against the time step, within two standard errors, and the band that counts as enough."""
    if not isinstance(result, MultilevelResult):
        raise TypeError(f"result is a {type(result).__name__}; pass that of jaxpf.multilevel.")
    ax, table = axes_or_new(ax), result.summary()
    ax.axhspan(-TOLERANCE, TOLERANCE, color=PALE, label=f"within {TOLERANCE} of continuous time")
    ax.axhline(0, color=MIDDLE, linewidth=1)
    ax.errorbar(table.step, table.bias, 2 * table.bias_error, fmt="o-", color=DARK, markersize=4, linewidth=1)
    ax.set(xscale="log", xlabel="time step", ylabel="bias of log Z")
    ax.set_xticks(table.step, [f"{step:.3g}" for step in table.step])
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False)
    return ax


def _by_name(params: Params) -> dict[str, Floats]:
    columns = () if params is None else np.moveaxis(flattened(params, 2), -1, 0)
    return dict(zip(short_names_of(params, 2), columns, strict=True))
