"""A fitted rate, as tables and plots."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxpf.inference.results import Result, Table, object_to
from jaxpf.io.events import Events
from jaxpf.plots import plot_intensity, plot_rescaled_gaps, plot_trace
from jaxpf.plots.figure import Axes, panels_or_new
from jaxpf.protocols import Numbers
from jaxpf.rates.data import QUANTILES, Floats, offsets
from jaxpf.rates.findings import Findings
from jaxpf.rates.report import cautions, describe_findings, printable, rate_unit
from jaxpf.rates.run import Run

# The axis is logarithmic if the median rate spans more than this factor.
WIDE_RANGE = 100


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RateFit(Result):
    """What `fit_rate` returns. It prints as the command's report, and its tables are the command's files.

    Its `check()` gives each of `warnings` as a RuntimeWarning.
    """

    _run: Run
    _findings: Findings | None

    @property
    def state(self) -> Run:
        """What `resume` goes on from."""
        return self._run

    def __repr__(self) -> str:
        unfinished = f"Unfinished, with {self.remaining:,} iterations to do.\n" * (self._left is not None)
        return unfinished + (describe_findings(self._run, self._found) if self._run.done else "")

    @property
    def events(self) -> Events:
        """The data as they were read."""
        return self._run.data.events

    @property
    def warnings(self) -> list[str]:
        """The report's warnings."""
        return list(cautions(self._run, self._found))

    def summary(self) -> Table:
        """Each parameter's posterior, with its ESS and R-hat."""
        return self._table(self._found.summary).set_index("parameter")

    def samples(self) -> Table:
        """Every draw of the parameters after the burn-in."""
        samples = self._run.samples()
        chain, draw = np.indices(samples.shape[:2]).reshape(2, -1)
        columns = dict(zip(self._run.settings.parameters, np.concatenate(samples).T, strict=True))
        return self._table({"chain": chain, "draw": draw, **columns})

    def intensity(self) -> Table:
        """The rate's mean and quantiles at each mesh point, and on through any forecast."""
        times, rates = self._rates()
        bands = dict(zip(QUANTILES, np.quantile(rates, list(QUANTILES.values()), axis=0), strict=True))
        return self._table({"time": times, "mean": rates.mean(axis=0), **bands})

    def cycles(self) -> Table:
        """For each cycle, quantiles of its peak's rate over its trough's, and of the time of its first peak."""
        effects, levels = self._found.effects, ("q05", "q50", "q95")
        table: dict[str, object] = {"period": [x.period for x in effects], "clear": [x.is_clear for x in effects]}
        table |= {f"ratio_{level}": [x.ratio[k] for x in effects] for k, level in enumerate(levels)}
        peaks = {f"peak_{level}": np.array([x.peak[k] for x in effects]) for k, level in enumerate(levels)}
        return self._table(table | {name: self._on_axis(x) for name, x in peaks.items()})

    def forecast(self) -> Table:
        """One row: the start and end of the forecast, and the mean and quantiles of its number of events."""
        if (future := self._found.future) is None:
            raise ValueError("This fit has no forecast. Give fit_rate a forecast=, with resume=True if it has an out=.")
        start, end = self._on_axis(self._run.mesh.edges[-1] + np.array([[0], [self._run.length.forecast or 0]]))
        counts = np.quantile(future.counts, list(QUANTILES.values()), method="inverted_cdf").astype(np.int64)
        table = {"start": start, "end": end, "mean": future.expected.mean()}
        return self._table(table | dict(zip(QUANTILES, counts, strict=True)))

    def plot(
        self,
        *,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        log: bool | None = None,
        truth: tuple[ArrayLike, ArrayLike] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draws the rate with its bands, over the events or counts, and any known `truth`: its times and values.

        By default the axis is logarithmic if the rate spans more than a factor of 100.
        """
        run, events, (times, rates) = self._run, self.events, self._rates()
        pieces, simulated, medians = run.mesh.pieces, run.data.truth, np.median(self._found.intensities, axis=0)
        marks = bars = None
        if events.periods is None:
            marks = self._on_axis(offsets(events, run.settings.window, run.settings.gaps))
        else:
            seen, exposure = pieces.exposure.sum(axis=1) > 0, pieces.exposure.sum(axis=1)
            edges = self._on_axis(run.mesh.edges)
            bars = edges[:-1][seen], edges[1:][seen], run.mesh.counts[seen] / exposure[seen]
        ax = plot_intensity(
            times,
            rates,
            marks,
            truth=truth or (None if simulated is None else (simulated[0], simulated[1])),
            bars=bars,
            gaps=self._on_axis(self._gaps()),
            forecast_from=None if self._found.future is None else self._on_axis(run.mesh.edges[-1:])[0],
            log=bool(medians.max() > WIDE_RANGE * medians.min()) if log is None else log,
            ax=ax,
        )
        name = "Simulated events" if run.data.file is None else Path(run.data.file).name
        column, zone = "time" if events.column.isdigit() else events.column, events.origin and events.origin.tzinfo
        ax.set_title(_short(name) if title is None else title, loc="left", parse_math=False, pad=20)
        ax.set_xlabel(_short(column) + " (UTC)" * bool(zone) if xlabel is None else xlabel, parse_math=False)
        ax.set_ylabel(rate_unit(events) if ylabel is None else ylabel, parse_math=False)
        return ax

    def plot_traces(self, *, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
        """Draws the chains, in a panel for each parameter."""
        names, samples = self._run.settings.parameters, np.moveaxis(self._run.samples(), -1, 0)
        for ax, name, draws in zip(panels := panels_or_new(axes, len(names)), names, samples, strict=True):
            plot_trace(draws, log=not name.startswith("cycle"), ax=ax).set_ylabel(name)
            ax.label_outer()
        return panels

    def plot_fit(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draws the check of fit. If the model is right, the curve stays in the band 19 times in 20."""
        if (fit := self._found.fit) is None:
            raise ValueError("There are too few events or periods for a check of fit.")
        ax = plot_rescaled_gaps(fit.gaps, ax=ax)
        if self.events.periods is not None:
            ax.set(xlabel="quantile of the fitted Poisson laws", ylabel="share of the counts below it")
            ax.lines[0].set_label("counts")
            ax.legend(loc="upper left", frameon=False)
        return ax

    @property
    def _found(self) -> Findings:
        """They take too long to compute for every checkpoint."""
        if not self._run.done:
            raise ValueError("This fit was interrupted before its first draw. Pass it as resume.")
        found = vars(self)["_findings"] = self._findings or Findings.of(self._run)
        return found

    def _check(self) -> None:
        for text in self.warnings:
            object_to(text[0].upper() + text[1:])

    def _batch_shape(self) -> tuple[int, ...]:
        return ()

    def _draws(self) -> tuple[dict[str, Floats], dict[str, Numbers]]:
        return dict(zip(self._run.settings.parameters, np.moveaxis(self._run.samples(), -1, 0), strict=True)), {}

    def _rates(self) -> tuple[np.ndarray, Floats]:
        times, rates, future = self._run.mesh.times, self._found.intensities, self._found.future
        if future is not None:
            times, rates = np.r_[times, future.times], np.c_[rates, future.intensities]
        return self._on_axis(times), rates

    def _gaps(self) -> Floats:
        """Those that were given, and the holes in a table, as rows of times since the window's start."""
        (start, end), gaps = self._run.settings.window, np.reshape(self._run.settings.gaps, (-1, 2))
        if (periods := self.events.periods) is not None:
            holes = np.c_[np.r_[start, periods.ends], np.r_[periods.starts, end]]
            gaps = np.r_[gaps, holes[holes[:, 1] - holes[:, 0] > 1e-9 * (end - start)]]
        return gaps.clip(start, end) - start

    def _on_axis(self, since_start: Floats) -> np.ndarray:
        start, end = self._run.settings.window
        times = np.where(since_start == end - start, end, start + since_start)
        return times if self.events.origin is None else self.events.to_dates(times)

    def _table(self, columns: Mapping[str, object]) -> Table:
        """With any dates in UTC, if the events have a zone."""
        import pandas as pd

        table = pd.DataFrame(columns)
        dated = table.select_dtypes("datetime") if self.events.origin and self.events.origin.tzinfo else ()
        return table.assign(**{name: table[name].dt.tz_localize("UTC") for name in dated})


def _short(text: str) -> str:
    return printable(text if len(text) <= 60 else text[:57] + "...")
