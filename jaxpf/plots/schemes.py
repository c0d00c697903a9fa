"""The pictures of `jaxpf ou` and `jaxpf paper`, each drawn from its table.

A resampling scheme has the same colour and marker in every one.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.plots.figure import Axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series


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

MEANS = ("filter", "smooth")
SHORT_CHAINS = {
    8: "Open markers on the left are chains that are too short, which tend to accept more often than long ones.",
    9: "Dotted curves are chains that are too short.",
}


def _plot_schemes(axes: "Axes", table: "DataFrame", x: str, y: str, *, bars: bool = True) -> "Axes":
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


def plot_by_step(axes: "Axes", table: "DataFrame", quantity: str, *, log: bool = False) -> "Axes":
    """The RMSE of "z", "filter" or "smooth" against the step size."""
    _plot_schemes(axes, table, "log2_dt", f"rmse_{quantity}")
    axes.set(xlabel="log₂ Δ", ylabel="RMSE", title=TITLES[quantity], xticks=np.unique(table.log2_dt))
    return _log_scale(axes) if log else axes


def _plot_by_particles(axes: "Axes", table: "DataFrame", y: str) -> "Axes":
    """Column y against the number of particles, on a log scale."""
    counts = np.unique(table.num_particles)
    _plot_schemes(axes, table.assign(log2_n=np.log2(table.num_particles)), "log2_n", y)
    axes.set(xlabel="particles N", xticks=np.log2(counts), xticklabels=counts)
    return axes


def _log_scale(axes: "Axes") -> "Axes":
    """A logarithmic vertical axis, labelled with plain numbers."""
    from matplotlib import ticker

    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = ticker.LogLocator(subs=(1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 5, 7))
    axes.yaxis.set_major_locator(steps if high > 4 * low else ticker.AutoLocator())
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    return axes


def _panels(figure: "Figure", rows: int, columns: int, *, height: float = 3.6, **sharing: Any) -> Any:
    """Divides the figure into a flat array of axes, and makes it tall enough for rows of `height` inches."""
    figure.set_figheight(rows * height + 1)
    return figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


def _add_legend(figure: "Figure", note: str | None = None) -> None:
    """One legend below all the panels, under any note."""
    lines = {label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=5, frameon=False, title=note)


def draw_errors(figure: "Figure", table: "DataFrame") -> None:
    """The three errors against the step size, in one row for each number of particles."""
    groups = table.groupby("num_particles")
    grid = _panels(figure, len(groups), len(TITLES))
    for row, (num_particles, rows) in zip(grid.reshape(len(groups), -1), groups, strict=True):
        for axes, quantity in zip(row, TITLES, strict=True):
            plot_by_step(axes, rows, quantity, log=True).set_ylabel(f"RMSE with N = {num_particles}")
    threshold = table.ess_threshold.iloc[0]
    when = "at every step" if np.isnan(threshold) else f"when ESS < {threshold:g}·N"
    figure.suptitle(f"The OU box, resampling {when}. Bars are one standard error.")
    _add_legend(figure)


def draw(figure: "Figure", number: int, title: str, table: "DataFrame", event_times: ArrayLike) -> None:
    """Draws the paper's figure of this number."""
    if number in _FROM_TABLE:
        _FROM_TABLE[number](figure, table)
    else:
        _latent(figure, table, event_times)
    fixed = [
        label.format(table[column].iloc[0])
        for column, label in (("num_particles", "N = {}"), ("log2_dt", "log₂ Δ = {}"))
        if column in table and table[column].nunique() == 1
    ]
    figure.suptitle(", ".join([title, *fixed]).replace("= -", "= −"))
    _add_legend(figure, _note(number, table))


def _note(number: int, table: "DataFrame") -> str | None:
    """What the table says of its chains, and how the picture shows it."""
    if number not in SHORT_CHAINS:
        return None
    key = [SHORT_CHAINS[number]] if _is_short(table).any() else []
    return "\n".join([*key, *filter(None, table.note.unique())]) or None


def _is_short(table: "DataFrame") -> "Series":
    return table.verdict == "too short"


def _z_by_step(figure: "Figure", table: "DataFrame") -> None:
    (whole, detail) = _panels(figure, 1, 2)
    plot_by_step(whole, table, "z", log=True).set_title("All schemes, log scale")
    stable = table[~table.scheme.isin(["multinomial", "residual"]) & (table.log2_dt <= -4)]
    plot_by_step(detail, stable, "z").set_title("Stable schemes at fine steps")


def _scaled_error(axes: "Axes", table: "DataFrame", quantity: str) -> "Axes":
    root = np.sqrt(table.num_particles)
    scaled = table.assign(scaled=root * table[f"rmse_{quantity}"], scaled_se=root * table[f"rmse_{quantity}_se"])
    _plot_by_particles(axes, scaled, "scaled").set(ylabel="√N · RMSE", title=TITLES[quantity])
    return axes


def _z_by_particles(figure: "Figure", table: "DataFrame") -> None:
    grid = _panels(figure, 1, table.log2_dt.nunique(), sharey=True)
    for axes, (log2_dt, rows) in zip(grid, table.groupby("log2_dt"), strict=True):
        _scaled_error(axes, rows, "z").set_title(f"log₂ Δ = {log2_dt}".replace("-", "−"))


def _means_by_step(figure: "Figure", table: "DataFrame") -> None:
    for axes, quantity in zip(_panels(figure, 1, 2), MEANS, strict=True):
        plot_by_step(axes, table, quantity, log=True)


def _means_by_particles(figure: "Figure", table: "DataFrame") -> None:
    for axes, quantity in zip(_panels(figure, 1, 2), MEANS, strict=True):
        _log_scale(_scaled_error(axes, table, quantity))


def _thresholds(figure: "Figure", table: "DataFrame") -> None:
    grid = _panels(figure, 3, 1, height=2.7, sharex=True)
    adaptive, every_step = table[table.ess_threshold.notna()], table[table.ess_threshold.isna()]
    # The thresholds crowd towards 1, so they are spaced evenly, by rank.
    thresholds, rank = np.unique(adaptive.ess_threshold, return_inverse=True)
    for axes, (quantity, title) in zip(grid, TITLES.items(), strict=True):
        _log_scale(_plot_schemes(axes, adaptive.assign(rank=rank), "rank", f"rmse_{quantity}"))
        axes.set(ylabel="RMSE", title=title, ylim=axes.get_ylim())
        for scheme, error in zip(every_step.scheme, every_step[f"rmse_{quantity}"], strict=True):
            axes.axhline(error, color=STYLES[scheme][0], linestyle="--", linewidth=0.8, zorder=1.8)
    grid[-1].set_xticks(range(len(thresholds)), [str(Fraction(threshold)) for threshold in thresholds])
    grid[-1].set_xlabel("ESS threshold. Dashed lines resample at every step; some are off the scale.")


def _latent(figure: "Figure", table: "DataFrame", event_times: ArrayLike) -> None:
    (axes,) = _panels(figure, 1, 1, height=3)
    colour = STYLES["systematic_partition"][0]
    axes.fill_between(table.time, table.q05, table.q95, color=colour, alpha=0.15, linewidth=0, label="90% band")
    axes.fill_between(table.time, table.q25, table.q75, color=colour, alpha=0.3, linewidth=0, label="50% band")
    axes.plot(table.time, table.q50, color=colour, linewidth=1, label="median")
    if "state" in table:
        axes.plot(table.time, table.state, color="#EE7733", linewidth=0.8, label="true state")
    axes.plot(event_times, np.full(np.shape(event_times), -0.12), "k|", markersize=9, label="events")
    axes.set(xlabel="time", ylabel="state X (events are likelier where it is low)", xmargin=0.005)
    axes.spines[["top", "right"]].set_visible(False)


def _efficiency(figure: "Figure", table: "DataFrame") -> None:
    (left, right) = _panels(figure, 1, 2)
    _plot_by_particles(left, table.assign(doubtful=_is_short(table)), "acceptance_rate")
    left.set(ylabel="acceptance rate", ylim=(0, None))
    _plot_by_particles(right, table, "mean_ire").set(ylabel="mean IRE (lower is better)", xlim=left.get_xlim())
    if _is_short(table).all():
        right.set_yticks([])
        right.grid(visible=False)
        right.text(0.5, 0.5, "No chain is long enough to give an IRE.", ha="center", transform=right.transAxes)
        return
    _log_scale(right)
    if table.mean_ire_lower_bound.notna().any():
        right.set_title("Arrows rise from lower bounds", fontsize="medium")


def _autocorrelations(figure: "Figure", table: "DataFrame") -> None:
    groups = table.assign(doubtful=_is_short(table)).groupby("num_particles")
    columns = min(3, len(groups))
    grid = _panels(figure, math.ceil(len(groups) / columns), columns, height=2.8, sharey=True)
    for axes, (num_particles, rows) in zip(grid, groups, strict=False):
        _plot_schemes(axes, rows, "lag", "autocorrelation", bars=False).set(title=f"N = {num_particles}", xlabel="lag")
    for axes in grid[len(groups) :]:
        axes.remove()
    for axes in grid[::columns]:
        axes.set_ylabel("autocorrelation")


_FROM_TABLE: dict[int, Callable[["Figure", "DataFrame"], None]] = {
    1: _z_by_step,
    2: _z_by_particles,
    3: _means_by_step,
    4: _means_by_particles,
    5: _means_by_step,
    6: _thresholds,
    8: _efficiency,
    9: _autocorrelations,
}
