"""Two short experiments: what resampling does to a filter, and a fitted rate against its known truth."""

import argparse
import itertools
from pathlib import Path

import numpy as np

from jaxpf.cli.cluster import output_folder
from jaxpf.cli.ou import run_cells
from jaxpf.io.tables import format_table
from jaxpf.plots.figure import saved_figure
from jaxpf.plots.schemes import plot_by_step
from jaxpf.rates.data import Floats
from jaxpf.rates.fit import fit_rate
from jaxpf.studies.ou import OUCell, error_table

SCHEMES = "multinomial", "residual", "systematic", "systematic_partition", "ssp_partition"
LOG2_STEPS, PARTICLES, REPLICATES = (0, -2, -4, -6, -8), 128, 400
DAYS, ITERATIONS = 365, 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has only the options that every command has."""


def run(options: argparse.Namespace) -> None:
    errors, rate = (options.out / f"{name}.{options.format}" for name in ("errors", "rate"))
    with output_folder(options.out):
        _compare_schemes(options.seed, errors)
        _fit_known_rate(options.seed, rate)
    print(f"\nThe schemes' errors: {errors}\nThe fitted rate:     {rate}")


def _compare_schemes(seed: int, path: Path) -> None:
    print(f"1. The error in a likelihood as time steps shrink, from {REPLICATES} filters of {PARTICLES} particles\n")
    cells = list(itertools.starmap(OUCell, itertools.product(SCHEMES, [PARTICLES], LOG2_STEPS)))
    table = error_table(run_cells(cells, REPLICATES, seed))
    columns = {f"dt = 2^{k}": table.rmse_z[table.log2_dt == k].tolist() for k in LOG2_STEPS[::2]}
    print(format_table({"resampling": SCHEMES} | columns, dict.fromkeys(columns, ".2f")), flush=True)
    with saved_figure(path, (8, 4.5)) as figure:
        axes = plot_by_step(figure.subplots(), table, "z", log=True)
        axes.set(title="", xlabel="time step, finer to the right", ylabel="relative error in the likelihood (RMSE)")
        axes.set_title("Some resampling schemes stay stable as time steps shrink", loc="left")
        axes.set_xticks(LOG2_STEPS, [f"1/{2**-k}" if k else "1" for k in LOG2_STEPS])
        axes.invert_xaxis()
        axes.legend(frameon=False)


def _true_rate(days: Floats) -> Floats:
    """A seasonal swing, and an outbreak."""
    return 5 + 2.5 * np.sin(2 * np.pi * days / DAYS) + 14 * np.exp(-(((days - 250) / 22) ** 2))


def _fit_known_rate(seed: int, path: Path) -> None:
    generator, days = np.random.default_rng(seed), np.linspace(0, DAYS, 500)
    # Thinning a faster stream of events gives the rate exactly.
    ceiling = 1.01 * _true_rate(days).max()
    events = generator.uniform(0, DAYS, generator.poisson(ceiling * DAYS))
    events = events[ceiling * generator.random(events.size) < _true_rate(events)]
    print(f"\n2. A rate fitted by PMMH to {events.size:,} events that were simulated from a known one\n", flush=True)
    fit = fit_rate(events, window=(0, DAYS), iterations=ITERATIONS, seed=seed)
    fit.check()
    rate, summary = fit.intensity(), fit.summary()
    inside = _true_rate(rate.time.to_numpy()).clip(rate.q05, rate.q95) == _true_rate(rate.time.to_numpy())
    print(f"The 90% band holds the true rate on {inside.mean():.0%} of the days.")
    print(f"Four chains: R-hat is at most {summary.r_hat.max():.3f}, ESS at least {summary.ess_bulk.min():,.0f}.")
    with saved_figure(path, (9, 4)) as figure:
        labels = {"title": "The fitted rate follows the truth", "xlabel": "day", "ylabel": "events per day"}
        fit.plot(truth=(days, _true_rate(days)), log=False, ax=figure.subplots(), **labels)
