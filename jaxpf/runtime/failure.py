"""Failure is a value in compiled code. This turns it into an error on the host."""

from typing import Any

import numpy as np

from jaxpf.runtime.staging import is_traced


def on_host(*values: Any) -> list[np.ndarray]:
    """`values` as NumPy arrays, for a `check()`."""
    if is_traced(values):
        raise TypeError("check() needs concrete values. Return the result from your jit or vmap, and check it outside.")
    return [np.asarray(value) for value in values]


def check_run(log_z: Any, failed_at: Any) -> None:
    """Raises if the run, or any of a batch of runs, failed."""
    log_z, failed_at = on_host(log_z, failed_at)
    failed = np.argwhere(np.atleast_1d(failed_at) >= 0)
    if not len(failed):
        return
    first = tuple(failed[0].tolist())
    where = f"step {np.atleast_1d(failed_at)[first]}"
    if failed_at.ndim:
        where += f" of run {', '.join(map(str, first))} ({len(failed)} of {failed_at.size} runs failed)"
    if np.isnan(np.atleast_1d(log_z)[first]):
        raise ValueError(
            f"A log weight is NaN or +inf at {where}. Look for a NaN in that row of inputs, a parameter out of its "
            "range, a state that has overflowed, or a resampler of your own that gave an index out of range."
        )
    raise ValueError(
        f"Every weight is zero at {where}: no particle can explain that row of inputs. "
        "Check it for an outlier, or use more particles or a wider transition."
    )
