"""Compares the tables of `jaxpf paper` with the authors' results.

    python benchmarks/agreement.py results/paper ou_published.csv cox_published.csv

The first file has the columns scheme, num_particles, log2_dt, ess_threshold (empty for every step), rmse_z, rmse_filter
and rmse_smooth; the second scheme, num_particles, acceptance_rate and mean_ire. The authors' results are at
github.com/mvihola/weakly-informative-resampling-codes. A study that the folder has no table of is skipped.
The exit status is 1 if a criterion is missed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

CELL = ["scheme", "num_particles", "log2_dt", "ess_threshold"]
# Larger errors are dominated by rare huge estimates, and do not repeat even in the authors' own runs.
LARGEST_ERROR = 0.7
RELATIVE_TOLERANCE = 0.1
STANDARD_ERRORS = 3
REQUIRED_SHARE = 0.95
ACCEPTANCE_TOLERANCE = 0.025
# Shorter chains are still adapting, and accept more often than the authors' do.
SHORTEST_JUDGED = 50_000


def compare_ou(ours: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """One row for each error that both have, if the published one is small enough to compare."""
    ours, published = (table.round({"ess_threshold": 5}) for table in (ours, published))
    both = ours.drop_duplicates(CELL).merge(published, on=CELL, suffixes=("", "_published"))
    rows = pd.concat(
        both[[*CELL, "replicates"]].assign(
            quantity=name, ours=both[name], se=both[f"{name}_se"], published=both[f"{name}_published"]
        )
        for name in ("rmse_z", "rmse_filter", "rmse_smooth")
    ).query(f"published < {LARGEST_ERROR}")
    miss = (rows.ours - rows.published).abs()
    close = miss <= RELATIVE_TOLERANCE * rows.published
    return rows.assign(
        ratio=rows.ours / rows.published, close=close, agrees=close | (miss <= STANDARD_ERRORS * rows.se)
    )


def report_ou(rows: pd.DataFrame) -> bool:
    cells = rows.groupby(CELL, dropna=False).agrees.all()
    print(f"OU: {rows.agrees.sum()} of {len(rows)} errors ({rows.agrees.mean():.1%}) agree within 10% or three SEs;")
    print(f"{rows.close.mean():.1%} within 10% alone. In {cells.sum()} of {len(cells)} cells, all errors agree.")
    # The mean square is unbiased, so pooling it shows a small difference that no single cell can.
    pooled = {"mean_ratio": ("ratio", lambda ratio: np.sqrt(np.mean(ratio**2)))}
    summary = {"errors": ("agrees", "size"), "agree": ("agrees", "mean"), "within_10%": ("close", "mean"), **pooled}
    for column in ("replicates", "scheme"):
        print(f"\n{rows.groupby(column).agg(**summary).round(3).to_string()}")
    if not rows.agrees.all():
        print(f"\nMisses:\n{rows[~rows.agrees].drop(columns=['close', 'agrees']).round(4).to_string(index=False)}")
    return rows.agrees.mean() >= REQUIRED_SHARE


def report_cox(ours: pd.DataFrame, published: pd.DataFrame) -> bool:
    """The IREs are only shown: the authors' own scatter too much for a criterion."""
    rows = ours.merge(published, on=["scheme", "num_particles"], suffixes=("", "_published"))
    rows["difference"] = rows.acceptance_rate - rows.acceptance_rate_published
    # A lower bound is the authors' estimator at the authors' length, so it compares with their value.
    rows["ire"] = rows.mean_ire.fillna(rows.mean_ire_lower_bound)
    rows["ire_se"] = rows.mean_ire_se.fillna(rows.mean_ire_lower_bound_se)
    rows["ire_ratio"] = rows.ire / rows.mean_ire_published
    judged = rows[rows.iterations >= SHORTEST_JUDGED]
    agrees = judged.difference.abs() <= ACCEPTANCE_TOLERANCE
    print(
        f"\nCox: {agrees.sum()} of {len(judged)} acceptance rates are within {ACCEPTANCE_TOLERANCE}. "
        f"{len(rows) - len(judged)} chains of under {SHORTEST_JUDGED:,} iterations are not judged.\n"
    )
    print(
        "| scheme | N | acceptance rate | the authors' | mean IRE | the authors' | ratio |", "|---" * 7 + "|", sep="\n"
    )
    for row in judged.itertuples():
        ire = f"{'> ' if row.verdict == 'lower bound' else ''}{row.ire:,.0f} ± {row.ire_se:,.0f}"
        ire, ratio = ("left out", "") if np.isnan(row.ire) else (ire, f"{row.ire_ratio:.2f}")
        rates = f"{row.acceptance_rate:.3f} ± {row.acceptance_rate_se:.3f} | {row.acceptance_rate_published:.3f}"
        print(f"| `{row.scheme}` | {row.num_particles} | {rates} | {ire} | {row.mean_ire_published:,.0f} | {ratio} |")
    if len(ratios := judged.ire_ratio.dropna()):
        print(
            f"\nThe {len(ratios)} ratios run from {ratios.min():.2f} to {ratios.max():.2f}, "
            f"and their geometric mean is {np.exp(np.log(ratios).mean()):.2f}."
        )
    by_size = rows.groupby(["num_particles", "iterations"]).agg(
        mean_difference=("difference", "mean"),
        largest_difference=("difference", lambda difference: difference.abs().max()),
    )
    print(f"\nAcceptance rates, ours less theirs:\n{by_size.round(3).to_string()}")
    return len(judged) > 0 and agrees.all()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("results", "ou_published", "cox_published"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    ou_tables, cox_table = sorted(options.results.glob("figure[1-6]_*.csv")), options.results / "figure8_efficiency.csv"
    if not ou_tables and not cox_table.exists():
        parser.error(f"{options.results} lacks tables. Run jaxpf paper with figure 8, or any of figures 1 to 6.")
    agrees = []
    if ou_tables:
        agrees.append(report_ou(compare_ou(pd.concat(map(pd.read_csv, ou_tables)), pd.read_csv(options.ou_published))))
    if cox_table.exists():
        if "verdict" not in (chains := pd.read_csv(cox_table)):
            parser.error(f"{cox_table} is from an earlier jaxpf. Write it again with jaxpf paper --resume.")
        agrees.append(report_cox(chains, pd.read_csv(options.cox_published)))
    return 0 if all(agrees) else 1


if __name__ == "__main__":
    sys.exit(main())
