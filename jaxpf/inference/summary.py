"""A table of posterior draws, by name."""

import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxpf.inference.parameters import short_names_of
from jaxpf.runtime.staging import is_traced

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
MIXING = ("ess_bulk", "ess_tail", "r_hat")


def summarise(samples: Any, num_leading: int, log_weights: Any = None) -> "pd.DataFrame":
    """A row for each number in the parameters. In front are the axes (chain, draw), or one with `log_weights`."""
    import pandas as pd

    if is_traced((samples, log_weights)):
        raise TypeError(
            "summary() needs concrete values. Return the result from your jit or vmap, and call it outside."
        )
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(samples)]
    draws = np.concatenate([leaf.reshape(*leaf.shape[:num_leading], -1) for leaf in leaves], axis=-1)
    if log_weights is None:
        table = chain_columns(draws)
    else:
        weights = np.exp(np.asarray(log_weights, np.float64) - np.max(log_weights))
        table = _weighted_columns(draws[weights != 0], weights[weights != 0])
    names = [name.removeprefix("params.") for name in short_names_of(samples, num_leading)]
    return pd.DataFrame(table, index=pd.Index(names, name="parameter"))


def as_text(table: "pd.DataFrame") -> str:
    """With every column, which pandas would drop to fit a narrow terminal."""
    formats = dict(zip(MIXING, ("{:.0f}".format, "{:.0f}".format, "{:.3f}".format), strict=True))
    return table.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="-", index_names=False, max_rows=30)


def chain_columns(draws: Floats) -> dict[str, Floats]:
    """The table's columns, from draws with axes (chain, draw, parameter)."""
    pooled = draws.reshape(-1, draws.shape[-1])
    table = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0)}
    table |= zip(QUANTILES, np.quantile(pooled, list(QUANTILES.values()), axis=0), strict=True)
    mixing = np.array([_mixing(chains) for chains in np.moveaxis(draws, -1, 0)])
    return table | dict(zip(MIXING, mixing.T, strict=True))


def _weighted_columns(draws: Floats, weights: Floats) -> dict[str, Floats]:
    if not np.isfinite(weights).all():
        raise ValueError("The run failed, so its samples have no weights. Its check() says why.")
    mean = np.average(draws, axis=0, weights=weights)
    table = {"mean": mean, "sd": np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))}
    quantiles = np.quantile(draws, list(QUANTILES.values()), axis=0, weights=weights, method="inverted_cdf")
    return table | dict(zip(QUANTILES, quantiles, strict=True))


def _mixing(draws: Floats) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat. They are NaN for chains that are too short, or that never moved."""
    from arviz_stats.base import array_stats

    half = draws.shape[1] // 2
    if half < 4 or not np.ptp(draws):
        return np.nan, np.nan, np.nan
    # R-hat wants two chains, so the halves of a lone one stand in.
    compared = draws if len(draws) > 1 else draws[0, -2 * half :].reshape(2, half)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        return float(bulk), float(tail), float(array_stats.rhat(compared))
