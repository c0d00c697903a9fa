"""Plots that show whether chains have mixed and whether an intensity fits its events."""

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.plots.figure import DARK, MIDDLE, PALE, Axes, axes_or_new

# About what a figure's width can show.
MAX_POINTS = 2000


def plot_trace(draws: ArrayLike, *, log: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Draws a line for each chain of one parameter, from `draws` with axes (chain, draw). Long chains are thinned.

    With `log`, the scale is logarithmic if the draws differ by a factor of more than 5.
    """
    chains = np.atleast_2d(draws)
    if chains.ndim != 2:
        raise ValueError(f"draws has shape {chains.shape}; it must have axes (chain, draw). Choose one component.")
    ax, shown = axes_or_new(ax), spaced(chains.shape[1])
    ax.plot(shown, chains[:, shown].T, linewidth=0.5, alpha=0.75)
    ax.set_xlabel("draw")
    ax.margins(x=0)
    if log and 0 < 5 * chains.min() < chains.max():
        from matplotlib.ticker import LogLocator, NullFormatter

        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if chains.max() < 300 * chains.min() else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
    return ax


def plot_rescaled_gaps(gaps: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draws the Kolmogorov–Smirnov plot of `gaps`, the integrals of an intensity between successive events.

    If the intensity is right they are independent Exp(1), and the curve stays in the band 19 times in 20.
    """
    uniforms = -np.expm1(-np.sort(np.ravel(gaps)))
    ax, shown, ends = axes_or_new(ax), spaced(uniforms.size), np.array([0, 1])
    margin = 1.36 / np.sqrt(uniforms.size)
    ax.plot(uniforms[shown], (shown + 0.5) / uniforms.size, color=DARK, label="rescaled gaps", zorder=3)
    ax.plot(ends, ends, color=MIDDLE, linewidth=1, label="a perfect fit")
    ax.fill_between(ends, ends - margin, ends + margin, color=PALE, linewidth=0, label="95% band")
    ax.set(xlim=ends, ylim=ends, xlabel="share of gaps expected to be shorter", ylabel="share that are shorter")
    ax.set_aspect("equal")
    ax.legend(loc="upper left", frameon=False)
    return ax


def spaced(size: int) -> np.ndarray:
    return np.linspace(0, size - 1, min(size, MAX_POINTS)).round().astype(int)
