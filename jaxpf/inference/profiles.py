"""Profile likelihoods, and intervals that allow for their Monte Carlo error (Ionides et al., 2017)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpf.inference.driver import Records, check_length, drive
from jaxpf.inference.if2.search import Names, Perturbation, Search, SearchState, filter_options, mean_of
from jaxpf.inference.parameters import REAL, Between, Constraints, Space, as_real_parameters, check_names
from jaxpf.inference.results import Floats, Result, Table, by_parameter, object_to
from jaxpf.inference.starts import Starts, stacked_starts
from jaxpf.inference.storage import PathLike
from jaxpf.inference.target import BuildModel, Target
from jaxpf.model import row
from jaxpf.protocols import Params
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key, check_range, in_float64
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import frozen_pytree, static

MIN_POINTS = 7
# Fewer points than this say too little about their own noise.
ENOUGH_POINTS = 15
GRID_SIZE = 1001
# With a Monte Carlo error of this share of the statistical one, a 95% interval covers only about 92% of the time.
MAX_NOISE = 0.25
# A profile that could rise by less than this beyond its last value has its peak there.
MAX_RISE = 0.2


@dataclasses.dataclass(frozen=True, repr=False)
class Profile(Result):
    """What `profile` and `profile_interval` return. It prints as its `summary()`.

    Its `check()` raises if there is no peak. It warns if the interval is cut short, in pieces, or too noisy to trust.
    The searches of an interrupted run have not been judged, so its `log_z` and interval are NaN.

    Attributes:
        values: The values at which the parameter was held.
        log_z: The highest log-likelihood that was found at each.
        estimate: Where the smoothed profile is highest.
        interval: The ends of the confidence interval. One that lies beyond `values` is infinite, unless the profile
            peaks at a bound, which is then that end.
        statistical_error: The estimate's standard error, from the profile's curvature.
        monte_carlo_error: The standard deviation that the noise in `log_z` adds to it.
        cutoff: How far below its peak the smoothed profile is at the interval's ends. With no noise, 1.92 for 95%.
        grid: Points that span `values`.
        smoothed: The smoothed profile at each of those.
        name: The parameter's name, if known.
        params: All the parameters at each value, if known.
        state: What `resume` goes on from.
    """

    values: Floats
    log_z: Floats
    estimate: float
    interval: tuple[float, float]
    statistical_error: float
    monte_carlo_error: float
    cutoff: float
    grid: Floats
    smoothed: Floats
    name: str | None = None
    params: Params = None
    _has_gap: bool = False
    state: SearchState | None = dataclasses.field(default=None, kw_only=True)

    def summary(self) -> Table:
        """One row: the parameter's `estimate`, the `lower` and `upper` ends of its interval, and its two errors."""
        figures = self.estimate, *self.interval, self.statistical_error, self.monte_carlo_error
        names = "estimate", "lower", "upper", "statistical_error", "monte_carlo_error"
        return by_parameter({self.name or "value": np.zeros(())}, 0, dict(zip(names, np.c_[figures].T, strict=True)))

    def _check(self) -> None:
        if np.isnan(self.cutoff):
            raise ValueError(
                "The profile has no peak: it is flat or still rising, or too few of its points have a likelihood. Plot "
                "it with jaxpf.plots.plot_profile, and move or widen the values. If the maximum is at a bound, declare "
                "that and take values close to it. Otherwise the parameter may not be identified."
            )
        if np.isinf(self.interval).any():
            object_to("The interval runs beyond the values, so one of its ends is unknown. Widen them.")
        if self._has_gap:
            object_to(
                "The profile dips below the cutoff within the interval. It has two peaks, or a search fell short."
            )
        if not np.isfinite(self.log_z).all():
            object_to("Some values have no finite likelihood, and were left out.")
        if np.isfinite(self.log_z).sum() < ENOUGH_POINTS:
            object_to(f"With under {ENOUGH_POINTS} points the noise is poorly known. Use more values.")
        elif self.monte_carlo_error > MAX_NOISE * self.statistical_error:
            object_to(
                "The profile is so noisy that its interval may be too narrow. Use more values, passes or particles."
            )

    def _batch_shape(self) -> tuple[int, ...]:
        return ()


@frozen_pytree
class Profiling(Search[Profile]):
    """Each of `values` has the same number of searches, side by side."""

    parameter: str = static()
    values: tuple[float, ...] = static()
    scale: Between = static()
    level: float = static(compare=False)
    span: float = static(compare=False)

    name = "profile"

    def report(self, state: SearchState, records: Records, earlier: Profile | None) -> Profile:
        in_float64(state.num_passes, "profile finds its interval on the host, so call it outside jit.")
        ends = row(jax.vmap(mean_of)(state.space, state.swarm), np.s_[:: self.num_jobs // len(self.values)])
        return self._profile(np.full(len(self.values), np.nan), ends, state)

    def finish(self, result: Profile) -> Profile:
        state = result.state
        assert state is not None
        ends = jax.vmap(mean_of)(state.space, state.swarm)
        _, best, fresh = self.judge(ends, self.num_jobs // len(self.values))
        return self._profile(np.asarray(fresh.log_z, float), row(ends, best), state)

    def _profile(self, log_z: Floats, params: Params, state: SearchState) -> Profile:
        found = _adjusted(
            np.array(self.values), log_z, self.level, self.span, self.scale, dataclasses.astuple(self.scale)
        )
        return dataclasses.replace(found, name=self.parameter, params=params, state=state)


def profile_interval(
    values: ArrayLike,
    log_z: ArrayLike,
    *,
    level: float = 0.95,
    span: float = 0.75,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> Profile:
    """The Monte Carlo adjusted interval of a noisy profile, from whatever optimiser.

    Args:
        values: At least 7 values of the parameter, on both sides of its peak. They may repeat.
        log_z: An estimate of the highest log-likelihood at each.
        level: The interval's confidence.
        span: The share of the points that each local quadratic is fitted to.
        bounds: The least and the most that the parameter can be. A profile that peaks at one has a one-sided interval.
    """
    values, log_z = _checked_values(values, level, span), in_float64(log_z, "log_z is traced; call this outside jit.")
    if log_z.shape != values.shape:
        raise ValueError(
            f"log_z has shape {log_z.shape}; it must have one number for each of the {values.size} values."
        )
    if np.shape(bounds) != (2,) or not bounds[0] <= values.min() <= values.max() <= bounds[1]:
        raise ValueError(f"bounds is {bounds}; it must be a pair (lower, upper) that holds all the values.")
    return _adjusted(values, log_z, level, span, REAL, bounds)


@own_modes()
def profile(
    key: Array,
    build_model: BuildModel,
    initial: dict[str, Params],
    name: str,
    values: ArrayLike,
    *,
    step_sd: Params,
    num_iterations: int,
    num_particles: int,
    constraints: Constraints | None = None,
    cooling: float = 0.5,
    num_starts: int = 1,
    start_sd: Params = 0.5,
    num_replicates: int = 10,
    level: float = 0.95,
    span: float = 0.75,
    progress: Progress = None,
    starts: Starts = None,
    resume: Profile | SearchState | None = None,
    checkpoint: PathLike | None = None,
    resampler: ResamplerLike | None = None,
    ess_threshold: float | None = None,
    quasi: bool = False,
    initial_only: Names = None,
    per_series: Names = None,
) -> Profile:
    """Holds one parameter at each of `values`, maximises over the rest by iterated filtering, and gives an interval.

    All the searches are one compiled program, spread over JAX's devices. A bounded parameter's profile is smoothed on
    the log or logit scale. The options that are not listed here are those of `iterated_filter`, for each value.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model.
        initial: Where the searches start: a dict, best the estimate from `iterated_filter`.
        name: The key of one number in it.
        values: As in `profile_interval`. About 20, out to three standard errors on each side, do well.
        level: As in `profile_interval`.
        span: As in `profile_interval`.
    """
    start_key, search_key, judge_key = jax.random.split(check_key(key), 3)
    values, initial = _checked_values(values, level, span), as_real_parameters(initial)
    check_names([name], initial, "name")
    if np.ndim(initial[name]):
        raise ValueError(f"{name!r} has shape {np.shape(initial[name])}; give the number to profile a name of its own.")
    scale = dict(Space.of(initial, constraints)[0].bounds).get(name, REAL)
    if objection := scale.objection(values):
        raise ValueError(f"values runs from {values.min():g} to {values.max():g}; {name!r} {objection}.")
    space, free = Space.of(initial, {**(constraints or {}), name: "fixed"})
    options = filter_options(num_particles, resampler, ess_threshold, quasi)
    target = Target.checked(build_model, None, space, **options)
    how, roles = Perturbation.of(target, free, step_sd, cooling, resampler, initial_only, per_series)

    convert = lambda point, label: Space.of(point, space.constraints, label)
    spaces, points = stacked_starts(start_key, starts, None, initial, ("num_starts", num_starts), convert)
    group = len(spaces.fixed[name])
    spaces, points = row((spaces, points), np.tile(np.arange(group), values.size))
    spaces = dataclasses.replace(spaces, fixed=spaces.fixed | {name: values.repeat(group).astype(initial[name].dtype)})
    if starts is None and free:
        scatter = lambda key: how.scattered(key, free, space.per_free(start_sd, free, "start_sd"), group)
        points = jax.tree.map(jnp.concatenate, jax.vmap(scatter)(jax.random.split(start_key, values.size)))
    assert isinstance(scale, Between)
    target = dataclasses.replace(target, num_series=roles.num_series)
    search = search_key, target, (spaces, points), how, judge_key, check_count(num_replicates, "num_replicates", 2)
    method = Profiling(*search, name, tuple(values.tolist()), scale, level, span)
    return drive(method, check_length(num_iterations, "num_iterations", resume), resume, checkpoint, progress)


def _checked_values(values: ArrayLike, level: float, span: float) -> Floats:
    check_range(level, "level", 0.01, 0.9999)
    check_range(span, "span", 0.01, 1)
    values = in_float64(values, "values is traced; a profile is smoothed on the host, so call this outside jit.")
    if values.ndim != 1 or not np.isfinite(values).all() or np.unique(values).size < MIN_POINTS:
        raise ValueError(f"values must be a flat array of at least {MIN_POINTS} different finite numbers.")
    return values


def _adjusted(
    values: Floats, log_z: Floats, level: float, span: float, scale: Between, bounds: tuple[float, ...]
) -> Profile:
    from scipy.stats import chi2  # Slow to import.

    with jax.enable_x64(True):
        points = np.asarray(scale.free(jnp.asarray(values)))
        free_grid = np.linspace(points.min(), points.max(), GRID_SIZE)
        grid = np.asarray(scale.natural(jnp.asarray(free_grid)))
    x, y = points[np.isfinite(log_z)], log_z[np.isfinite(log_z)]
    unknown = (np.nan, np.nan), np.nan, np.nan, np.nan
    if np.unique(x).size < MIN_POINTS:
        return Profile(values, log_z, np.nan, *unknown, grid, np.full(GRID_SIZE, np.nan))
    is_spanned = (free_grid >= x.min()) & (free_grid <= x.max())
    smoothed = np.where(is_spanned, [_local_quadratic(x - at, y, span)[0][0] for at in free_grid], np.nan)
    peak = int(np.nanargmax(smoothed))
    (_, slope, bend), covariance = _local_quadratic(x - free_grid[peak], y, span)
    spanned, stretch = np.flatnonzero(is_spanned), np.gradient(grid, free_grid)[peak]
    ends, no_peak = [-np.inf, np.inf], Profile(values, log_z, float(grid[peak]), *unknown, grid, smoothed)
    if peak in spanned[[0, -1]]:
        # The last value stands for the peak if the profile is level there, or has no room left to rise.
        side = int(peak == spanned[-1])
        to_bound = abs(slope / stretch * (bounds[side] - grid[peak])) if np.isfinite(bounds[side]) else np.inf
        # With no turning point for the noise to move, the cutoff allows for the error of the top itself.
        cutoff, errors = (
            chi2.ppf(level, 1) / 2 + np.sqrt(covariance[0, 0]),
            [-0.5 / bend if bend < 0 else np.nan, np.nan],
        )
        is_level = min(to_bound, slope**2 / (-4 * bend) if bend < 0 else np.inf) < MAX_RISE
        if not is_level or np.nanmin(smoothed) > smoothed[peak] - cutoff:
            return no_peak
        ends[side] = float(bounds[side]) if to_bound < MAX_RISE else ends[side]
    elif bend < 0:
        # The quadratic peaks at −slope / (2·bend), whose variance follows by the delta method.
        gradient = np.array([0, -1 / (2 * bend), slope / (2 * bend**2)])
        errors = [-0.5 / bend, gradient @ covariance @ gradient]
        cutoff = chi2.ppf(level, 1) * (0.5 - bend * errors[1])
    else:
        return no_peak

    inside = np.flatnonzero(smoothed >= smoothed[peak] - cutoff)
    lower = ends[0] if inside[0] == spanned[0] else float(grid[inside[0]])
    upper = ends[1] if inside[-1] == spanned[-1] else float(grid[inside[-1]])
    statistical, monte_carlo = (stretch * np.sqrt(errors)).tolist()
    figures = float(grid[peak]), (lower, upper), statistical, monte_carlo, float(cutoff)
    return Profile(values, log_z, *figures, grid, smoothed, _has_gap=bool(np.diff(inside).max(initial=1) > 1))


def _local_quadratic(offsets: Floats, y: Floats, span: float) -> tuple[Floats, Floats]:
    """The coefficients, lowest first, of a fit to the nearest points under tricube weights; and their covariance."""
    distances = np.abs(offsets)
    # Five different values keep some weight, however few there are.
    reach = max(np.sort(distances)[max(int(span * y.size), 1) - 1], np.sort(np.abs(np.unique(offsets)))[5])
    weights = np.maximum(1 - (distances / reach) ** 3, 0) ** 3
    design, units = np.vander(offsets / reach, 3, increasing=True), reach ** -np.arange(3.0)
    inverse = np.linalg.pinv(design.T * weights @ design)
    coefficients = inverse @ design.T @ (weights * (y - y.max()))
    noise = weights @ (y - y.max() - design @ coefficients) ** 2 / max(np.count_nonzero(weights) - 3, 1)
    return (coefficients + np.array([y.max(), 0, 0])) * units, noise * inverse * np.outer(units, units)
