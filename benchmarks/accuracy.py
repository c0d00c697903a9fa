"""The error in log Z that a time budget buys, for each package and method at several N."""

import argparse
import json
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gains import KEY, log_z
from matplotlib.figure import Figure
from ordinary import VOLATILITY, returns, volatility
from scipy.stats import norm
from timing import race, table
from workloads import batch, peer

import jaxpf

DT = 2**-6
SIZES = (64, 256, 1024, 4096)
RUNS = 200
STYLES = {
    "particles": ("#009E73", "^", "-"),
    "particles, SQMC": ("#009E73", "v", "--"),
    "BlackJAX": ("#D55E00", "s", "-"),
    "jaxpf": ("#0072B2", "o", "-"),
    "jaxpf, quasi": ("#0072B2", "D", "--"),
    "jaxpf, twisted": ("#000000", "o", "-"),
    "jaxpf, twisted and quasi": ("#000000", "D", "--"),
}


class Point(NamedTuple):
    milliseconds: float
    error: float
    standard_error: float

    @classmethod
    def of(cls, seconds: float, errors: Any) -> "Point":
        squares = np.asarray(errors, float) ** 2
        error = squares.mean() ** 0.5
        return cls(1e3 * seconds, error, squares.std() / (2 * error * squares.size**0.5))


def accuracy(options: argparse.Namespace) -> None:
    y = np.asarray(returns(options.data), float)
    works = {
        "OU box, Δ = 2⁻⁶": (jaxpf.models.ou_box(DT), jaxpf.exact.ou_box(DT).log_z, {"dt": DT}),
        "Stochastic volatility": (volatility(y), exact_volatility(y, **VOLATILITY), {"y": y.tolist(), **VOLATILITY}),
    }
    panels = {title: curves(*work, options.particles_python) for title, work in works.items()}
    for title, series in panels.items():
        rows = [[name, *(f"{x.error:.2g} in {x.milliseconds:.3g}" for x in points)] for name, points in series.items()]
        table(f"{title}: RMSE of log Ẑ, in ms", ["method", *(f"N = {n:,}" for n in SIZES)], rows)
    options.out.mkdir(parents=True, exist_ok=True)
    draw(panels).savefig(options.out / "accuracy.png", dpi=110)
    print(f"\nWrote {options.out / 'accuracy.png'}")


def curves(model: jaxpf.FeynmanKac, truth: float, described: Any, python: Path | None) -> dict[str, list[Point]]:
    twisted, series = jaxpf.twist(KEY, model), {name: [] for name in STYLES}
    for n in SIZES:
        size = max(2, 1024 // n)
        rivals = {("BlackJAX", how): batch(peer(n), model, size, how) for how in ("map", "vmap")}
        for name, one, argument in [
            ("jaxpf", log_z(n), model),
            ("jaxpf, quasi", log_z(n, quasi=True), model),
            ("jaxpf, twisted", log_z(n), twisted),
            ("jaxpf, twisted and quasi", log_z(n, quasi=True), twisted),
        ]:
            rivals[name, "replicate"] = batch(one, argument, size, "replicate")
        times = race(rivals, 0.3)
        for name in dict.fromkeys(name for name, _ in rivals):
            best = min((rival for rival in rivals if rival[0] == name), key=times.get)
            series[name].append(Point.of(times[best] / size, rivals[best].repeated(RUNS) - truth))
        for name, quasi in {"particles": False, "particles, SQMC": True}.items() if python else ():
            run = particles_run(python, described | {"n": n, "runs": RUNS // 5, "quasi": quasi})
            series[name].append(Point.of(run["seconds"], np.array(run["log_z"]) - truth))
    return {name: points for name, points in series.items() if points}


def exact_volatility(y: np.ndarray, mu: float, rho: float, sigma: float) -> float:
    """log Z by quadrature."""
    spread = sigma / np.sqrt(1 - rho**2)
    x, step = np.linspace(mu - 9 * spread, mu + 9 * spread, 600, retstep=True)
    mass, move, total = step * norm.pdf(x, mu, spread), step * norm.pdf(x, mu + rho * (x[:, None] - mu), sigma), 0.0
    for value in y:
        mass = mass * norm.pdf(value, 0, np.exp(x / 2))
        total, mass = total + np.log(mass.sum()), mass / mass.sum() @ move
    return total


def particles_run(python: Path, job: dict[str, Any]) -> dict[str, Any]:
    script = Path(__file__).with_name("particles_peer.py")
    return json.loads(subprocess.check_output([python, script], input=json.dumps(job), text=True))


def draw(panels: dict[str, dict[str, list[Point]]]) -> Figure:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    for axes, (title, series) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for name, points in series.items():
            colour, marker, line = STYLES[name]
            axes.errorbar(*np.transpose(points), color=colour, marker=marker, markersize=4, linestyle=line, label=name)
        axes.set(xscale="log", yscale="log", xlabel="time for one run (ms)", ylabel="RMSE of log Ẑ", title=title)
        axes.grid(alpha=0.25)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
