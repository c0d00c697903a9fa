"""The tables of figures 8 and 9, which say of each chain whether it is long enough to be believed."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxpf.studies.paper import efficiency
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.presets import PAPER_ITERATIONS
from jaxpf.studies.paper.study import Arrays, Study

if TYPE_CHECKING:
    import pandas as pd

# The paper's lags end at this number over N, so that every panel spans the same computing time.
PARTICLE_LAGS = 5120
NUM_LAGS = 20

SUPPORTED, LOWER_BOUND, TOO_SHORT = "supported", "lower bound", "too short"
RUN_LONGER = "For long chains, run jaxpf paper --preset full --figures 8 9 with another --out."
MIX_BETTER = "Such a chain needs more particles, or another scheme."


def efficiency_table(study: Study, results: dict[CoxCell, Arrays]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for cell, draws, time, verdict in _judged(study, results):
        ire, error = cell.num_particles * np.array(efficiency.asymptotic_variance(draws))
        notes = {
            LOWER_BOUND: f"A lower bound is the paper's estimate for a chain that is too sticky for it. {MIX_BETTER}",
            TOO_SHORT: f"The IRE of a chain that is too short is left out. {_remedy(study, cell)}",
        }
        row: dict[str, float | str] = {
            "iterations": study.size(cell),
            "acceptance_rate": float(results[cell]["acceptance_rate"]),
            "acceptance_rate_se": efficiency.standard_error(np.diff(draws, axis=0).any(axis=1).astype(float)),
        }
        for name, kind in (("mean_ire", SUPPORTED), ("mean_ire_lower_bound", LOWER_BOUND)):
            row[name], row[f"{name}_se"] = (ire, error) if verdict == kind else (math.nan, math.nan)
        row |= {"effective_draws": len(draws) / time, "verdict": verdict, "note": notes.get(verdict, "")}
        rows.append(cell._asdict() | row)
    return pd.DataFrame(rows)


def autocorrelation_table(study: Study, results: dict[CoxCell, Arrays]) -> "pd.DataFrame":
    import pandas as pd

    rows = []
    for cell, draws, _, verdict in _judged(study, results):
        note = f"A chain that is too short seldom shows its whole memory. {_remedy(study, cell)}"
        last = min(PARTICLE_LAGS // cell.num_particles, len(draws) // 4)
        for lag in range(0, last + 1, max(1, last // NUM_LAGS)):
            value = efficiency.autocorrelation(draws[:, 1], lag)
            rows.append((*cell, lag, *value, verdict, note if verdict == TOO_SHORT else ""))
    columns = [*CoxCell._fields, "lag", "autocorrelation", "autocorrelation_se", "verdict", "note"]
    return pd.DataFrame(rows, columns=columns)


def _judged(study: Study, results: dict[CoxCell, Arrays]) -> Iterator[tuple[CoxCell, efficiency.Floats, float, str]]:
    """Each cell with its standardised draws, their autocorrelation time, and the verdict on its length."""
    for cell, draws in zip(results, efficiency.standardise([x["samples"] for x in results.values()]), strict=True):
        time = efficiency.autocorrelation_time(draws)
        # Every estimate is a lower bound, but it grows with the chain. Only at one length do such bounds compare.
        has_bound = study.size(cell) >= PAPER_ITERATIONS and math.isfinite(efficiency.asymptotic_variance(draws)[0])
        otherwise = LOWER_BOUND if has_bound else TOO_SHORT
        yield cell, draws, time, SUPPORTED if efficiency.is_long_enough(draws, time) else otherwise


def _remedy(study: Study, cell: CoxCell) -> str:
    return RUN_LONGER if study.size(cell) < PAPER_ITERATIONS else MIX_BETTER
