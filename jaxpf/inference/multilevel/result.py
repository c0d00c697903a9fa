"""What `multilevel` returns: its table, which step is enough, and its objections."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jaxpf.inference.evaluation import MAX_SD
from jaxpf.inference.multilevel.estimates import GREATEST_RATIO
from jaxpf.inference.results import Result, Table, object_to
from jaxpf.protocols import PyTree
from jaxpf.runtime.arguments import check_positive
from jaxpf.runtime.failure import any_nan, on_host
from jaxpf.runtime.trees import frozen_pytree

# A bias in log Z of this size changes a likelihood ratio by a tenth at most.
TOLERANCE = 0.1
# A difference below this may be rounding.
NEGLIGIBLE = 1e-3


@frozen_pytree
class MultilevelResult(Result):
    """What `multilevel` returns. It prints as its `summary()`, under the longest step that is enough.

    Its `check()` raises if a level has no estimate. It warns if the filters are too noisy, or the differences do not
    shrink.

    Attributes:
        log_z: The estimate for a time step of zero.
        standard_error: Its error: that of Monte Carlo, and that of the extrapolation.
        differences: For each level from 1 on, its log Z less that of the level before.
        difference_errors: Their standard errors.
        steps: For each level from 0 on, its longest time step.
        biases: For each level, its log Z less `log_z`.
        bias_errors: Their standard errors.
        replicates: Every filter's log Z, with axes (pair of levels, replicate, coarse or fine).
        means: The filtering means of `keep_means` for a time step of zero, at each of the model's own steps.
        mean_errors: Their standard errors.
        mean_differences: Their differences between levels, with the axes (pair of levels, step) in front.
        mean_difference_errors: The standard errors of those.
    """

    log_z: Array
    standard_error: Array
    differences: Array
    difference_errors: Array
    steps: Array
    biases: Array
    bias_errors: Array
    replicates: Array
    means: PyTree = None
    mean_errors: PyTree = None
    mean_differences: PyTree = None
    mean_difference_errors: PyTree = None
    state: None = dataclasses.field(default=None, kw_only=True)

    def summary(self) -> Table:
        """A row for each level: its `step`, its `difference` from the level before, and its `bias`, with errors."""
        import pandas as pd

        self._require_one("summary")
        later = lambda x: np.r_[np.nan, x]
        columns = {"step": self.steps, "difference": later(self.differences)}
        columns |= {"difference_error": later(self.difference_errors), "bias": self.biases}
        columns |= {"bias_error": self.bias_errors}
        return pd.DataFrame({name: np.asarray(x, float) for name, x in columns.items()}).rename_axis("level")

    def enough_step(self, tolerance: float = TOLERANCE) -> float | None:
        """The longest step from which on the bias of log Z is within `tolerance`, by two standard errors, or None."""
        check_positive(tolerance=tolerance)
        table = self.summary()
        is_enough = (table.bias.abs() + 2 * table.bias_error <= tolerance)[::-1].cummin()[::-1]
        return float(table.step[is_enough].iloc[0]) if is_enough.any() else None

    def _heading(self) -> str:
        limit = f"log Z is {self.log_z:.3f} ± {self.standard_error:.3f} for a step of zero."
        if self._failure() or self._doubt():
            return f"{limit} Do not trust that; check() says why."
        if (step := self.enough_step()) is not None:
            return f"{limit} A step of {step:.3g} is enough for a bias under {TOLERANCE}."
        remedy = "replicates or particles" if abs(self.biases[-1]) < 2 * self.bias_errors[-1] else "levels"
        return f"{limit} No step here has a bias that is surely under {TOLERANCE}. Use more {remedy}."

    def _check(self) -> None:
        on_host(self.log_z)
        for index in np.ndindex(self._batch_shape()):
            one = jax.tree.map(lambda x, index=index: np.asarray(x)[index], self)
            if failure := one._failure():
                raise ValueError(failure)
            object_to(one._doubt())
        if any_nan(self.means):
            object_to("Some means are NaN: keep_means is NaN for a state that has weight, or that state was NaN.")

    def _failure(self) -> str | None:
        log_z = np.asarray(self.replicates)
        is_nan, is_dead = np.isnan(log_z).any(axis=1), np.isfinite(log_z).sum(axis=1) < 2
        if not (failed := np.argwhere(is_nan | is_dead)).size:
            return None
        level, what = failed[0].sum(), "log Z is NaN" if is_nan[tuple(failed[0])] else "nearly every filter died"
        return (
            f"At level {level}, with a step of {self.steps[level]:.3g}, {what}. That step may be too long for the "
            "model to be stable. With that dt, particle_filter(key, model, n).check() names where it fails."
        )

    def _doubt(self) -> str | None:
        with np.errstate(invalid="ignore"):
            sd = np.nan_to_num(np.std(np.asarray(self.replicates)[-1], axis=0, ddof=1), nan=np.inf).max()
        if sd > MAX_SD:
            noise = "Some filters died" if np.isinf(sd) else f"The filters' log Z has a standard deviation of {sd:.2g}"
            return f"{noise}, so these estimates and their errors are unreliable. Use more particles, or a bridge."
        if len(self.differences) < 2:
            return None
        (before, last), errors = np.asarray(self.differences)[-2:], np.asarray(self.difference_errors)[-2:]
        if abs(last) <= GREATEST_RATIO * abs(before) + 3 * np.hypot(GREATEST_RATIO * errors[0], errors[1]) + NEGLIGIBLE:
            return None
        return (
            f"The differences do not shrink: the last two are {before:.3g} and {last:.3g}, where the second should be "
            "about half the first. Use more levels. If that does not help, the model has no limit: see that its drift "
            "and rates are multiplied by dt, and its noise by √dt."
        )

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.log_z)
