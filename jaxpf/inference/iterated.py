"""Maximum likelihood by iterated filtering, for a model that can only be simulated."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.constraints import Constraints, Space, require_free
from jaxpf.inference.evaluation import LogLikelihood
from jaxpf.inference.if2 import driver
from jaxpf.inference.if2.driver import SearchState
from jaxpf.inference.parameters import as_real_parameters, short_names_of
from jaxpf.model import Model, row
from jaxpf.replicates import Progress
from jaxpf.runtime.arguments import check_count, check_key, check_resume
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.modes import own_modes

# Searches that end within this much log-likelihood of each other have found the same summit.
SAME_SUMMIT = 2


class Searches(NamedTuple):
    """Every search of `iterated_filter`, with a row for each in front.

    Attributes:
        params: Where each ended.
        log_z: The log-likelihood there, from plain filters.
        standard_error: Its Monte Carlo error.
        trace: The parameters after each pass, with axes (search, pass) in front.
        trace_log_z: Each pass's log Z. It is that of the perturbed model, and so usually lower.
        num_failures: In each pass, how many rows no particle could explain. They were passed over.
    """

    params: Any
    log_z: Array
    standard_error: Array
    trace: Any
    trace_log_z: Array
    num_failures: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IteratedResult:
    """What `iterated_filter` returns.

    Attributes:
        params: Where the best search ended, a pytree like `initial`. `fit` can go on from it.
        likelihood: The log-likelihood there, from fresh plain filters. `log_z` and `standard_error` are its own.
        searches: Every search, and its course.
        initial_only: The names of the parameters that only `initial` reads, which were perturbed only at the start.
        state: What `iterated_filter(..., resume=state)` goes on from.
    """

    params: Any
    likelihood: LogLikelihood
    searches: Searches
    state: SearchState
    initial_only: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _unread: tuple[str, ...] = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def log_z(self) -> Array:
        """The log-likelihood at `params`."""
        return self.likelihood.log_z

    @property
    def standard_error(self) -> Array:
        """The Monte Carlo error of `log_z`."""
        return self.likelihood.standard_error

    def check(self) -> None:
        """Raises if no search found a likelihood. Warns if the best is noisy, still climbing, or far the highest."""
        ends, errors, passes = on_host(self.searches.log_z, self.searches.standard_error, self.searches.trace_log_z)
        if not np.isfinite(ends).any(axis=-1).all():
            raise ValueError(
                "Every search ended where the likelihood is zero or NaN. Start elsewhere, bound the parameters with "
                "constraints, or use more particles. particle_filter(key, build_model(initial), n).check() names the "
                "step that fails."
            )
        self.likelihood.check()
        if self._unread:
            message = f"The model does not read {', '.join(self._unread)}, so that is no estimate."
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        for index in np.ndindex(ends.shape[:-1]):
            if doubt := _doubt(np.nan_to_num(ends[index], nan=-np.inf, neginf=-np.inf), errors[index], passes[index]):
                return warnings.warn(doubt, RuntimeWarning, stacklevel=2)


def _doubt(ends: np.ndarray, errors: np.ndarray, passes: np.ndarray) -> str | None:
    best, *others = np.argsort(-ends)
    # Cooling alone raises a pass's log Z, but only towards that of plain filters at the same point.
    quarter = len(passes[best]) // 4
    late, last = passes[best][-2 * quarter :].reshape(2, -1) if quarter >= 3 else np.zeros((2, 2))
    with np.errstate(invalid="ignore"):
        rise, noise = last.mean() - late.mean(), np.std(np.diff(last)) / np.sqrt(max(quarter, 1))
    if rise > max(SAME_SUMMIT, 4 * noise, ends[best] - last.mean()):
        return (
            f"The best search was still climbing, by {rise:.2g} over its last {quarter} passes. Go on with "
            "resume=result.state, or start again from result.params."
        )
    if others and ends[best] - ends[others[0]] > SAME_SUMMIT + 2 * errors[best]:
        return (
            f"Only one search reached {ends[best]:.1f}; the next ended at {ends[others[0]]:.1f}. There may be a higher "
            "maximum. Use more starts or more passes, and search again from result.params."
        )
    return None


@own_modes()
def iterated_filter(
    key: Array,
    build_model: Callable[[Any], Model],
    initial: Any,
    *,
    step_sd: Any,
    num_iterations: int,
    num_particles: int,
    constraints: Constraints | None = None,
    cooling: ArrayLike = 0.5,
    num_starts: int = 1,
    start_sd: Any = 1.0,
    starts: Any = None,
    num_replicates: int = 10,
    resume: SearchState | None = None,
    progress: Progress | None = None,
) -> IteratedResult:
    """Maximises the likelihood by IF2 (Ionides et al., 2015), which needs no derivative and no density of the moves.

    Each particle carries its own parameters, which are perturbed before each observation, by less in each pass.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model, or panel. The parameters are traced.
        initial: Where to start: a dict, or any pytree of real numbers.
        step_sd: The standard deviation of a perturbation: a number, or a pytree like `initial`. For a bounded
            parameter it is on the log or logit scale, where 0.02 is usual.
        num_iterations: The number of passes through the data.
        num_particles: N, for the searches and for the plain filters that judge them.
        constraints: For any of the parameters' names: "positive", "unit_interval", "simplex", `(lower, upper)` or
            "fixed". `build_model` and the result have the natural scale.
        cooling: The share of `step_sd` that is left after 50 passes.
        num_starts: The number of searches. They spread over JAX's devices. The first starts at `initial`.
        start_sd: How far the others are scattered about it, in the form and on the scale of `step_sd`.
        starts: Starting points in place of those: a DataFrame, or a pytree like `initial` with a row for each in
            front. A name that is left out takes its value in `initial`.
        num_replicates: The number of plain filters at the end of each search.
        resume: An earlier result's `state`. With the same key and arguments, the passes are those of an unbroken run.
        progress: Called with 1 after each pass of all the searches. Not under `jit`.
    """
    start_key, search_key, judge_key = jax.random.split(check_key(key), 3)
    num_iterations, size = check_count(num_iterations, "num_iterations"), check_count(num_particles, "num_particles", 2)
    count, num_replicates = check_count(num_starts, "num_starts"), check_count(num_replicates, "num_replicates", 2)
    space, free = Space.of(initial, constraints)
    require_free(free)
    search, roles = driver.plan(build_model, space, free, step_sd, cooling)
    if starts is None:
        spaces = driver.repeated(space, count)
        points = driver.scattered(start_key, search, free, space.per_free(start_sd, free, "start_sd"), count)
    else:
        spaces, points = Space.of(driver.with_starts(as_real_parameters(initial), starts), constraints, "starts")
        if count not in (1, count := len(jax.tree.leaves(points)[0])):
            raise ValueError(f"starts has {count} rows, but num_starts is {num_starts}. Leave that out.")
    state = driver.begin(spaces, points, count, size)
    if resume is not None:
        state = check_resume(resume, state, "parameters, constraints, starts, num_particles and precision")

    state, passes = driver.advance(search_key, search, state, num_iterations, size, progress)
    trace = jax.vmap(lambda space, free: space.natural(free, 1))(state.space, passes.free)
    ends = row(trace, (slice(None), -1))
    each, best, fresh = driver.judge(judge_key, build_model, ends, count, num_replicates, size)
    searches = Searches(ends, each.log_z, each.standard_error, trace, passes.log_z, passes.num_failures)
    at_start, later = (np.concatenate([x.ravel() for x in flags]) for flags in (roles.at_start, roles.later))
    named = lambda flags: tuple(name for name, flag in zip(short_names_of(free), flags, strict=True) if flag)
    return IteratedResult(
        row(ends, best[0]), row(fresh, 0), searches, state, named(at_start & ~later), named(~at_start & ~later)
    )
