"""Whole paths from the smoothing law: a filter forwards, then draws backwards."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.filter import particle_filter
from jaxpf.history import History
from jaxpf.model import FeynmanKac, check_model, require
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_paths, check_run, on_host
from jaxpf.smoothing.backward import Kernel, backward_slots, exact_parents, mcmc_parents, own_parents, states_at

METHODS: dict[str, Kernel] = {"mcmc": mcmc_parents, "exact": exact_parents, "genealogy": own_parents}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SmoothResult:
    """What `smooth` returns.

    Attributes:
        paths: Equally weighted paths, with axes (path, time) in front. They carry no derivative.
        log_z: The filter's estimate.
        failed_at: The step at which the filter or a backward draw failed, else −1. Real states are then NaN.
    """

    paths: Any
    log_z: Array
    failed_at: Array

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed."""
        log_z, failed_at = on_host(self.log_z, self.failed_at)
        check_run(log_z, np.where(np.isfinite(log_z), -1, failed_at))
        if (failed_at >= 0).any():
            raise ValueError(
                f"Backward sampling failed at step {failed_at[failed_at >= 0][0]}: log_transition is NaN or +inf, or "
                'rules out a move that transition made. If the moves have no density, use method="genealogy".'
            )
        check_paths(self.paths)


def smooth(
    key: Array,
    model: FeynmanKac,
    num_particles: int,
    *,
    num_paths: int,
    method: str = "mcmc",
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
) -> SmoothResult:
    """Draws paths of the state given all the inputs. It holds every step's particles, so memory is O(N·T).

    Args:
        key: A PRNG key. The forward pass is `particle_filter` with this key.
        model: The model.
        num_particles: N, the number of particles.
        num_paths: M, the number of paths. They share one run of the filter, so they are not independent.
        method: "mcmc" takes a Metropolis step from each ancestor, at O(N + M log N) a step. "exact" weighs every
            possible parent, at O(N·M). Both need `log_transition`. "genealogy" follows the ancestors and needs
            nothing, but its paths merge as they go back.
        resampler: As in `particle_filter`.
        ess_threshold: As in `particle_filter`.
    """
    check_model(model)
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    if method != "genealogy":
        require(model, f'Smoothing by method="{method}", unlike "genealogy",', "log_transition")
    as_resampler(resampler).require_parents("Smoothing")
    key, num_paths = check_key(key), check_count(num_paths, "num_paths")
    run = particle_filter(
        key, model, num_particles, resampler=resampler, ess_threshold=ess_threshold, keep_history=True
    )
    assert run.history is not None
    paths, failed_at = _draw_paths(key, model, run.history, run.failed_at, num_paths=num_paths, kernel=METHODS[method])
    return SmoothResult(paths, run.log_z, failed_at)


@compiled_afresh
def _draw_paths(
    key: Array, model: FeynmanKac, history: History, failed_at: Array, *, num_paths: int, kernel: Kernel
) -> tuple[Any, Array]:
    slots = backward_slots(jax.random.fold_in(key, 1), model, history, num_paths, kernel)
    # A failed draw marks every earlier slot, so their number is the step that it was drawn from.
    lost = (slots < 0).any(axis=0).sum(dtype=jnp.int32)
    paths = states_at(lax.stop_gradient(history.particles), jnp.where(lost > 0, -1, slots))
    return paths, jnp.where((failed_at < 0) & (lost > 0), lost, failed_at)
