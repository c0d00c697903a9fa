"""A stochastic differential equation, observed at irregular times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike, NDArray

from jaxpf.model import FeynmanKac, row
from jaxpf.models.clock import Clock, Interval, marking_untimed, schedule
from jaxpf.models.euler import euler_maruyama
from jaxpf.models.missing import skipping_missing
from jaxpf.models.observations import Names, as_observations, as_real
from jaxpf.models.path_integrals import MeshPoint, checked_times, of_points, points_of, warn_if_time_is_rounded
from jaxpf.models.state_spaces import bootstrap, check_functions, check_optional, observing
from jaxpf.models.times import as_step, as_times, epoch_of, fill_gaps, packed, rounding_of
from jaxpf.protocols import Field, Function, LogObservation, Numbers, Observation, PyTree, StartInTime, Statistic, Table
from jaxpf.runtime.arguments import check_count, check_positive
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import array_module, as_pytree, is_traced


class SDEMesh(NamedTuple):
    """The `times` of an `sde` model's steps, in float64, and the steps that are `observed`, one for each row of y."""

    times: NDArray[np.float64]
    observed: NDArray[np.int64]


@own_modes()
def sde(
    times: ArrayLike,
    y: Table,
    *,
    dt: float,
    initial: StartInTime,
    drift: Field,
    diffusion: Field,
    log_observation: LogObservation,
    log_initial: Statistic | None = None,
    observation: Observation | None = None,
    max_sub_steps: int | None = None,
) -> FeynmanKac:
    """dX = b(X, t) dt + σ(X, t) dW by Euler–Maruyama steps, with `y[k]` observed at `times[k]`.

    Each sub-step is a step of the model whose observation is missing, so it has a density for smoothers and score
    gradients. `sde_mesh(times, dt)` says which step is which.

    Args:
        times: The times of the observations, in order. They may repeat. Keep large ones in float64.
            Dates are counted in days from the first, so t and dt are in days.
        y: One row for each time, in any form that `state_space` takes.
        dt: Each gap is cut into the fewest equal steps that are no longer than this.
        initial: `key -> x`, the state at `times[0]`: a scalar, an array, or a dict or other pytree of them.
        drift: `(x, t) -> b`, shaped like the state.
        diffusion: `(x, t) -> σ`: a scalar, or shaped like the state for independent components. For a vector
            of d it may be a d × m matrix.
        log_observation: `(x, y, t) -> log density`, as in `state_space`.
        log_initial: `x -> log density`, for score gradients.
        observation: `(key, x, t) -> y`, for `simulate` and forecasts of y.
        max_sub_steps: The most steps in any gap. It is needed only if the times are traced, as they are when each
            series of a panel has its own. Every gap then takes this many, of which the spare ones have no length.
    """
    check_functions(initial=initial, drift=drift, diffusion=diffusion, log_observation=log_observation)
    check_optional(log_initial=log_initial, observation=observation)
    y, columns = as_observations(y)
    if np.ndim(times) == 1 and len(y) != np.size(times):
        raise ValueError(f"y has {len(y)} rows for {np.size(times)} times; it must have one for each.")
    points, observed, clock = _laid_out(times, dt, max_sub_steps, y := as_real(y))
    state = jax.eval_shape(lambda: initial(jax.random.key(0)))
    transition, log_transition, noise_shape = euler_maruyama(drift, diffusion, state)
    chain = of_points(initial=initial, transition=transition, log_initial=log_initial, log_transition=log_transition)
    y, names = _on_mesh(y, observed), Names(columns)
    law = observing(
        skipping_missing(Partial(_at_time, as_pytree(log_observation)), y, names, "log_observation"),
        None if observation is None else Partial(_at_time, as_pytree(observation)),
        names,
        clock=clock,
    )
    model = bootstrap(y, jax.tree.map(jnp.asarray, points), law, noise_shape, **chain)
    if not is_traced(points.time):
        warn_if_time_is_rounded(points.time, model)
    return model


def sde_mesh(times: ArrayLike, dt: float, max_sub_steps: int | None = None) -> SDEMesh:
    """The steps of `sde(times, y, dt=dt, ...)`."""
    points, observed, _ = _laid_out(times, dt, max_sub_steps)
    return SDEMesh(points.time, observed)


def _laid_out(
    times: Numbers, dt: float, max_sub_steps: int | None, y: Numbers = None
) -> tuple[MeshPoint, NDArray[np.int64], Clock]:
    """A row for each step, the step of each of the times, and the clock that lays out later ones."""
    dt = as_step(dt, epoch := epoch_of(times))
    times = jnp.asarray(times, float) if is_traced(times) else as_times(times, "times", epoch)
    if max_sub_steps is None and not is_traced(times):
        mesh, observed = fill_gaps(checked_times(times, allow_ties=True), float(dt))
        clock = Clock(packed(dt), packed(mesh[0]), packed(mesh[-1]), packed(rounding_of(times, dt)), epoch)
        return points_of(mesh, convert=np.asarray), observed, clock
    check_positive(dt=dt)
    if times.ndim != 1 or times.size < 2:
        raise ValueError(f"times must be a flat array of at least two numbers; it has shape {times.shape}.")
    size = None if max_sub_steps is None else check_count(max_sub_steps, "max_sub_steps")
    own, gaps, _ = schedule(times, times[0], dt, None, size, epoch, 0)
    points = _in_equal_numbers(gaps if y is None else marking_untimed(gaps, y), own.size)
    return points, own.size * np.arange(times.size), Clock(own.dt, own.start, own.end, own.rounding, epoch)


def _in_equal_numbers(gaps: Interval, size: int) -> MeshPoint:
    """`size` steps for each gap but the first, which leads to the first time. Those of no length come first."""
    xp, (first, gaps) = array_module(gaps.step_times + gaps.dt[:, None]), (row(gaps, 0), row(gaps, slice(1, None)))
    start, dt, taken = gaps.step_times[:, :1], gaps.dt[:, None], xp.arange(1 - size, 1) + gaps.num_steps[:, None]
    # A void gap's steps are NaN, which reaches the weights.
    steps = xp.where((taken > 0) | xp.isnan(dt), dt, 0).ravel()
    time = xp.concatenate([first.time[None], (start + xp.nan_to_num(dt) * xp.maximum(taken, 0)).ravel()])
    before, after = xp.concatenate([first.dt[None], steps]), xp.append(steps, 0)
    return MeshPoint(time, xp.concatenate([time[:1], time[:-1]]), before, after)


def _on_mesh(y: Numbers, observed: NDArray[np.int64]) -> Numbers:
    shape = observed[-1] + 1, *y.shape[1:]
    if is_traced(y):
        return jnp.full(shape, jnp.nan, y.dtype).at[observed].set(y)
    padded = np.full(shape, np.nan, y.dtype)
    padded[observed] = y
    return padded


def _at_time(fn: Function, first: PyTree, second: PyTree, point: MeshPoint) -> PyTree:
    return fn(first, second, point.time)
