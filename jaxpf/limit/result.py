"""What a run of the continuous-time particle system returns."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpf.protocols import Particles
from jaxpf.runtime.failure import check_paths, on_host

# The counters are 32-bit, and a run of this length takes hours.
MAX_CANDIDATES = 1e9


class LimitResult(NamedTuple):
    """The particles at the horizon, equally weighted, and the log of an unbiased estimate of Z.

    `num_events` counts the jumps, and `num_candidates` the times at which one was considered. If the potential leaves
    [0, bound], the run stops there: `log_z` is NaN, `failed_at` is the time and `failed_potential` the value.
    Otherwise `failed_at` is −1. A traced setting out of its range fails at time 0, with `num_candidates` −1.
    """

    log_z: Array
    particles: Particles
    num_events: Array
    num_candidates: Array
    failed_at: Array
    failed_potential: Array

    def check(self) -> None:
        """Raises `ValueError` if the run, or any run of a batch, failed. Call it outside `jit`."""
        times, values, counts = on_host(self.failed_at, self.failed_potential, self.num_candidates)
        failed = np.flatnonzero(times >= 0)
        if not failed.size:
            return check_paths(self.particles)
        time, value, candidates = (field.flat[failed[0]] for field in (times, values, counts))
        if candidates < 0:
            cause = (
                "The run could not start. It needs bound ≥ 0, horizon > 0 and oversampling ≥ 1, "
                f"small enough to give under {MAX_CANDIDATES:.0e} candidate times."
            )
        elif np.isnan(value):
            cause = f"The potential was NaN at time {time:g}. Check the potential, and the states it is given."
        elif value < 0:
            cause = f"The potential was {value:g} at time {time:g}. Add a constant to it, so that it is never negative."
        else:
            cause = f"The potential was {value:g} at time {time:g}, above its stated bound. Raise the bound."
        if times.ndim:
            cause = f"{failed.size} of {times.size} runs failed; the first is run {failed[0]}. {cause}"
        raise ValueError(cause)
