"""Plots that show whether a model can explain its data, and where it cannot."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.filter import FilterResult
from jaxpf.plots.figure import ACCENT, DARK, MIDDLE, PALE, Axes, axes_or_new, panels_or_new
from jaxpf.runtime.conversion import as_numbers

NUM_PATHS = 5


def plot_filter(
    result: FilterResult, *, times: ArrayLike | None = None, axes: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """Draws each step's effective sample size and conditional log-likelihood, on two axes. Dips mark hard data.

    The filter needs `keep_ess=True` and `keep_increments=True`. Replicates, or a panel's series, get a line each, and
    a step at which a run failed gets a vertical one.
    """
    if result.ess is None or result.log_increments is None:
        raise ValueError("plot_filter needs a filter that was run with keep_ess=True and keep_increments=True.")
    num_steps, failed_at = result.ess.shape[-1], np.unique(result.failed_at)
    x, panels = _abscissae(times, num_steps), panels_or_new(axes, 2)
    labels = "effective sample size", "conditional log-likelihood"
    for ax, values, label in zip(panels, (result.ess, result.log_increments), labels, strict=True):
        lines = np.reshape(values, (-1, num_steps))
        ax.plot(x, lines.T, color=DARK, linewidth=1, alpha=max(0.1, len(lines) ** -0.5))
        for step in failed_at[failed_at >= 0]:
            ax.axvline(x[step], color=ACCENT, linewidth=1)
        ax.set_ylabel(label)
    panels[0].set(yscale="log", ylim=(0.8, 1.25 * result.log_weights.shape[-1]))
    panels[1].set_xlabel("step" if times is None else "time")
    return panels


def plot_blocks(
    result: FilterResult,
    *,
    times: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """Draws where and when a block filter struggles, on two axes: dark cells are hard data.

    The first has each block's effective sample size, and the second how far its conditional log-likelihood is below
    its own median. The filter needs `keep_ess=True` and `keep_increments=True`. A failure is orange.
    """
    from matplotlib import colormaps, colors

    if result.block_ess is None or result.block_log_increments is None or result.block_ess.ndim != 2:
        raise ValueError(
            "plot_blocks needs one filter of a blocked model, with keep_ess=True and keep_increments=True."
        )
    ess, increments = np.asarray(result.block_ess).T, np.ma.masked_invalid(result.block_log_increments).T
    if names is not None and len(names) != len(ess):
        raise ValueError(f"names has {len(names)} entries; it must have one for each of the {len(ess)} blocks.")
    # A row that is missing has a term of exactly zero, which says nothing of the usual one.
    usual = np.ma.median(np.ma.masked_equal(increments, 0), axis=1).filled(0)[:, None]
    shortfall = np.ma.where(increments == 0, 0, usual - increments).clip(0)
    x, panels = _abscissae(times, ess.shape[1]), panels_or_new(axes, 2)
    layers = [
        (ess, "Blues_r", colors.LogNorm(1, max(2, result.log_weights.size)), "effective sample size"),
        (shortfall, "Blues", colors.Normalize(0), "log-likelihood below\nthe block's median"),
    ]
    for ax, (values, shades, scale, label) in zip(panels, layers, strict=True):
        palette = colormaps[shades].with_extremes(bad=ACCENT)
        mesh = ax.pcolormesh(x, np.arange(len(ess)), values, cmap=palette, norm=scale, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(ylim=(len(ess) - 0.5, -0.5), ylabel="block" * (names is None))
        if names is None:
            ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        else:
            ax.set_yticks(range(len(ess)), names, fontsize=min(9, 110 / len(ess)))
    panels[1].set_xlabel("step" if times is None else "time")
    return panels


def plot_simulations(
    simulated: ArrayLike, y: ArrayLike | None = None, *, times: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draws the 50% and 90% bands of `simulated`, with axes (run, time), a few of its runs, and the data `y`."""
    if isinstance(simulated, Mapping):
        raise TypeError(f"simulated has the components {list(simulated)}. Choose one.")
    runs = np.atleast_2d(as_numbers(simulated, "simulated"))
    if runs.ndim != 2:
        raise ValueError(f"simulated has shape {runs.shape}; it must have axes (run, time). Choose one component.")
    data = None if y is None else np.atleast_1d(as_numbers(y, "y").squeeze())
    if data is not None and data.shape != runs.shape[1:]:
        raise ValueError(f"y has shape {data.shape}; it must have one number for each of {runs.shape[1]} times.")
    x, ax = _abscissae(times, runs.shape[1]), axes_or_new(ax)
    for level, colour in ((0.9, PALE), (0.5, MIDDLE)):
        ends = np.quantile(runs, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(x, *ends, color=colour, linewidth=0, label=f"{level:.0%} of simulations")
    ax.plot(x, runs[:NUM_PATHS].T, color=DARK, linewidth=0.5, alpha=0.6)[0].set_label("single simulations")
    if data is not None:
        ax.plot(x, data, ".-", color=ACCENT, linewidth=1, label="data")
    ax.set_xlabel("step" if times is None else "time")
    ax.legend(frameon=False)
    return ax


def _abscissae(times: ArrayLike | None, num_steps: int) -> np.ndarray:
    x = np.arange(num_steps) if times is None else np.asarray(times)
    if x.shape != (num_steps,):
        raise ValueError(f"times has shape {x.shape}; it must have one value for each of the {num_steps} steps.")
    return x
