"""Comparisons of resampling schemes as text, with a row for each scheme."""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING

from jaxpf.io.tables import format_table
from jaxpf.plots.schemes import MEANS
from jaxpf.studies.ou import QUANTITIES
from jaxpf.studies.paper.efficiency import LOWER_BOUND, TOO_SHORT

if TYPE_CHECKING:
    from pandas import DataFrame


MAX_COLUMNS = 7
CAPTIONS = {"z": "the normalising constant", "filter": "the filtering mean", "smooth": "the smoothing mean"}
SYMBOLS = {"num_particles": "N", "log2_dt": "log2 dt", "ess_threshold": "threshold", "lag": "lag"}


def format_errors(table: "DataFrame", quantities: Iterable[str] = QUANTITIES, across: str = "log2_dt") -> str:
    return "\n\n".join(_comparison(table, f"rmse_{q}", f"RMSE of {CAPTIONS[q]}", across) for q in quantities)


def format_efficiency(table: "DataFrame") -> str:
    """Figure 8. A lower bound has a sign before it, and so has the acceptance rate of a short chain."""
    rates = _comparison(_marking_short(table), "acceptance_rate", "Acceptance rate", "num_particles")
    if (table.verdict == TOO_SHORT).any():
        rates += "\n~ is from a chain that is too short, which tends to accept more often than a long one."
    marked = table.assign(
        mean_ire=table.mean_ire.fillna(table.mean_ire_lower_bound),
        mean_ire_se=table.mean_ire_se.fillna(table.mean_ire_lower_bound_se),
        sign=table.verdict.map({LOWER_BOUND: "> "}),
    )
    caption = "Mean inverse relative efficiency"
    if marked.mean_ire.isna().all():
        ires = f"{caption}: no chain is long enough to give one."
    else:
        ires = _comparison(marked, "mean_ire", caption, "num_particles")
    return "\n".join([rates, "", ires, *filter(None, table.note.unique())])


def format_autocorrelations(table: "DataFrame") -> str:
    """Figure 9."""
    notes = [f"~ {note}" for note in table.note.unique() if note]
    return "\n".join([_comparison(_marking_short(table), "autocorrelation", "Autocorrelation", "lag"), *notes])


def _marking_short(table: "DataFrame") -> "DataFrame":
    return table.assign(sign=table.verdict.map({TOO_SHORT: "~"}))


def _comparison(table: "DataFrame", value: str, caption: str, across: str) -> str:
    """Column `value` and its standard error, spread by the column `across`: a block for each other setting.

    A column `sign` holds any text that goes before a value.
    """
    others = [name for name in SYMBOLS if name in table and name != across and table[name].notna().any()]
    blocks = []
    for settings, rows in table.groupby(others, sort=False) if others else [((), table)]:
        given = "".join(f", {SYMBOLS[name]} = {_label(x)}" for name, x in zip(others, settings, strict=True))
        blocks.append(f"{caption} (standard error){given}\n{_spread(rows, value, across)}")
    return "\n\n".join(blocks)


def _spread(rows: "DataFrame", value: str, across: str) -> str:
    rows = rows.assign(sign=rows.sign.fillna("") if "sign" in rows else "")
    columns = [
        (_label(x), list(map(_with_error, part.sign, part[value], part[f"{value}_se"])))
        for x, part in rows.groupby(across, sort=False, dropna=False)
    ]
    first = {f"scheme \\ {SYMBOLS[across]}": list(rows.scheme.unique())}
    starts = range(0, len(columns), MAX_COLUMNS)
    return "\n".join(format_table(first | dict(columns[start : start + MAX_COLUMNS])) for start in starts)


def _label(setting: float) -> str:
    if math.isnan(setting):
        return "every step"
    return str(Fraction(setting)) if Fraction(setting).denominator in range(8, 1025) else f"{setting:.12g}"


def _with_error(sign: str, value: float, error: float) -> str:
    if math.isnan(value):
        return "-"
    digits = 3 if value < 10 else 1 if value < 100 else 0
    return f"{sign}{value:.{digits}f} ({error:.{digits}f})"


def format_figure(number: int, table: "DataFrame") -> str:
    """What the paper's figure of this number shows. The long tables of figures 7 and 9 are thinned."""
    match number:
        case 1 | 3 | 5:
            return format_errors(table, ["z"] if number == 1 else MEANS)
        case 2 | 4:
            return format_errors(table, ["z"] if number == 2 else MEANS, "num_particles")
        case 6:
            return format_errors(table, across="ess_threshold")
        case 7:
            return format_table(table.iloc[:: max(1, len(table) // 10)])
        case 8:
            return format_efficiency(table)
        case _:
            return format_autocorrelations(table[table.groupby(["scheme", "num_particles"]).cumcount() % 5 == 1])
