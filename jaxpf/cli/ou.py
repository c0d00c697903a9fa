"""Compare resampling schemes on the paper's OU box, against the exact answers."""

import argparse
import functools
import itertools

import jax

from jaxpf.cli.cluster import add_distributed, is_writer, output_folder
from jaxpf.cli.comparison import format_errors
from jaxpf.cli.options import fraction, integer
from jaxpf.io.tables import write_csv
from jaxpf.plots.figure import saved_figure
from jaxpf.plots.schemes import FIGURE_SIZE, draw_errors
from jaxpf.replicates import replicate
from jaxpf.resampling import SCHEMES
from jaxpf.runtime.system.progress import progress_bar
from jaxpf.studies.ou import Estimates, OUCell, OUFilter, error_table, key_for

# In particle steps. A shorter cell takes a second or two, and its hundred chunks would take as long again.
LONG_CELL = 10**8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--schemes",
        nargs="+",
        choices=list(SCHEMES),
        default=list(SCHEMES),
        metavar="NAME",
        help=f"any of {', '.join(SCHEMES)} (default: all)",
    )
    add("--particles", nargs="+", type=integer(1, 2**24), default=[64], metavar="N", help="one or more (default: 64)")
    add(
        "--log2-dt",
        nargs="+",
        type=integer(-20, 0),
        default=[0, -2, -4, -6, -8],
        metavar="K",
        help="the step sizes are 2^K (default: 0 -2 -4 -6 -8)",
    )
    add("--replicates", type=integer(2, 10**7), default=500, metavar="R", help="filters a cell (default: 500)")
    add("--ess-threshold", type=fraction, metavar="T", help="resample when ESS < T·N (default: at every step)")
    add_distributed(parser)


def run(options: argparse.Namespace) -> None:
    axes = options.schemes, options.particles, options.log2_dt, [options.ess_threshold]
    cells = list(dict.fromkeys(itertools.starmap(OUCell, itertools.product(*axes))))
    with output_folder(options.out):
        results = run_cells(cells, options.replicates, options.seed)
        if not is_writer():
            return
        table = error_table(results)
        table_path, figure_path = options.out / "errors.csv", options.out / f"errors.{options.format}"
        write_csv(table_path, table)
        with saved_figure(figure_path, FIGURE_SIZE) as figure:
            draw_errors(figure, table)
    print(f"{format_errors(table)}\n\nWrote {table_path} and {figure_path}.")


def run_cells(cells: list[OUCell], replicates: int, seed: int) -> dict[OUCell, Estimates]:
    results, work = {}, lambda cell: cell.num_particles * cell.num_steps
    is_long = replicates * max(map(work, cells)) > LONG_CELL
    with progress_bar(replicates * sum(map(work, cells)), "ou", unit=" particle steps", unit_scale=True) as bar:
        for cell in cells:
            bar.set_description(f"{cell.scheme}, N = {cell.num_particles}, dt = 2^{cell.log2_dt}")
            progress = lambda done, cell=cell: bar.update(done * work(cell))
            run = functools.partial(replicate, OUFilter.of(cell), key_for(seed, cell.name), replicates)
            results[cell] = jax.device_get(run(progress=progress if is_long else None))
            if not is_long:
                progress(replicates)
    return results
