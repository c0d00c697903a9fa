"""The pictures of `jaxpf paper`, each drawn from its table."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.plots.schemes import (
    STYLES,
    TITLES,
    add_legend,
    log_scale,
    panels,
    plot_by_particles,
    plot_by_step,
    plot_schemes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

MEANS = ("filter", "smooth")
SHORT_CHAINS = {
    8: "Open markers on the left are chains that are too short, which tend to accept more often than long ones.",
    9: "Dotted curves are chains that are too short.",
}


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
    add_legend(figure, _note(number, table))


def _note(number: int, table: "DataFrame") -> str | None:
    """What the table says of its chains, and how the picture shows it."""
    if number not in SHORT_CHAINS:
        return None
    key = [SHORT_CHAINS[number]] if _is_short(table).any() else []
    return "\n".join([*key, *filter(None, table.note.unique())]) or None


def _is_short(table: "DataFrame") -> "Series":
    return table.verdict == "too short"


def _z_by_step(figure: "Figure", table: "DataFrame") -> None:
    (whole, detail) = panels(figure, 1, 2)
    plot_by_step(whole, table, "z", log=True).set_title("All schemes, log scale")
    stable = table[~table.scheme.isin(["multinomial", "residual"]) & (table.log2_dt <= -4)]
    plot_by_step(detail, stable, "z").set_title("Stable schemes at fine steps")


def _scaled_error(axes: "Axes", table: "DataFrame", quantity: str) -> "Axes":
    root = np.sqrt(table.num_particles)
    scaled = table.assign(scaled=root * table[f"rmse_{quantity}"], scaled_se=root * table[f"rmse_{quantity}_se"])
    plot_by_particles(axes, scaled, "scaled").set(ylabel="√N · RMSE", title=TITLES[quantity])
    return axes


def _z_by_particles(figure: "Figure", table: "DataFrame") -> None:
    grid = panels(figure, 1, table.log2_dt.nunique(), sharey=True)
    for axes, (log2_dt, rows) in zip(grid, table.groupby("log2_dt"), strict=True):
        _scaled_error(axes, rows, "z").set_title(f"log₂ Δ = {log2_dt}".replace("-", "−"))


def _means_by_step(figure: "Figure", table: "DataFrame") -> None:
    grid = panels(figure, 1, 2)
    for axes, quantity in zip(grid, MEANS, strict=True):
        plot_by_step(axes, table, quantity, log=True)


def _means_by_particles(figure: "Figure", table: "DataFrame") -> None:
    grid = panels(figure, 1, 2)
    for axes, quantity in zip(grid, MEANS, strict=True):
        log_scale(_scaled_error(axes, table, quantity))


def _thresholds(figure: "Figure", table: "DataFrame") -> None:
    grid = panels(figure, 3, 1, height=2.7, sharex=True)
    adaptive, every_step = table[table.ess_threshold.notna()], table[table.ess_threshold.isna()]
    # The thresholds crowd towards 1, so they are spaced evenly, by rank.
    thresholds, rank = np.unique(adaptive.ess_threshold, return_inverse=True)
    for axes, (quantity, title) in zip(grid, TITLES.items(), strict=True):
        log_scale(plot_schemes(axes, adaptive.assign(rank=rank), "rank", f"rmse_{quantity}"))
        axes.set(ylabel="RMSE", title=title, ylim=axes.get_ylim())
        for scheme, error in zip(every_step.scheme, every_step[f"rmse_{quantity}"], strict=True):
            axes.axhline(error, color=STYLES[scheme][0], linestyle="--", linewidth=0.8, zorder=1.8)
    grid[-1].set_xticks(range(len(thresholds)), [str(Fraction(threshold)) for threshold in thresholds])
    grid[-1].set_xlabel("ESS threshold. Dashed lines resample at every step; some are off the scale.")


def _latent(figure: "Figure", table: "DataFrame", event_times: ArrayLike) -> None:
    (axes,) = panels(figure, 1, 1, height=3)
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
    (left, right) = panels(figure, 1, 2)
    plot_by_particles(left, table.assign(doubtful=_is_short(table)), "acceptance_rate")
    left.set(ylabel="acceptance rate", ylim=(0, None))
    plot_by_particles(right, table, "mean_ire").set(ylabel="mean IRE (lower is better)", xlim=left.get_xlim())
    if _is_short(table).all():
        right.set_yticks([])
        right.grid(visible=False)
        right.text(0.5, 0.5, "No chain is long enough to give an IRE.", ha="center", transform=right.transAxes)
        return
    log_scale(right)
    if table.mean_ire_lower_bound.notna().any():
        right.set_title("Arrows rise from lower bounds", fontsize="medium")


def _autocorrelations(figure: "Figure", table: "DataFrame") -> None:
    groups = table.assign(doubtful=_is_short(table)).groupby("num_particles")
    columns = min(3, len(groups))
    grid = panels(figure, math.ceil(len(groups) / columns), columns, height=2.8, sharey=True)
    for axes, (num_particles, rows) in zip(grid, groups, strict=False):
        plot_schemes(axes, rows, "lag", "autocorrelation", bars=False).set(title=f"N = {num_particles}", xlabel="lag")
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
