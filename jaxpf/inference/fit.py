"""Maximum likelihood and MAP estimation with an optax optimiser."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.inference.information import Information, check_step, estimate_information
from jaxpf.inference.optimisation.ascent import Ascent, AscentState
from jaxpf.inference.optimisation.diagnostics import Cause, Watch, ignored, swamping, why_skipped
from jaxpf.inference.optimisation.likelihood import Target
from jaxpf.inference.parameters import as_real_parameters
from jaxpf.model import FeynmanKac
from jaxpf.replicates import Progress
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import call_compiled
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.programs import closure_converted
from jaxpf.runtime.staging import is_traced
from jaxpf.twisting.verdict import warn_of

NUM_CHUNKS = 100
# A fit whose last steps, this many, were all skipped is stuck.
STUCK = 10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitResult:
    """What `fit` returns.

    Attributes:
        params: The parameters after the last step, a pytree like `initial`.
        log_z: For each step, the estimated log-likelihood where it began, without the prior.
        trace: The parameters where each step began, with the step as the first axis, if kept.
        skipped: For each step, whether it was skipped for not being finite.
        information: The observed information and standard errors at `params`, if asked for.
    """

    params: Any
    log_z: Array
    trace: Any
    skipped: Array
    information: Information | None
    _causes: Array | None = dataclasses.field(default=None, repr=False)
    _watch: Watch | None = dataclasses.field(default=None, repr=False)
    _twist_outcome: Array | None = dataclasses.field(default=None, repr=False)

    @property
    def num_skipped(self) -> Array:
        """How many steps were skipped."""
        return self.skipped.sum(axis=-1)

    def check(self) -> None:
        """Raises if the fit never moved or ended stuck. Warns of other skipped steps, and of noisy or zero gradients.

        It says why steps were skipped, and if the last twist was dropped. It checks `information` too.
        """
        (skipped,) = on_host(self.skipped)
        causes = why_skipped(self._causes, self._watch, self.params)
        if skipped.all(axis=-1).any():
            raise ValueError(f"Every step was skipped. {causes}")
        if skipped[..., -STUCK:].all(axis=-1).any():
            raise ValueError(f"The fit is stuck: each of its last {STUCK} steps was skipped. {causes}")
        if self._twist_outcome is not None:
            warn_of(self._twist_outcome, stacklevel=2)
        if skipped.any():
            warnings.warn(f"{skipped.sum()} of {skipped.size} steps were skipped. {causes}", RuntimeWarning, 2)
        if self._watch is not None and (
            problem := swamping(self._watch, self.params) or ignored(self._watch, self.params)
        ):
            warnings.warn(problem, RuntimeWarning, 2)
        if self.information is not None:
            self.information.check()


def fit(
    key: Array,
    build_model: Callable[[Any], FeynmanKac],
    initial: Any,
    *,
    optimizer: Any,
    num_steps: int,
    num_particles: int,
    num_replicates: int = 1,
    log_prior: Callable[[Any], ArrayLike] | None = None,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    information_replicates: int = 0,
    information_step: Any = None,
    keep_trace: bool = True,
    progress: Progress | None = None,
    twist: bool = False,
    quasi: bool = False,
) -> FitResult:
    """Maximises log Z, plus `log_prior` if given, by stochastic gradients. Each step has fresh random draws.

    A step that is not finite is skipped: neither the parameters nor the optimiser's state change.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model. The parameters are traced.
        initial: Where to start: any pytree of real numbers, such as a dict or an Equinox module.
        optimizer: An optax optimiser, such as `optax.adam(0.05)`. It is given the negative of the objective.
        num_steps: The number of steps of the optimiser.
        num_particles: As in `particle_filter`.
        num_replicates: Filters a step, spread over JAX's devices. The step follows the log of their mean Z.
        log_prior: Parameters -> log density, for a MAP estimate.
        resampler: As in `particle_filter`.
        ess_threshold: As in `particle_filter`.
        gradient: As in `particle_filter`.
        discount: As in `particle_filter`. The information is never discounted.
        information_replicates: If not 0, ends with `observed_information` from this many filters.
        information_step: Its `step`.
        keep_trace: Keep the parameters of every step.
        progress: Called between compiled chunks with the number of steps just finished. Not under `jit`.
        twist: Twist each step's model, as `jaxpf.twist` does but at the cost of a few small filters.
        quasi: As in `particle_filter`.
    """
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"optimizer is {optimizer!r}; it must be an optax optimiser, such as optax.adam(0.05).")
    target = Target.checked(build_model, log_prior, num_particles, resampler, ess_threshold, gradient, discount, quasi)
    num_steps = check_count(num_steps, "num_steps")
    ascent = Ascent(
        target, optimizer, check_count(num_replicates, "num_replicates"), num_steps, keep_trace, bool(twist)
    )
    ascent_key, information_key = jax.random.split(check_key(key))
    initial = as_real_parameters(initial)

    if count := check_count(information_replicates, "information_replicates", 0):
        count, step = check_count(count, "information_replicates", 2), check_step(information_step, initial)

    def information(state: AscentState) -> Information | None:
        undiscounted = dataclasses.replace(target, discount=None, twist=state.twist)
        return estimate_information(information_key, undiscounted, state.params, step, count=count) if count else None

    state = ascent.start(ascent_key, initial)
    # A model that refuses second derivatives should say so before the fit, not after it.
    jax.eval_shape(lambda: information(state))
    if progress is None or is_traced(state):
        state = ascent.run(ascent_key, state, 0, num_steps)
    else:
        # Traced once, however little can be known of what the user's functions refer to.
        size, run = -(-num_steps // NUM_CHUNKS), closure_converted(Partial(Ascent.run, ascent), ascent_key, state, 0, 0)
        for first in range(0, num_steps, size):
            end = min(first + size, num_steps)
            state = jax.block_until_ready(call_compiled(run, ascent_key, state, first, end))
            progress(end - first)
    record = state.record
    public = state.params, record.log_z, record.params, record.cause != Cause.NONE, information(state)
    return FitResult(*public, record.cause, state.watch, state.twist and state.twist.outcome)
