"""A stochastic differential equation, observed at irregular times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike, NDArray

from jaxpf.model import FeynmanKac
from jaxpf.models.clock import Clock
from jaxpf.models.euler import euler_maruyama
from jaxpf.models.missing import skipping_missing
from jaxpf.models.observations import Names, as_observations, as_real
from jaxpf.models.path_integrals import MeshPoint, checked_times, of_points, points_of, warn_if_time_is_rounded
from jaxpf.models.state_spaces import bootstrap, check_functions, check_optional, observing
from jaxpf.models.times import as_step, as_times, epoch_of, fill_gaps, packed, rounding_of
from jaxpf.protocols import Field, Function, LogObservation, Numbers, Observation, PyTree, StartInTime, Statistic, Table
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree, is_traced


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
) -> FeynmanKac:
    """dX = b(X, t) dt + σ(X, t) dW by Euler–Maruyama steps, with `y[k]` observed at `times[k]`.

    Each sub-step is a step of the model whose observation is missing, so it has a density for smoothers and score
    gradients. `sde_mesh(times, dt)` says which step is which.

    Args:
        times: The times of the observations, in order and concrete. They may repeat. Keep large ones in float64.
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
    """
    check_functions(initial=initial, drift=drift, diffusion=diffusion, log_observation=log_observation)
    check_optional(log_initial=log_initial, observation=observation)
    mesh, (y, columns) = sde_mesh(times, dt), as_observations(y)
    if len(y) != mesh.observed.size:
        raise ValueError(f"y has {len(y)} rows for {mesh.observed.size} times; it must have one for each.")
    state = jax.eval_shape(lambda: initial(jax.random.key(0)))
    transition, log_transition, noise_shape = euler_maruyama(drift, diffusion, state)
    chain = of_points(initial=initial, transition=transition, log_initial=log_initial, log_transition=log_transition)
    y, names = _on_mesh(as_real(y), mesh), Names(columns)
    law = observing(
        skipping_missing(Partial(_at_time, as_pytree(log_observation)), y, names, "log_observation"),
        None if observation is None else Partial(_at_time, as_pytree(observation)),
        names,
        clock=_clock(mesh, dt, epoch_of(times)),
    )
    model = bootstrap(y, points_of(mesh.times), law, noise_shape, **chain)
    warn_if_time_is_rounded(mesh.times, model)
    return model


def sde_mesh(times: ArrayLike, dt: float) -> SDEMesh:
    """The steps of `sde(times, y, dt=dt, ...)`."""
    epoch = epoch_of(times)
    times = checked_times(as_times(times, "times", epoch), allow_ties=True)
    return SDEMesh(*fill_gaps(times, float(as_step(dt, epoch))))


def _clock(mesh: SDEMesh, dt: float, epoch: Numbers) -> Clock:
    dt = as_step(dt, epoch)
    rounding = rounding_of(mesh.times[mesh.observed], dt)
    return Clock(packed(dt), packed(mesh.times[0]), packed(mesh.times[-1]), packed(rounding), epoch)


def _on_mesh(y: Numbers, mesh: SDEMesh) -> Numbers:
    shape = mesh.times.size, *y.shape[1:]
    if is_traced(y):
        return jnp.full(shape, jnp.nan, y.dtype).at[mesh.observed].set(y)
    padded = np.full(shape, np.nan, y.dtype)
    padded[mesh.observed] = y
    return padded


def _at_time(fn: Function, first: PyTree, second: PyTree, point: MeshPoint) -> PyTree:
    return fn(first, second, point.time)
