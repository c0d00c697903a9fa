"""`iterated_filter`: maximum likelihood by IF2, for a model that can only be simulated."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.inference.driver import check_length, drive
from jaxpf.inference.evaluation import LogLikelihood
from jaxpf.inference.if2.search import Names, Pass, Perturbation, Search, SearchState, filter_options, mean_of
from jaxpf.inference.parameters import Constraints, Space, short_names_of
from jaxpf.inference.results import Course, Result, Table, by_parameter, flattened, object_to
from jaxpf.inference.starts import Starts, stacked_starts
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Target
from jaxpf.model import row
from jaxpf.protocols import Params
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import array_module, frozen_pytree, joined, static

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

    params: Params
    log_z: Array
    standard_error: Array
    trace: Params
    trace_log_z: Array
    num_failures: Array


@frozen_pytree
class IteratedResult(Result):
    """What `iterated_filter` returns. It prints as its `summary()`.

    Its `check()` raises if no search found a likelihood. It warns if the best is noisy, still climbing, or far the
    highest. The searches of an interrupted run have not been judged, so their likelihoods are NaN.

    Attributes:
        params: Where the best search ended, a pytree like `initial`. `fit` can go on from it.
        likelihood: The log-likelihood there, from fresh plain filters. `log_z` and `standard_error` are its own.
        searches: Every search, and its course.
        initial_only: The names of the parameters that only `initial` reads, which were perturbed only at the start.
        state: What `resume` goes on from.
    """

    params: Params
    likelihood: LogLikelihood
    searches: Searches
    state: SearchState
    initial_only: tuple[str, ...] = static()
    _unread: tuple[str, ...] = static()

    @property
    def log_z(self) -> Array:
        """The log-likelihood at `params`."""
        return self.likelihood.log_z

    @property
    def standard_error(self) -> Array:
        """The Monte Carlo error of `log_z`."""
        return self.likelihood.standard_error

    def summary(self) -> Table:
        """A table of each parameter's `estimate`, and the `lowest` and `highest` value at which a search ended."""
        self._require_one("summary")
        ends = flattened(self.searches.params, 1)
        columns = {"estimate": flattened(self.params), "lowest": ends.min(axis=0), "highest": ends.max(axis=0)}
        return by_parameter(self.params, 0, columns)

    def _check(self) -> None:
        ends, errors, passes = on_host(self.searches.log_z, self.searches.standard_error, self.searches.trace_log_z)
        if not np.isfinite(ends).any(axis=-1).all():
            raise ValueError(
                "Every search ended where the likelihood is zero or NaN. Start elsewhere, bound the parameters with "
                "constraints, or use more particles. particle_filter(key, build_model(initial), n).check() names the "
                "step that fails."
            )
        self.likelihood.check()
        if self._unread:
            object_to(f"The model does not read {', '.join(self._unread)}, so that is no estimate.")
        ends = np.nan_to_num(ends, nan=-np.inf, neginf=-np.inf)
        doubts = (_doubt(ends[index], errors[index], passes[index]) for index in np.ndindex(ends.shape[:-1]))
        object_to(next(filter(None, doubts), None))

    def _heading(self) -> str:
        count, passes = self.searches.trace_log_z.shape
        found = f", log Z {self.log_z:.2f} ± {self.standard_error:.2f}" * (self._left is None)
        return f"{count} search{'es' * (count > 1)} of {passes:,} passes{found}"

    def _batch_shape(self) -> tuple[int, ...]:
        return self.searches.log_z.shape[:-1]

    def _course(self) -> Course:
        best = None if self._left is not None else int(np.nan_to_num(self.searches.log_z, nan=-np.inf).argmax())
        return Course("pass", self.searches.trace, ("log Z of the pass", self.searches.trace_log_z), best)


@frozen_pytree
class IteratedFilter(Search[IteratedResult]):
    initial_only: tuple[str, ...] = static()
    unread: tuple[str, ...] = static()

    name = "iterated_filter"

    def report(self, state: SearchState, records: Pass, earlier: IteratedResult | None) -> IteratedResult:
        if earlier is not None:
            records = joined([Pass(*jax.device_get(earlier.searches[3:])), records], 1)
        if has_passes := records.log_z.size:
            ends = row(records.params, np.s_[:, -1])
        else:
            ends = jax.vmap(mean_of)(state.space, state.swarm)
        best = array_module(records).nan_to_num(records.log_z[:, -1], nan=-np.inf).argmax() if has_passes else 0
        unknown: Params = np.full(self.num_jobs, np.nan, records.log_z.dtype)
        likelihood = LogLikelihood(unknown[0], unknown[0], unknown[:0], None)
        searches = Searches(ends, unknown, unknown, *records)
        return IteratedResult(row(ends, best), likelihood, searches, state, self.initial_only, self.unread)

    def finish(self, result: IteratedResult) -> IteratedResult:
        each, best, fresh = self.judge(ends := result.searches.params, self.num_jobs)
        searches = result.searches._replace(log_z=each.log_z, standard_error=each.standard_error)
        return dataclasses.replace(
            result, params=row(ends, best[0]), likelihood=row(jax.device_get(fresh), 0), searches=searches
        )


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
            "resume=result, or start again from result.params."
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
    build_model: BuildModel,
    initial: Params,
    *,
    step_sd: Params,
    num_iterations: int,
    num_particles: int,
    constraints: Constraints | None = None,
    cooling: ArrayLike = 0.5,
    num_starts: int = 1,
    start_sd: Params = 1.0,
    starts: Starts = None,
    num_replicates: int = 10,
    resume: IteratedResult | SearchState | None = None,
    progress: Progress = None,
    checkpoint: PathLike | None = None,
    resampler: ResamplerLike | None = None,
    ess_threshold: ArrayLike | None = None,
    quasi: bool = False,
    initial_only: Names = None,
    per_series: Names = None,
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
        starts: Starting points in place of those, as in `pmmh`. They may differ in the values of "fixed" parameters.
        num_replicates: The number of plain filters at the end of each search.
        resume: As in `pmmh`.
        progress: As in `pmmh`. It counts passes of all the searches.
        checkpoint: As in `pmmh`.
        resampler: As in `particle_filter`. By default the passes use "systematic", and the plain filters their own.
        ess_threshold: As in `particle_filter`.
        quasi: As in `particle_filter`, for the plain filters.
        initial_only: The names of all the parameters to perturb only at the start, such as "x0" or "rates[0]". The
            default is those that only the model's `initial` reads.
        per_series: The names of all the arrays that have a row for each series of a panel, and are read by that series
            alone. The default is those that are passed to `panel` whole. For a blocked model they are the arrays with a
            row for each unit, and the default is all whose first axis has that length.
    """
    start_key, search_key, judge_key = jax.random.split(check_key(key), 3)
    options = filter_options(num_particles, resampler, ess_threshold, quasi)
    target, free = Target.of(build_model, None, initial, constraints, "initial", **options)
    how, roles = Perturbation.of(target, free, step_sd, cooling, resampler, initial_only, per_series)
    convert = lambda point, name: Space.of(point, constraints, name)
    spaces, points = stacked_starts(start_key, starts, None, initial, ("num_starts", num_starts), convert)
    if starts is None:
        points = how.scattered(start_key, free, target.space.per_free(start_sd, free, "start_sd"), num_starts)
    at_start, later = (flattened(flags) > 0 for flags in (roles.at_start, roles.later))
    named = lambda flags: tuple(name for name, flag in zip(short_names_of(free), flags, strict=True) if flag)
    target = dataclasses.replace(target, num_series=roles.num_series)
    search = search_key, target, (spaces, points), how, judge_key, check_count(num_replicates, "num_replicates", 2)
    method = IteratedFilter(*search, named(at_start & ~later), named(~at_start & ~later))
    return drive(method, check_length(num_iterations, "num_iterations", resume), resume, checkpoint, progress)
