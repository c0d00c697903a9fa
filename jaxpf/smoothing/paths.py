"""Whole paths from the smoothing law: a filter forwards, then draws backwards."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.engine import Settings
from jaxpf.filter import particle_filter
from jaxpf.model import FeynmanKac, check_model, collapsed, require, require_own_parents
from jaxpf.protocols import Numbers, Path
from jaxpf.resampling.protocol import Resampler, Scheme
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_paths, check_run, on_host
from jaxpf.runtime.trees import frozen_pytree, one_row
from jaxpf.smoothing.backward import Kernel, backward_slots, exact_parents, mcmc_parents, own_parents, states_at
from jaxpf.smoothing.noiseless import needs_own_parents

METHODS: dict[str, Kernel] = {"mcmc": mcmc_parents, "exact": exact_parents, "genealogy": own_parents}


@frozen_pytree
class SmoothResult:
    """What `smooth` returns.

    Attributes:
        paths: Equally weighted paths, with axes (path, time) in front. They carry no derivative.
        log_z: The filter's estimate.
        failed_at: The step at which the filter or a backward draw failed, else −1. Real states are then NaN.
    """

    paths: Path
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
        method: "mcmc" takes a Metropolis step from each ancestor, at O(N + M) a step. "exact" weighs every
            possible parent, at O(N·M). Both need `log_transition`. "genealogy" follows the ancestors and needs
            nothing, but its paths merge as they go back. A Rao–Blackwellised model takes only "genealogy", and
            its paths are of `JointState`, with the linear part drawn given the sampled part and all the data.
        resampler: As in `particle_filter`.
        ess_threshold: As in `particle_filter`.
    """
    check_model(model)
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    if method != "genealogy":
        require_own_parents(model, f'Smoothing by method="{method}"', 'Pass method="genealogy".')
        require(model, f'Smoothing by method="{method}", unlike "genealogy",', "log_transition")
        method = "genealogy" if needs_own_parents(model, one_row(model.inputs), 'method="genealogy"') else method
    settings = Settings.checked(model, resampler, ess_threshold)
    settings.resampler.require_parents("Smoothing")
    key, num_paths = check_key(key), check_count(num_paths, "num_paths")
    size = check_count(num_particles, "num_particles")
    return _smooth(
        key, model, settings.resampler, settings.ess_threshold, size=size, num_paths=num_paths, method=method
    )


@compiled_afresh
def _smooth(
    key: Array, model: FeynmanKac, resampler: Resampler, threshold: Numbers, *, size: int, num_paths: int, method: str
) -> SmoothResult:
    run = particle_filter(key, model, size, resampler=resampler, ess_threshold=threshold, keep_history=True)
    history = lax.stop_gradient(run.history)
    assert history is not None
    always_resamples = threshold is None and model.may_resample is None
    among_resampled = method == "mcmc" and always_resamples and isinstance(resampler, Scheme) and resampler.rounds
    if among_resampled:
        history = history._replace(log_weights=run.log_weights[None])  # The others are then never stored.
    slots = backward_slots(jax.random.fold_in(key, 1), model, history, num_paths, METHODS[method], among_resampled).T
    # A failed draw marks every earlier slot, so their number is the step that it was drawn from.
    lost = (slots.min(axis=1) < 0).sum(dtype=jnp.int32)
    paths = states_at(history.particles, jnp.where(lost > 0, -1, slots).T)
    if (found := collapsed(lax.stop_gradient(model))) is not None:
        keys = jax.random.split(jax.random.fold_in(key, 2), num_paths)
        paths = jax.vmap(lambda key, path: found.potential.complete(key, path, found.data))(keys, paths.sampled)
        paths = paths._replace(linear=jnp.where(lost > 0, jnp.nan, paths.linear))
    return SmoothResult(paths, run.log_z, jnp.where((run.failed_at < 0) & (lost > 0), lost, run.failed_at))
