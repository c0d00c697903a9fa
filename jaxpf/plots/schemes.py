"""Curves that compare resampling schemes. A scheme has the same colour and marker in every figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Paul Tol's muted palette, which colour-blind readers can tell apart, and black. Markers repeat what colours say.
STYLES = {
    "multinomial": ("#000000", "X"),
    "residual": ("#882255", "P"),
    "killing": ("#CC6677", "*"),
    "stratified": ("#DDCC77", "^"),
    "stratified_partition": ("#999933", "v"),
    "systematic": ("#88CCEE", "s"),
    "systematic_partition": ("#332288", "o"),
    "ssp": ("#44AA99", "<"),
    "ssp_partition": ("#117733", ">"),
    "symmetrised_systematic": ("#AA4499", "d"),
}
FIGURE_SIZE = (11, 4.6)
TITLES = {"z": "Normalising constant", "filter": "Filtering: last state", "smooth": "Smoothing: first state"}

# Schemes are shifted sideways by up to this share of the gap between points, so that equal values stay visible.
SHIFT = 0.12
# The length of the arrow on a lower bound, as a share of the bound.
ARROW = 0.25


def plot_schemes(axes: "Axes", table: "pd.DataFrame", x: str, y: str, *, bars: bool = True) -> "Axes":
    """Column y against column x for each scheme, with bars of one standard error from the column `{y}_se`.

    Rows that a column `doubtful` marks get open markers, and no line joins them to the others. A value in a column
    `{y}_lower_bound` gets an open marker and an arrow.
    """
    gaps = np.diff(np.unique(table[x]))
    width = SHIFT * (gaps.min() if gaps.size else 1) * bars
    groups = table.sort_values(x).groupby("scheme")
    schemes = [scheme for scheme in STYLES if scheme in groups.groups]
    for index, scheme in enumerate(schemes):
        rows, (colour, marker) = groups.get_group(scheme), STYLES[scheme]
        position = rows[x] + width * (2 * index + 1 - len(schemes)) / len(schemes)
        size = (5 if bars else 4) * (1.5 if marker == "*" else 1)
        style: dict[str, Any] = {"color": colour, "marker": marker, "markersize": size, "linewidth": 1.1}
        hollow: dict[str, Any] = {**style, "markerfacecolor": "white", "linestyle": "none" if bars else ":"}
        doubtful = np.asarray(rows.get("doubtful", np.zeros(len(rows))), bool)
        axes.plot(position, rows[y].mask(doubtful), label=scheme, **style)
        if doubtful.any():
            axes.plot(position, rows[y].where(doubtful), **hollow)
        if (bounds := rows.get(f"{y}_lower_bound")) is not None and bounds.notna().any():
            axes.errorbar(position, bounds, ARROW * bounds, lolims=True, fmt="none", color=colour, elinewidth=0.8)
            axes.plot(position, bounds, **hollow)
        if bars:
            axes.errorbar(position, rows[y], rows[f"{y}_se"], fmt="none", ecolor=colour, elinewidth=0.8)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_by_step(axes: "Axes", table: "pd.DataFrame", quantity: str, *, log: bool = False) -> "Axes":
    """The RMSE of "z", "filter" or "smooth" against the step size."""
    plot_schemes(axes, table, "log2_dt", f"rmse_{quantity}")
    axes.set(xlabel="log₂ Δ", ylabel="RMSE", title=TITLES[quantity], xticks=np.unique(table.log2_dt))
    return log_scale(axes) if log else axes


def plot_by_particles(axes: "Axes", table: "pd.DataFrame", y: str) -> "Axes":
    """Column y against the number of particles, on a log scale."""
    counts = np.unique(table.num_particles)
    plot_schemes(axes, table.assign(log2_n=np.log2(table.num_particles)), "log2_n", y)
    axes.set(xlabel="particles N", xticks=np.log2(counts), xticklabels=counts)
    return axes


def log_scale(axes: "Axes") -> "Axes":
    """A logarithmic vertical axis, labelled with plain numbers."""
    from matplotlib import ticker

    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = ticker.LogLocator(subs=(1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 5, 7))
    axes.yaxis.set_major_locator(steps if high > 4 * low else ticker.AutoLocator())
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    return axes


def panels(figure: "Figure", rows: int, columns: int, *, height: float = 3.6, **sharing: Any) -> Any:
    """Divides the figure into a flat array of axes, and makes it tall enough for rows of `height` inches."""
    figure.set_figheight(rows * height + 1)
    return figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


def add_legend(figure: "Figure", note: str | None = None) -> None:
    """One legend below all the panels, under any note."""
    lines = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=5, frameon=False, title=note)


def draw_errors(figure: "Figure", table: "pd.DataFrame") -> None:
    """The three errors against the step size, in one row for each number of particles."""
    groups = table.groupby("num_particles")
    grid = panels(figure, len(groups), len(TITLES))
    for row, (num_particles, rows) in zip(grid.reshape(len(groups), -1), groups, strict=True):
        for axes, quantity in zip(row, TITLES, strict=True):
            plot_by_step(axes, rows, quantity, log=True).set_ylabel(f"RMSE with N = {num_particles}")
    threshold = table.ess_threshold.iloc[0]
    when = "at every step" if np.isnan(threshold) else f"when ESS < {threshold:g}·N"
    figure.suptitle(f"The OU box, resampling {when}. Bars are one standard error.")
    add_legend(figure)
