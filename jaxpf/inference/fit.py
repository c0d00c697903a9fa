"""Maximum likelihood and MAP estimation with an optax optimiser."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.inference.ascent.ascent import Ascent, AscentState
from jaxpf.inference.ascent.diagnostics import Cause, Watch, ignored, swamping, why_skipped
from jaxpf.inference.ascent.likelihood import Target
from jaxpf.inference.constraints import Constraints, Space, require_free
from jaxpf.inference.information import Information, check_step, estimate_information
from jaxpf.inference.priors import as_prior
from jaxpf.model import Model
from jaxpf.replicates import Progress
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import call_compiled
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.internal import closure_converted
from jaxpf.runtime.staging import is_traced
from jaxpf.twisting.diagnostics import warn_of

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
    _free: Any = dataclasses.field(default=None, repr=False)

    @property
    def num_skipped(self) -> Array:
        """How many steps were skipped."""
        return self.skipped.sum(axis=-1)

    def check(self) -> None:
        """Raises if the fit never moved or ended stuck. Warns of other skipped steps, and of noisy or zero gradients.

        It says why steps were skipped, and if the last twist was dropped. It checks `information` too.
        """
        (skipped,) = on_host(self.skipped)
        moved = self.params if self._free is None else self._free
        causes = why_skipped(self._causes, self._watch, moved)
        if skipped.all(axis=-1).any():
            raise ValueError(f"Every step was skipped. {causes}")
        if skipped[..., -STUCK:].all(axis=-1).any():
            raise ValueError(f"The fit is stuck: each of its last {STUCK} steps was skipped. {causes}")
        if self._twist_outcome is not None:
            warn_of(self._twist_outcome, stacklevel=2)
        if skipped.any():
            warnings.warn(f"{skipped.sum()} of {skipped.size} steps were skipped. {causes}", RuntimeWarning, 2)
        if self._watch is not None and (problem := swamping(self._watch, moved) or ignored(self._watch, moved)):
            warnings.warn(problem, RuntimeWarning, 2)
        if self.information is not None:
            self.information.check()


def fit(
    key: Array,
    build_model: Callable[[Any], Model],
    initial: Any,
    *,
    optimizer: Any,
    num_steps: int,
    num_particles: int,
    num_replicates: int = 1,
    log_prior: Callable[[Any], ArrayLike] | Mapping[str, Any] | None = None,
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
    constraints: Constraints | None = None,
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
        num_replicates: Filters a step, spread over JAX's devices. The step follows the log of their mean Z,
            taken in each series of a panel.
        log_prior: Parameters -> log density, or a dict of NumPyro distributions as in `pmmh`, for a MAP estimate.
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
        constraints: For any of the parameters' names: "positive", "unit_interval", "simplex", `(lower, upper)` or
            "fixed". The functions and the result have the natural scale. The optimiser moves on the log or logit
            scale.
    """
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"optimizer is {optimizer!r}; it must be an optax optimiser, such as optax.adam(0.05).")
    log_prior, constraints = as_prior(log_prior, initial, constraints)
    space, initial = Space.of(initial, constraints)
    require_free(initial)
    options = num_particles, resampler, ess_threshold, gradient, discount, quasi
    target = Target.checked(space.on_free(build_model), space.on_free(log_prior), *options).by_series(initial)
    num_steps = check_count(num_steps, "num_steps")
    ascent = Ascent(
        target, optimizer, check_count(num_replicates, "num_replicates"), num_steps, keep_trace, bool(twist)
    )
    ascent_key, information_key = jax.random.split(check_key(key))

    if count := check_count(information_replicates, "information_replicates", 0):
        count, step = check_count(count, "information_replicates", 2), check_step(information_step, space, initial)

    def information(state: AscentState) -> Information | None:
        undiscounted = dataclasses.replace(target, discount=None, twist=state.twist)
        arguments = information_key, undiscounted, space, state.params
        return estimate_information(*arguments, step, count=count) if count else None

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
    params, trace = space.natural(state.params), space.natural(record.params, 1)
    public = params, record.log_z, trace, record.cause != Cause.NONE, information(state)
    return FitResult(*public, record.cause, state.watch, state.twist and state.twist.outcome, state.params)
