"""Reproduce the nine figures of Chopin, Singh, Soto and Vihola (arXiv:2203.10037), as tables and pictures."""

import argparse
import functools
import re
import warnings
from pathlib import Path

import jax

from jaxpf.cli.cluster import add_distributed, compute_chains, is_writer, on_writer, output_folder, writers_flags
from jaxpf.cli.comparison import format_figure
from jaxpf.cli.options import integer
from jaxpf.io import read_events
from jaxpf.io.tables import write_csv
from jaxpf.plots.figure import saved_figure
from jaxpf.plots.schemes import FIGURE_SIZE, draw
from jaxpf.rates.data import WINDOW
from jaxpf.resampling import SCHEMES
from jaxpf.runtime.system.progress import progress_bar
from jaxpf.studies.paper.cost import describe_duration, estimate_seconds, in_rounds, wall_seconds
from jaxpf.studies.paper.cox import CoxCell, Observed
from jaxpf.studies.paper.figures import BY_CHAIN, FIGURES, Figure, cells_of, narrowed
from jaxpf.studies.paper.presets import PRESETS, Preset
from jaxpf.studies.paper.store import Store
from jaxpf.studies.paper.study import Cell, Study, freeing_programs

# The study's step and prior suit the paper's time scale. A far longer window means other units.
LONGEST_WINDOW = 10_000
BAR_FORMAT = "{percentage:3.0f}%|{bar:30}| {elapsed}<{remaining} {desc}"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--preset",
        choices=list(PRESETS),
        default="quick",
        help="on two cores, quick takes minutes, standard up to an hour, and full, the paper's sizes, about a day "
        "(default: quick)",
    )
    add(
        "--figures",
        nargs="+",
        type=integer(1, len(FIGURES)),
        default=list(FIGURES),
        metavar="K",
        help="the paper's numbers: 1 to 6 for the OU box, 7 to 9 for the Cox process (default: all)",
    )
    add(
        "--cox-schemes",
        nargs="+",
        choices=list(SCHEMES),
        metavar="NAME",
        help=f"the schemes of figures 8 and 9: any of {', '.join(SCHEMES)} (default: all)",
    )
    add(
        "--cox-particles",
        nargs="+",
        type=integer(1),
        metavar="N",
        help="the numbers of particles of figures 8 and 9, from among the preset's (default: all)",
    )
    add("--resume", action="store_true", help="keep the cells saved in --out, compute the rest, and draw again")
    add("--events", type=Path, metavar="FILE", help="event times for the Cox study (default: simulate them)")
    add("--column", metavar="NAME", help="the column of the event file that holds the times")
    add("--window", nargs=2, metavar=("START", "END"), help="when the events were observed (default: 0 200)")
    add_distributed(parser)


def run(options: argparse.Namespace) -> None:
    study = Study(PRESETS[options.preset], options.seed, _observed(options), options.device or "cpu")
    store, figures = Store(options.out / "cells", study), _figures(options, study.preset)
    cells = cells_of(figures.values(), study.preset)
    with output_folder(options.out), warnings.catch_warnings():
        if set(BY_CHAIN) & set(figures):
            # These figures judge every chain by name, which the sampler's own warning cannot.
            warnings.filterwarnings("ignore", "Chain 0 is stuck")
        on_writer(lambda: store.check(cells_of(FIGURES.values(), study.preset), options.resume))
        saved = writers_flags([is_writer() and store.path(cell).exists() for cell in cells])
        if not saved.all():
            _compute(store, [cell for cell, done in zip(cells, saved, strict=True) if not done], int(saved.sum()))
        if is_writer():
            # Files come first, so that a closed pipe loses none.
            texts = [_write_figure(store, *figure, options.out, options.format) for figure in figures.items()]
            print(*texts, f"\nWrote the tables and pictures to {options.out}.", sep="\n")


def _figures(options: argparse.Namespace, preset: Preset) -> dict[int, Figure]:
    schemes, particles = options.cox_schemes, options.cox_particles
    if (schemes or particles) and not set(BY_CHAIN) & set(options.figures):
        raise ValueError(
            "--cox-schemes and --cox-particles choose the chains of figures 8 and 9. "
            "Add one of those to --figures, or leave them out."
        )
    if unknown := sorted(set(particles or ()) - set(preset.iterations)):
        raise ValueError(
            f"The preset {preset.name} has no chain with {unknown[0]} particles. "
            f"Choose --cox-particles from {' '.join(map(str, preset.iterations))}, or another --preset."
        )
    return {
        number: narrowed(figure, schemes, particles) if number in BY_CHAIN else figure
        for number, figure in FIGURES.items()
        if number in options.figures
    }


def _observed(options: argparse.Namespace) -> Observed:
    if options.events is None:
        if options.window or options.column:
            raise ValueError("--window and --column describe an event file. Give one with --events, or leave them out.")
        return Observed.simulated(options.seed)
    try:
        events = read_events(options.events, options.column)
    except ValueError as error:
        if not re.search(r"\(--(?!column)", str(error)):
            raise
        raise ValueError(f"{error} This command has only --column: save the times as a column of numbers.") from None
    start, end = window = events.parse_window(*options.window) if options.window else WINDOW
    events.check_window(window)
    if end - start > LONGEST_WINDOW:
        raise ValueError(
            f"The window is {end - start:g} long, and the study's step and prior suit one of about {WINDOW[1]:g}. "
            "Rescale the times, or fit them with jaxpf cox."
        )
    return Observed(events.times, window)


def _compute(store: Store, cells: list[Cell], num_saved: int) -> None:
    """OU cells run in turn, each on all the devices. Then the chains run side by side, each on one."""
    study, num_devices = store.study, jax.device_count(store.study.chains_on)
    seconds = estimate_seconds(study, cells)
    boxes: list[Cell] = [cell for cell in cells if not isinstance(cell, CoxCell)]
    rounds = in_rounds(study, [cell for cell in cells if isinstance(cell, CoxCell)], num_devices)
    total = sum(seconds[cell] for cell in boxes) + wall_seconds(rounds, seconds, num_devices)
    if is_writer():
        print(
            f"Preset {study.preset.name}: {len(cells)} cells to compute, {num_saved} saved. "
            f"This will take about {describe_duration(total)}. If it is stopped, --resume goes on.",
            flush=True,
        )
    # Compiling makes progress jerky, so the bar goes by its mean speed and is drawn however little it has moved.
    with progress_bar(total, "paper", bar_format=BAR_FORMAT, smoothing=0, miniters=0) as bar:
        for cell in freeing_programs(boxes):
            bar.set_description_str(cell.name)
            share = seconds[cell] / study.size(cell)
            # Rounding must not carry the bar past its end.
            advance = lambda done, share=share: bar.update(min(done * share, total - bar.n))
            arrays = study.compute(cell, study.size(cell), advance)
            on_writer(functools.partial(store.save, cell, arrays))

        left = dict(seconds)

        def report(done: dict[CoxCell, int]) -> None:
            left.update({cell: seconds[cell] * (1 - count / study.size(cell)) for cell, count in done.items()})
            first, *others = done
            bar.set_description_str(first.name + (f" and {len(others)} more" if others else ""), refresh=False)
            bar.update(max(0, total - wall_seconds(rounds, left, num_devices) - bar.n))

        for index, chains in enumerate(rounds):
            if index:
                jax.clear_caches()
            compute_chains(store, chains, report)


def _write_figure(store: Store, number: int, figure: Figure, out: Path, suffix: str) -> str:
    """Writes a figure's table and picture, and returns it as text."""
    study = store.study
    table = figure.table(study, {cell: store.load(cell) for cell in figure.cells(study.preset)})
    write_csv(out / f"{figure.name}.csv", table)
    with saved_figure(out / f"{figure.name}.{suffix}", FIGURE_SIZE) as picture:
        draw(picture, number, figure.title, table, study.observed.event_times)
    return f"\nFigure {number}. {figure.title}\n\n{format_figure(number, table)}"
