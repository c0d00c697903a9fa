"""Tables of draws or estimates, with a row for each number in the parameters."""

import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpf.inference.parameters import short_names_of
from jaxpf.protocols import Params

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
MIXING = ("ess_bulk", "ess_tail", "r_hat")


def summarise(samples: Params, num_leading: int, log_weights: ArrayLike | None = None) -> "pd.DataFrame":
    """For draws with the axes (chain, draw) in front, or with one axis and `log_weights`."""
    draws = flattened(samples, num_leading)
    if log_weights is None:
        return by_parameter(samples, num_leading, chain_columns(draws))
    weights = np.exp((logs := np.asarray(log_weights, np.float64)) - logs.max())
    return by_parameter(samples, num_leading, _weighted_columns(draws[weights != 0], weights[weights != 0]))


def by_parameter(params: Params, num_leading: int, columns: Mapping[str, Floats]) -> "pd.DataFrame":
    import pandas as pd

    names = [name.removeprefix("params.") for name in short_names_of(params, num_leading)]
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def flattened(params: Params, num_leading: int = 0) -> Floats:
    """With the numbers of one point on the last axis."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(params)]
    return np.concatenate([x.reshape(*x.shape[:num_leading], math.prod(x.shape[num_leading:])) for x in leaves], -1)


def r_hat(draws: Floats) -> Floats:
    """The rank-normalised split R-hat of draws with axes (chain, draw) in front. A lone chain's halves stand in."""
    from arviz_stats.base import array_stats  # Slow to import.

    half = draws.shape[1] // 2
    compared = draws if len(draws) > 1 else draws[0, -2 * half :].reshape(2, half, *draws.shape[2:])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return array_stats.rhat(compared, chain_axis=0, draw_axis=1)


def as_text(table: "pd.DataFrame") -> str:
    """With every column, which pandas would drop to fit a narrow terminal."""
    formats = dict(zip(MIXING, ("{:.0f}".format, "{:.0f}".format, "{:.3f}".format), strict=True))
    return table.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="-", index_names=False, max_rows=30)


def chain_columns(draws: Floats) -> dict[str, Floats]:
    """The table's columns, from draws with axes (chain, draw, parameter)."""
    # Chains that were interrupted in their burn-in have no draws.
    pooled = draws.reshape(-1, draws.shape[-1]) if draws.size else np.full((1, draws.shape[-1]), np.nan)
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

    if draws.shape[1] < 8 or not np.ptp(draws):
        return np.nan, np.nan, np.nan
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
        return float(bulk), float(tail), float(r_hat(draws))
