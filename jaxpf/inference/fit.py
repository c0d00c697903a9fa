"""Maximum likelihood and MAP estimation with an optax optimiser."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.inference.ascent.ascent import Ascent, AscentState, Record
from jaxpf.inference.ascent.diagnostics import Cause, Watch, ignored, still_rising, swamping, why_skipped
from jaxpf.inference.ascent.modules import WithHeld, rejoined, trained_target, with_held
from jaxpf.inference.driver import check_length, drive, state_of
from jaxpf.inference.eager import call_once, quick_jit
from jaxpf.inference.information import Information, check_step, estimate_information
from jaxpf.inference.parameters import Constraints, Space
from jaxpf.inference.results import Course, Result, Table, by_parameter, flattened, object_to
from jaxpf.inference.starts import Starts, free_starts
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Prior, Target, as_builder
from jaxpf.model import row
from jaxpf.protocols import Params, PyTree
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import array_module, frozen_pytree, joined, repeated, static
from jaxpf.twisting.diagnostics import warn_of

# A fit whose last steps, this many, were all skipped is stuck.
STUCK = 10


@frozen_pytree
class FitResult(Result):
    """What `fit` returns. It prints as its `summary()`.

    Its `check()` raises if the fit never moved or ended stuck. It warns of other skipped steps and says why they were,
    of noisy or zero gradients, and of a twist that was dropped. It checks `information` too.

    Attributes:
        params: The parameters after the last step, a pytree like `initial`.
        log_z: For each step, the estimated log-likelihood where it began, without the prior. That of a batch is
            scaled up to the whole panel.
        trace: The parameters where each step began, with the step as the first axis, if kept. Those that are not
            trained, such as keys, are None.
        skipped: For each step, whether it was skipped for not being finite.
        information: The observed information and standard errors at `params`, if asked for.
        fits: With several starts, all their fits as one batch. The other fields are those of the best.
        held_out: For each step, log Z of the model `held_out` where it ended, or NaN if that was not estimated.
        state: What `resume` goes on from.
    """

    params: Params
    log_z: Array
    trace: Params
    skipped: Array
    information: Information | None
    _causes: Array | None = None
    _watch: Watch | None = None
    _twist_outcome: Array | None = None
    _free: Params = None
    fits: "FitResult | None" = dataclasses.field(default=None, kw_only=True)
    state: AscentState | None = dataclasses.field(default=None, kw_only=True)
    held_out: Array | None = dataclasses.field(default=None, kw_only=True)
    _trained: Params = dataclasses.field(default=None, kw_only=True)
    _batch_size: PyTree = dataclasses.field(default=None, kw_only=True)

    @property
    def num_skipped(self) -> Array:
        """How many steps were skipped."""
        return self.skipped.sum(axis=-1)

    def summary(self) -> Table:
        """A table of each parameter's `estimate` and, with `information`, its `standard_error`."""
        self._require_one("summary")
        params = self.params if self._trained is None else self._trained
        columns = {"estimate": params, "standard_error": self.information and self.information.standard_errors}
        return by_parameter(params, 0, {name: flattened(x) for name, x in columns.items() if x is not None})

    def _check(self) -> None:
        (skipped,) = on_host(self.skipped)
        moved = self.params if self._free is None else self._free
        causes = why_skipped(self._causes, self._watch, moved)
        if skipped.all(axis=-1).any():
            raise ValueError(f"Every step was skipped. {causes}")
        if skipped[..., -STUCK:].all(axis=-1).any():
            raise ValueError(f"The fit is stuck: each of its last {STUCK} steps was skipped. {causes}")
        if self._twist_outcome is not None:
            warn_of(self._twist_outcome, stacklevel=3)
        if skipped.any():
            object_to(f"{skipped.sum()} of {skipped.size} steps were skipped. {causes}")
        if (watch := self._watch) is not None:
            object_to(
                swamping(watch, moved, self._batch_size is not None)
                or ignored(watch, moved)
                or still_rising(self.log_z, watch)
            )
        if self.information is not None:
            self.information.check()

    def _heading(self) -> str:
        held_out = np.asarray([] if self.held_out is None else self.held_out)
        last = [f"last log Z {x:.2f}" for x in np.asarray(self.log_z)[-1:]]
        last += [f"held out {x:.2f}" for x in held_out[~np.isnan(held_out)][-1:]]
        return ", ".join([f"{self.log_z.size:,} steps", *last])

    def _batch_shape(self) -> tuple[int, ...]:
        return self.log_z.shape[:-1]

    def _course(self) -> Course:
        every = self._all()
        best = next(k for k, x in enumerate(every.log_z) if np.array_equal(x, self.log_z, equal_nan=True))
        return Course("step", every.trace, ("log Z", every.log_z), best)

    def _all(self) -> "FitResult":
        return self.fits or repeated(dataclasses.replace(self, params=None, state=None, information=None), 1)


@frozen_pytree
class Fit(Ascent[FitResult]):
    information_key: Array
    information_step: Array | None = dataclasses.field(compare=False)
    information_replicates: int = static(compare=False)

    def start(self, earlier: FitResult | AscentState | None) -> AscentState:
        if isinstance(earlier, FitResult) and earlier.state is None:
            raise ValueError("This result has no state to resume. Pass its params as initial instead.")
        if isinstance(earlier, FitResult) and (earlier.trace is not None) != self.keep_trace:
            raise ValueError(f"resume does not fit this call: it was run with keep_trace={not self.keep_trace}.")
        if isinstance(earlier, FitResult) and (earlier.held_out is None) != (self.held_out is None):
            raise ValueError(
                f"resume does not fit this call: it was run with{'out' * (earlier.held_out is None)} held_out."
            )
        if self.information_replicates:
            # A model that refuses second derivatives should say so before the fit, not after it.
            first = row(self.fresh, 0)
            jax.eval_shape(lambda: self._information(first))
        return super().start(earlier)

    def report(self, state: AscentState, records: Record, earlier: FitResult | None) -> FitResult:
        if earlier is not None:
            old = jax.device_get(earlier._all())
            records = joined([Record(old.trace, old.log_z, old._causes, old.held_out), records], 1)
        params = jax.device_get(_natural(self.target.space, state.params))
        public = params, records.log_z, records.params, records.cause != Cause.NONE
        fits = FitResult(*public, None, records.cause, state.watch, state.twist and state.twist.outcome, state.params)
        batch_size = self.batch_size and np.full(self.num_jobs, self.batch_size, np.int32)
        fits = dataclasses.replace(fits, held_out=records.held_out, _batch_size=batch_size)
        best = row(fits, self._best(state, records.log_z))
        if isinstance(build_model := self.target.build_model, WithHeld):
            whole = lambda fit, held: dataclasses.replace(fit, params=rejoined(fit.params, held), _trained=fit.params)
            each = jax.tree.map(lambda x: jax.lax.broadcast(x, [self.num_jobs]), build_model.held)
            best, fits = whole(best, build_model.held), whole(fits, each)
        return dataclasses.replace(best, fits=fits if self.num_jobs > 1 else None, state=state)

    def finish(self, result: FitResult) -> FitResult:
        if not self.information_replicates or (state := result.state) is None:
            return result
        best = row(state, self._best(state, result._all().log_z))
        return dataclasses.replace(result, information=jax.block_until_ready(self._information(best)))

    def _best(self, state: AscentState, log_z: Array) -> ArrayLike:
        if self.num_jobs == 1 or not log_z.size:
            return 0
        log_prior = call_once(Partial(_log_priors, self.target), state.params)
        late, xp = log_z[:, -max(1, log_z.shape[1] // 10) :], array_module((log_z, log_prior))
        # A step that was skipped counts for nothing, unless they all were.
        is_taken = xp.isfinite(late)
        means = xp.where(is_taken, late, 0).sum(axis=1) / is_taken.sum(axis=1).clip(1) + jax.device_get(log_prior)
        return xp.where(is_taken.any(axis=1), xp.nan_to_num(means, nan=-np.inf), -np.inf).argmax()

    def _information(self, state: AscentState) -> Information:
        target = dataclasses.replace(self.target, discount=None, twist=state.twist)
        arguments = self.information_key, target, state.params, self.information_step
        return estimate_information(*arguments, count=self.information_replicates)


@quick_jit
def _natural(space: Space, free: Params) -> Params:
    return space.natural(free, 1)


def _log_priors(target: Target, free: Params) -> Array:
    return jax.vmap(target.log_prior)(free)


def fit(
    key: Array,
    build_model: BuildModel,
    initial: Params,
    *,
    optimizer: Any,
    num_steps: int,
    num_particles: int,
    num_replicates: int = 1,
    log_prior: Prior | None = None,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    discount: ArrayLike = 1.0,
    information_replicates: int = 0,
    information_step: Params = None,
    keep_trace: bool = True,
    progress: Progress = None,
    twist: bool = False,
    quasi: bool = False,
    constraints: Constraints | None = None,
    starts: Starts = None,
    num_starts: int = 1,
    resume: FitResult | AscentState | None = None,
    checkpoint: PathLike | None = None,
    batch_size: int | None = None,
    held_out: BuildModel | None = None,
    held_out_every: int = 100,
) -> FitResult:
    """Maximises log Z, plus `log_prior` if given, by stochastic gradients. Each step has fresh random draws.

    A step that is not finite is skipped: neither the parameters nor the optimiser's state change.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model. The parameters are traced.
        initial: Where to start: any pytree of real numbers, such as a dict or a module of Equinox or Flax NNX.
            A module's state that is no parameter is not trained, and nor are keys: each step gets fresh ones.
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
        progress: As in `pmmh`.
        twist: Twist each step's model, as `jaxpf.twist` does but at the cost of a few small filters.
        quasi: As in `particle_filter`.
        constraints: For any of the parameters' names: "positive", "unit_interval", "simplex", `(lower, upper)` or
            "fixed". The functions and the result have the natural scale. The optimiser moves on the log or logit
            scale.
        starts: As in `pmmh`. Each start has a fit of its own, and the best is that whose objective was highest over
            the last tenth of the steps.
        num_starts: How many to draw, if `starts` is a function or "prior".
        resume: As in `pmmh`. The optimiser keeps its state, so a schedule goes on, but its settings may change.
        checkpoint: As in `pmmh`.
        batch_size: Each step sees this many of a panel's series, drawn without replacement. Their log Z is scaled up
            to the whole panel, so the prior counts once.
        held_out: Parameters -> a model or panel of other data, whose log Z is reported and has no part in the fit.
        held_out_every: The steps between those reports. The last step has one too.
    """
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(f"optimizer is {optimizer!r}; it must be an optax optimiser, such as optax.adam(0.05).")
    options = {"num_particles": num_particles, "resampler": resampler, "ess_threshold": ess_threshold, "quasi": quasi}
    options |= {"gradient": gradient, "discount": discount}
    target, free, moving = trained_target(build_model, log_prior, initial, constraints, **options)
    count_of_starts = "num_starts", num_starts
    starts = free_starts(check_key(key), starts, log_prior, initial, count_of_starts, target.space, moving)
    target = dataclasses.replace(target.by_series(free), skips_padding=batch_size is not None)
    if held_out is not None:
        held_out = with_held(
            as_builder(held_out, "held_out"),
            target.build_model.held if isinstance(target.build_model, WithHeld) else None,
        )
    ascent_key, information_key = jax.random.split(check_key(key))
    num_steps, step = check_length(num_steps, "num_steps", resume), None
    if count := check_count(information_replicates, "information_replicates", 0):
        count, step = check_count(count, "information_replicates", 2), check_step(information_step, target.space, free)
    end = getattr(state_of(resume), "iteration", np.zeros(1, np.int32)).max() + num_steps
    own = optimizer, check_count(num_replicates, "num_replicates"), bool(keep_trace), bool(twist)
    data = _check_batch(batch_size, target, twist), held_out, check_count(held_out_every, "held_out_every")
    method = Fit(ascent_key, target, starts, end, *own, *data, information_key, step, count)
    return drive(method, num_steps, resume, checkpoint, progress)


def _check_batch(batch_size: int | None, target: Target, twist: bool) -> int | None:
    if batch_size is None:
        return None
    if (batch_size := check_count(batch_size, "batch_size")) > target.num_series:
        raise ValueError(
            f"batch_size is {batch_size:,}, but the model has {target.num_series:,} series. A batch is drawn from the "
            "series of a jaxpf.models.panel."
        )
    if twist:
        raise ValueError("twist=True follows every series at every step, so it takes no batch_size. Leave one out.")
    return batch_size
