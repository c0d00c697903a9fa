"""The error in Z that a time budget buys on the OU box model, for each package at several N."""

import json
import subprocess
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from timing import race, table
from workloads import batch, ours, peer

import jaxpf

DT = 2**-8
SIZES = (64, 256, 1024)
RUNS = 400
STYLES = {"jaxpf": ("#0072B2", "o"), "BlackJAX": ("#D55E00", "s"), "particles": ("#009E73", "^")}


def study(particles_python: Path | None, out: Path, scale: int) -> None:
    model, truth = jaxpf.models.ou_box(DT), jaxpf.exact.ou_box(DT).log_z
    points: dict[str, list[tuple[int, float, float, float]]] = {}

    def note(name: str, n: int, seconds: float, log_z: np.ndarray) -> None:
        squares = np.expm1(np.asarray(log_z, float) - truth) ** 2
        error = squares.mean() ** 0.5
        points.setdefault(name, []).append((n, 1e3 * seconds, error, squares.std() / (2 * error * squares.size**0.5)))

    for n in SIZES:
        filters = {"jaxpf": ours(n), "BlackJAX": peer(n)}
        ways = [("jaxpf", "replicate"), ("BlackJAX", "map"), ("BlackJAX", "vmap")]
        times = race({(name, how): batch(filters[name], model, 8 * scale, how) for name, how in ways}, 0.5)
        for name, one in filters.items():
            seconds = min(time for (rival, _), time in times.items() if rival == name) / (8 * scale)
            note(name, n, seconds, batch(one, model, RUNS, "replicate")())
        if particles_python is not None:
            run = particles_run(particles_python, DT, n, RUNS // 2)
            note("particles", n, run["seconds"], run["log_z"])

    rows = [
        [name, str(n), f"{ms:.2f}", f"{1e6 * ms / (n * model.num_steps):.1f}", f"{error:.3f} ± {se:.3f}"]
        for name, series in points.items()
        for n, ms, error, se in series
    ]
    table("Accuracy against time on OU, Δ = 2^-8", ["package", "N", "ms a run", "ns", "RMSE of Ẑ/Z"], rows)
    out.mkdir(parents=True, exist_ok=True)
    draw(points).savefig(out / "accuracy.png", dpi=110)
    print(f"\nWrote {out / 'accuracy.png'}")


def particles_run(python: Path, dt: float, n: int, runs: int) -> dict:
    script = Path(__file__).with_name("particles_peer.py")
    return json.loads(subprocess.check_output([python, script, str(dt), str(n), str(runs)]))


def draw(points: dict[str, list[tuple[int, float, float, float]]]) -> Figure:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name, series in points.items():
        (colour, marker), (_, ms, error, se) = STYLES[name], zip(*series, strict=True)
        axes.errorbar(ms, error, se, color=colour, marker=marker, label=name)
        for n, x, y, _ in series:
            axes.annotate(f"N = {n}", (x, y), xytext=(5, 4), textcoords="offset points", fontsize=8, color=colour)
    axes.set(xscale="log", xlabel="time for one run (ms)", ylabel="RMSE of Ẑ / Z", title="OU box model, Δ = 2⁻⁸")
    axes.set_ylim(bottom=0)
    axes.margins(x=0.12)
    axes.legend(frameon=False, loc="lower left")
    return figure
