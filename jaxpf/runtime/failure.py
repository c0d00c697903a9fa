"""Failure is a value in compiled code. This turns it into an error on the host."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.runtime.conversion import LARGEST_EXACT, USE_FLOAT64
from jaxpf.runtime.trees import is_traced

# An effective sample size of under one particle in a hundred is a collapse, unless it is still this many.
MANY_PARTICLES, FEW_PARTICLES = 100, 20


def on_host(*values: Any) -> list[np.ndarray]:
    """`values` as NumPy arrays, for a `check()`."""
    if is_traced(values):
        raise TypeError("check() needs concrete values. Return the result from your jit or vmap, and check it outside.")
    return [np.asarray(value) for value in values]


_WHY_NAN = (
    "Look for a transition that leaves its domain, such as the square root of a negative state. No weight shows it "
    "where observations are missing, or in a part of the state that they do not depend on."
)


def any_nan(tree: Any, where: Any = True) -> bool:
    """Whether a real leaf holds a NaN. `where` says which count, by the leading axes."""
    real = [x for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.inexact)]
    *leaves, where = on_host(*real, where)
    return any((np.isnan(x) & where.reshape(where.shape + (1,) * (x.ndim - where.ndim))).any() for x in leaves)


def check_states(particles: Any, log_weights: Any, means: Any = None) -> None:
    """For a run whose weights are sound. A NaN may be a state's placeholder, so it raises only if it spoilt a mean."""
    in_states, in_means = any_nan(particles, on_host(log_weights)[0] > -np.inf), any_nan(means)
    if in_states and in_means:
        raise ValueError(f"The means are NaN, because states that have weight are. {_WHY_NAN}")
    if in_states:
        warnings.warn(f"Some states that have weight are NaN. {_WHY_NAN}", RuntimeWarning, stacklevel=3)
    elif in_means:
        message = "Some means are NaN: keep_means is NaN for a state that has weight, or that state was NaN."
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def has_collapsed(ess: Any, size: int) -> Any:
    return (size >= MANY_PARTICLES) & (ess < min(FEW_PARTICLES, 1 + size / MANY_PARTICLES))


def check_blocks(log_z: Any, collapses: Any, failed_at: Any) -> None:
    """For a block filter, with the blocks on the last axis: names one that failed, or that collapsed at most steps."""
    log_z, collapses, failed_at = on_host(log_z, collapses, failed_at)
    if len(failed := np.argwhere(~np.isfinite(log_z))):
        first = tuple(failed[0])
        blocks = ", ".join(map(str, np.flatnonzero(~np.isfinite(log_z[first[:-1]]))[:10]))
        try:
            check_run(log_z[first], failed_at[first[:-1]])
        except ValueError as error:
            raise ValueError(f"{error} The blocks that failed, then or later: {blocks}.") from None
    if (worst := np.flatnonzero((collapses > 0).reshape(-1, collapses.shape[-1]).mean(axis=0) >= 0.5)).size:
        warnings.warn(
            f"The weights of block {worst[0]}{f' and {worst.size - 1} more' * (worst.size > 1)} collapsed onto a few "
            "particles at most steps, so log Z may be far too low. Use smaller blocks, or more particles.",
            RuntimeWarning,
            stacklevel=3,
        )


def check_collapse(log_weights: Any) -> None:
    """Warns if a few of many particles have all the last step's weight, in at least half the runs of a batch."""
    (log_weights,) = on_host(log_weights)
    size, ess = log_weights.shape[-1], 1 / np.exp(2 * log_weights.astype(float)).sum(axis=-1)
    if has_collapsed(ess, size).mean() >= 0.5:
        warnings.warn(
            f"The filter collapsed: at its last step the effective sample size is {np.median(ess):.2g} of {size:,}. "
            "If keep_ess=True shows the same at other steps, log Z may be far too low. Use more particles, a proposal "
            "or jaxpf.twist, and filter any independent parts of the state one by one. For coupled units, see "
            "jaxpf.models.blocked.",
            RuntimeWarning,
            stacklevel=3,
        )


def check_counts(particles: Any, log_weights: Any) -> None:
    """Warns of a float32 state so large that it cannot hold what the counts beside it add or take away."""
    *leaves, log_weights = on_host(*(x for x in jax.tree.leaves(particles) if x.dtype == np.float32), log_weights)
    living = [x[log_weights > -np.inf] for x in leaves if x.size]
    if not living or not len(living[0]):
        return
    table = np.abs(np.concatenate([x.reshape(len(x), -1) for x in living], axis=1))
    tops, spreads = table.max(axis=0), np.ptp(np.nan_to_num(table), axis=0)
    is_count = (table == table.round()).all(axis=0) & (spreads > 0) & (tops > 1) & (tops < LARGEST_EXACT / 2)
    # One that varies widely changes by far more than its rounding.
    if is_count.any() and (large := tops[(tops > LARGEST_EXACT) & (tops < np.inf) & (spreads < tops / 100)]).size:
        warnings.warn(
            f"The state holds counts, and a part of it is {large.max():.3g}. Above {LARGEST_EXACT:,} float32 loses "
            f"small changes, so {USE_FLOAT64}.",
            RuntimeWarning,
            stacklevel=3,
        )


def check_paths(paths: Any) -> None:
    """For equally weighted states, from a run that did not fail."""
    if any_nan(paths):
        warnings.warn(f"Some of the states drawn are NaN. {_WHY_NAN}", RuntimeWarning, stacklevel=3)


def check_forecast(particles: Any, log_weights: Any) -> None:
    if any_nan(log_weights):
        raise ValueError("The filter had failed before the forecast began. Its own check() names the step.")
    if any_nan(particles, np.expand_dims(on_host(log_weights)[0] > -np.inf, -2)):
        warnings.warn(f"Some states that have weight are NaN. {_WHY_NAN}", RuntimeWarning, stacklevel=3)


def check_run(log_z: Any, failed_at: Any, is_panel: bool = False, particles: Any = None) -> None:
    """Raises if the run, or any of a batch of runs, failed. A panel's series are the last axis."""
    log_z, failed_at = on_host(log_z, failed_at)
    failed = np.argwhere(np.atleast_1d(failed_at) >= 0)
    if not len(failed):
        return
    first = tuple(failed[0].tolist())
    where = f"step {np.atleast_1d(failed_at)[first]}"
    if failed_at.ndim:
        run = first[:-1] if is_panel else first
        where += f" of series {first[-1]}" * is_panel + f" of run {', '.join(map(str, run))}" * bool(run)
        where += f" ({len(failed)} of {failed_at.size} {'series' if is_panel else 'runs'} failed)"
    if np.isnan(np.atleast_1d(log_z)[first]):
        raise ValueError(
            f"A log weight is NaN or +inf at {where}. Look for a NaN in that row of inputs, a parameter out of its "
            "range, a state that has overflowed, or a resampler of your own that gave an index out of range. A "
            "count must be whole, and log_observation must give one term for each entry of a row that is partly NaN."
            + " A series' gaps must fit max_sub_steps, and its times and covariates must cover its data." * is_panel
            + " Some states are NaN, as they are after a negative rate of reaction, or a Gillespie step's max_events."
            * any_nan(particles)
        )
    raise ValueError(
        f"Every weight is zero at {where}: no particle can explain that row of inputs. "
        "Check it for an outlier, or use more particles or a wider transition."
    )
