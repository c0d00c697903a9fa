"""Profile likelihoods, and intervals that allow for their Monte Carlo error (Ionides et al., 2017)."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

from jaxpf.inference.constraints import REAL, Between, Constraints, Space, check_names
from jaxpf.inference.if2 import driver
from jaxpf.inference.parameters import as_real_parameters
from jaxpf.model import Model, row
from jaxpf.replicates import Progress
from jaxpf.runtime.arguments import check_count, check_key, check_range, in_float64
from jaxpf.runtime.modes import own_modes

MIN_POINTS = 7
# Fewer points than this say too little about their own noise.
ENOUGH_POINTS = 15
GRID_SIZE = 1001
# With a Monte Carlo error of this share of the statistical one, a 95% interval covers only about 92% of the time.
MAX_NOISE = 0.25


@dataclasses.dataclass(frozen=True)
class Profile:
    """What `profile` and `profile_interval` return.

    Attributes:
        values: The values at which the parameter was held.
        log_z: The highest log-likelihood that was found at each.
        estimate: Where the smoothed profile is highest.
        interval: The ends of the confidence interval. One that lies beyond `values` is infinite.
        statistical_error: The estimate's standard error, from the profile's curvature.
        monte_carlo_error: The standard deviation that the noise in `log_z` adds to it.
        cutoff: How far below its peak the smoothed profile is at the interval's ends. With no noise, 1.92 for 95%.
        grid: Points that span `values`.
        smoothed: The smoothed profile at each of those.
        name: The parameter's name, if known.
        params: All the parameters at each value, if known.
    """

    values: NDArray[np.float64]
    log_z: NDArray[np.float64]
    estimate: float
    interval: tuple[float, float]
    statistical_error: float
    monte_carlo_error: float
    cutoff: float
    grid: NDArray[np.float64] = dataclasses.field(repr=False)
    smoothed: NDArray[np.float64] = dataclasses.field(repr=False)
    name: str | None = None
    params: Any = dataclasses.field(default=None, repr=False)
    _has_gap: bool = dataclasses.field(default=False, repr=False)

    def check(self) -> None:
        """Raises if there is no peak. Warns if the interval is cut short, in pieces, or too noisy to trust."""
        if np.isnan(self.cutoff):
            raise ValueError(
                "The profile has no peak: it is flat or still rising, or too few of its points have a likelihood. Plot "
                "it with jaxpf.plots.plot_profile, and move or widen the values. The maximum may lie at a bound, or "
                "the parameter may not be identified."
            )
        warn = lambda message: warnings.warn(message, RuntimeWarning, stacklevel=3)
        if np.isinf(self.interval).any():
            warn("The interval runs beyond the values, so one of its ends is unknown. Widen them.")
        if self._has_gap:
            warn("The profile dips below the cutoff within the interval. It has two peaks, or a search fell short.")
        if not np.isfinite(self.log_z).all():
            warn("Some values have no finite likelihood, and were left out.")
        if np.isfinite(self.log_z).sum() < ENOUGH_POINTS:
            warn(f"With under {ENOUGH_POINTS} points the noise is poorly known. Use more values.")
        elif self.monte_carlo_error > MAX_NOISE * self.statistical_error:
            warn("The profile is so noisy that its interval may be too narrow. Use more values, passes or particles.")


def profile_interval(values: ArrayLike, log_z: ArrayLike, *, level: float = 0.95, span: float = 0.75) -> Profile:
    """The Monte Carlo adjusted interval of a noisy profile, from whatever optimiser.

    Args:
        values: At least 7 values of the parameter, on both sides of its peak. They may repeat.
        log_z: An estimate of the highest log-likelihood at each.
        level: The interval's confidence.
        span: The share of the points that each local quadratic is fitted to.
    """
    values, log_z = _checked_values(values, level, span), in_float64(log_z, "log_z is traced; call this outside jit.")
    if log_z.shape != values.shape:
        raise ValueError(
            f"log_z has shape {log_z.shape}; it must have one number for each of the {values.size} values."
        )
    return _adjusted(values, log_z, level, span, REAL)


@own_modes()
def profile(
    key: Array,
    build_model: Callable[[Any], Model],
    initial: dict[str, Any],
    name: str,
    values: ArrayLike,
    *,
    step_sd: Any,
    num_iterations: int,
    num_particles: int,
    constraints: Constraints | None = None,
    cooling: float = 0.5,
    num_starts: int = 1,
    start_sd: Any = 0.5,
    num_replicates: int = 10,
    level: float = 0.95,
    span: float = 0.75,
    progress: Progress | None = None,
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
    num_iterations, size = check_count(num_iterations, "num_iterations"), check_count(num_particles, "num_particles", 2)
    group, num_replicates = check_count(num_starts, "num_starts"), check_count(num_replicates, "num_replicates", 2)

    count = group * values.size
    held = driver.repeated(space.fixed, count) | {name: jnp.asarray(values.repeat(group), initial[name].dtype)}
    spaces, ends = dataclasses.replace(space, fixed=held), {}
    if free:
        search, sd = (
            driver.plan(build_model, space, free, step_sd, cooling)[0],
            space.per_free(start_sd, free, "start_sd"),
        )
        points = jax.vmap(lambda key: driver.scattered(key, search, free, sd, group))(
            jax.random.split(start_key, values.size)
        )
        state = driver.begin(spaces, jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), points), count, size)
        ends = row(driver.advance(search_key, search, state, num_iterations, size, progress)[1].free, (slice(None), -1))
    ends = jax.vmap(Space.natural)(spaces, ends)
    _, best, fresh = driver.judge(judge_key, build_model, ends, group, num_replicates, size)
    log_z = in_float64(fresh.log_z, "profile finds its interval on the host, so call it outside jit.")
    assert isinstance(scale, Between)
    return dataclasses.replace(_adjusted(values, log_z, level, span, scale), name=name, params=row(ends, best))


def _checked_values(values: ArrayLike, level: float, span: float) -> NDArray[np.float64]:
    check_range(level, "level", 0.01, 0.9999)
    check_range(span, "span", 0.01, 1)
    values = in_float64(values, "values is traced; a profile is smoothed on the host, so call this outside jit.")
    if values.ndim != 1 or not np.isfinite(values).all() or np.unique(values).size < MIN_POINTS:
        raise ValueError(f"values must be a flat array of at least {MIN_POINTS} different finite numbers.")
    return values


def _adjusted(values: NDArray[Any], log_z: NDArray[Any], level: float, span: float, scale: Between) -> Profile:
    from scipy.stats import chi2  # Slow to import.

    with jax.enable_x64(True):
        points = np.asarray(scale.free(jnp.asarray(values)))
        free_grid = np.linspace(points.min(), points.max(), GRID_SIZE)
        grid = np.asarray(scale.natural(jnp.asarray(free_grid)))
    x, y = points[np.isfinite(log_z)], log_z[np.isfinite(log_z)]
    if np.unique(x).size < MIN_POINTS:
        return Profile(
            values, log_z, np.nan, (np.nan, np.nan), np.nan, np.nan, np.nan, grid, np.full(GRID_SIZE, np.nan)
        )
    is_spanned = (free_grid >= x.min()) & (free_grid <= x.max())
    smoothed = np.where(is_spanned, [_local_quadratic(x - at, y, span)[0][0] for at in free_grid], np.nan)
    peak = int(np.nanargmax(smoothed))
    (_, slope, bend), covariance = _local_quadratic(x - free_grid[peak], y, span)
    spanned = np.flatnonzero(is_spanned)
    if not bend < 0 or peak in spanned[[0, -1]]:
        return Profile(values, log_z, float(grid[peak]), (np.nan, np.nan), np.nan, np.nan, np.nan, grid, smoothed)

    # The quadratic peaks at −slope / (2·bend), whose variance follows by the delta method.
    gradient = np.array([0, -1 / (2 * bend), slope / (2 * bend**2)])
    variance = gradient @ covariance @ gradient
    cutoff = chi2.ppf(level, 1) * (0.5 - bend * variance)
    inside = np.flatnonzero(smoothed >= smoothed[peak] - cutoff)
    interval = (
        -np.inf if inside[0] == spanned[0] else grid[inside[0]],
        np.inf if inside[-1] == spanned[-1] else grid[inside[-1]],
    )
    errors = np.gradient(grid, free_grid)[peak] * np.sqrt([-0.5 / bend, variance])
    figures = (
        float(grid[peak]),
        (float(interval[0]), float(interval[1])),
        float(errors[0]),
        float(errors[1]),
        float(cutoff),
    )
    return Profile(values, log_z, *figures, grid, smoothed, _has_gap=bool(np.diff(inside).max(initial=1) > 1))


def _local_quadratic(offsets: NDArray[Any], y: NDArray[Any], span: float) -> tuple[NDArray[Any], NDArray[Any]]:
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
