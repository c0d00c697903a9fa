"""What the result of every method of inference can do: be checked, print as a table, be drawn, and go on.

A table has a row for each number in the parameters, by name and on its natural scale.
"""

import abc
import contextlib
import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxpf.inference.parameters import short_names_of
from jaxpf.inference.witness import MISFIT
from jaxpf.protocols import Params, PyTree
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.trees import is_traced

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.float64]
Table: TypeAlias = "pd.DataFrame"

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}
MIXING = ("ess_bulk", "ess_tail", "r_hat")


def summarise(samples: Params, num_leading: int, log_weights: ArrayLike | None = None) -> Table:
    """For draws with the axes (chain, draw) in front, or with one axis and `log_weights`."""
    draws = flattened(samples, num_leading)
    if log_weights is None:
        return by_parameter(samples, num_leading, chain_columns(draws))
    weights = np.exp((logs := np.asarray(log_weights, np.float64)) - logs.max())
    return by_parameter(samples, num_leading, _weighted_columns(draws[weights != 0], weights[weights != 0]))


def by_parameter(params: Params, num_leading: int, columns: Mapping[str, Floats]) -> Table:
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


def as_text(table: Table) -> str:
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
        raise ValueError("The run failed or stopped short, so its samples have no weights. Its check() says why.")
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


class Course(NamedTuple):
    """How a run went, for `plot_result`. Its arrays have axes (line, step) in front: a line is a chain or a search."""

    unit: str
    params: Params
    log_z: tuple[str, ArrayLike] | None = None
    """A label, and the values."""
    best: int | None = None
    """The line to pick out."""
    sds: Params = None


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(abc.ABC):
    """A subclass has a `state`, which `resume` goes on from, and gives `summary` and `_check`."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> PyTree: ...

    _left: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def remaining(self) -> int:
        """How many of the iterations, steps or rows that were asked for are still to do: 0 unless interrupted."""
        return self._left or 0

    def check(self) -> None:
        """Raises or warns, with the cause and the fix, if this result or any in this batch should not be trusted."""
        if (witness := getattr(self.state, "witness", None)) and on_host(witness.is_misfit)[0].any():
            raise ValueError(MISFIT)
        if self._left is not None:
            message = f"This run is unfinished, with {self._left:,} to do. Pass it as resume, or repeat its checkpoint."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return
        self._check()

    @abc.abstractmethod
    def summary(self) -> Table:
        """A table with a row for each parameter, by name and on its natural scale."""

    def __repr__(self) -> str:
        name, unfinished = type(self).__name__, " (unfinished)" * (self._left is not None)
        # Printing must not fail, and JAX lets a batch, tracers or anything else stand in for the arrays.
        with contextlib.suppress(Exception):
            return f"{name}{unfinished}: {self._heading()}".rstrip(": ") + f"\n{as_text(self.summary())}"
        first = next(field.name for field in dataclasses.fields(self) if not field.kw_only)
        return f"{name}({first}={jax.tree.map(lambda x: getattr(x, 'shape', x), getattr(self, first))}, ...)"

    @abc.abstractmethod
    def _check(self) -> None:
        """The method's own diagnostics, of a finished run."""

    def _heading(self) -> str:
        return ""

    def _batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` has put in front."""
        return self.state.iteration.shape[:-1]

    def _course(self) -> Course:
        raise TypeError(f"A {type(self).__name__} has no course to draw.")

    def _draws(self) -> tuple[Params, dict[str, ArrayLike]]:
        """Equally weighted draws of the parameters, and statistics of each, with axes (chain, draw) in front."""
        raise TypeError(f"A {type(self).__name__} holds no draws from a posterior. Its summary() is a DataFrame.")

    def _require_one(self, call: str, concrete: bool = True) -> None:
        if concrete and is_traced(self):
            raise TypeError(
                f"{call}() needs concrete values. Return the result from your jit or vmap, and call it then."
            )
        if batch := self._batch_shape():
            raise ValueError(
                f"This is a batch of results, of shape {batch}. {call}() takes one at a time, such as "
                "jax.tree.map(lambda x: x[0], result)."
            )


def object_to(problem: str | None) -> None:
    """Warns of `problem`, if there is one, at the line that called `check()`."""
    if problem:
        warnings.warn(problem, RuntimeWarning, stacklevel=4)
