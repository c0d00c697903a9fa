"""How well the rule for figure 8 tells which chains support an efficiency.

    python benchmarks/chain_length.py [results/full]

It tries made-up sticky chains, whose asymptotic variance is known. Given a folder of `jaxpf paper --preset full`, it
also tries pieces of its supported chains, against the whole chain's value. Ratios are medians, with their range.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import lognorm

from jaxpf.studies.paper.efficiency import asymptotic_variance, autocorrelation_time, is_long_enough

# The draws that `quick` and `standard` keep, and a third of those of `full`.
LENGTHS = (1350, 5400, 45_000, 150_000)
MAX_PIECES = 20
STAYS = np.arange(1, 200_000)


def judged(draws: np.ndarray, truth: float) -> dict[str, float]:
    passes = is_long_enough(draws, autocorrelation_time(draws))
    return {"draws": len(draws), "passes": passes, "ratio": asymptotic_variance(draws)[0] / truth}


def made_up(spread: float) -> list[dict[str, float]]:
    """Independent normals, each held for a log-normal stay D. The asymptotic variance is E(D²)/E(D)."""
    generator, rows = np.random.default_rng(0), []
    for mean in (2, 4, 8, 16, 32):
        chances = np.diff(lognorm.cdf(np.r_[0, STAYS], spread, scale=mean * np.exp(-(spread**2) / 2)))
        chances /= chances.sum()
        for length in np.repeat(LENGTHS, 5):
            stays = generator.choice(STAYS, 4 * length // mean + 300, p=chances)
            draws = generator.normal(size=(len(stays), 3)).repeat(stays, axis=0)[-length:]
            rows.append(judged(draws, chances @ STAYS**2.0 / (chances @ STAYS)))
    return rows


def pieces(folder: Path) -> list[dict[str, float]]:
    rows = []
    for path in sorted(folder.glob("cells/cox_*.npz")):
        draws = np.load(path)["samples"].astype(float)
        draws /= draws.std(axis=0)
        whole, time = asymptotic_variance(draws)[0], autocorrelation_time(draws)
        print(f"{path.stem}: τ = {time:.0f}, of which batch means see {whole / time:.2f}")
        if is_long_enough(draws, time):
            for length in LENGTHS:
                starts = range(0, len(draws) - length + 1, length)[:MAX_PIECES]
                rows += [judged(draws[start : start + length], whole) for start in starts]
    return rows


def summarise(title: str, rows: list[dict[str, float]], by: list[str]) -> None:
    table = pd.DataFrame(rows, columns=["draws", "passes", "ratio"]).groupby(by).ratio
    print(f"\n{title}\n{table.agg(['size', 'median', 'min', 'max']).round(2).to_string()}\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("results", type=Path, nargs="?")
    results = parser.parse_args().results
    for spread in (0.5, 1, 1.5):
        summarise(f"Made-up chains whose log stays have the sd {spread}", made_up(spread), ["passes"])
    if results:
        summarise("Pieces of the long chains", pieces(results), ["draws", "passes"])
