"""A stochastic differential equation, observed at irregular times."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike, NDArray

from jaxpf.mesh import MAX_MESH_POINTS, concrete
from jaxpf.model import FeynmanKac
from jaxpf.models.euler import euler_maruyama
from jaxpf.models.missing import as_observations
from jaxpf.models.path_integrals import MeshPoint, mesh_points, on_points
from jaxpf.models.state_spaces import check_functions, state_space
from jaxpf.runtime.staging import as_pytree


class SDEMesh(NamedTuple):
    """The `times` of an `sde` model's steps, in float64, and the steps that are `observed`, one for each row of y."""

    times: NDArray[np.float64]
    observed: NDArray[np.int64]


def sde(
    times: ArrayLike,
    y: Any,
    *,
    dt: float,
    initial: Callable[..., Any],
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    log_observation: Callable[..., Any],
    log_initial: Callable[..., Any] | None = None,
    observation: Callable[..., Any] | None = None,
) -> FeynmanKac:
    """dX = b(X, t) dt + σ(X, t) dW by Euler–Maruyama steps, with `y[k]` observed at `times[k]`.

    Each sub-step is a step of the model whose observation is missing, so it has a density for smoothers and score
    gradients. `sde_mesh(times, dt)` says which step is which.

    Args:
        times: The increasing times of the observations, concrete. Keep large ones in float64.
        y: One row for each time, with missing values as in `state_space`.
        dt: Each gap is cut into the fewest equal steps that are no longer than this.
        initial: `key -> x`, the state at `times[0]`: a scalar or a vector of d.
        drift: `(x, t) -> b`, shaped like the state.
        diffusion: `(x, t) -> σ`: a scalar, a vector of d for independent components, or a d × m matrix.
        log_observation: `(x, y, t) -> log density`, as in `state_space`.
        log_initial: `x -> log density`, for score gradients.
        observation: `(key, x, t) -> y`, for `simulate` and forecasts of y.
    """
    check_functions(initial=initial, drift=drift, diffusion=diffusion, log_observation=log_observation)
    mesh, y = sde_mesh(times, dt), as_observations(y)
    if len(y) != mesh.observed.size:
        raise ValueError(f"y has {len(y)} rows for {mesh.observed.size} times; it must have one for each.")
    state = jax.eval_shape(lambda: initial(jax.random.key(0)))
    transition, log_transition, noise_shape = euler_maruyama(drift, diffusion, state)
    chain = on_points(mesh_points(mesh.times), initial, transition, None, noise_shape, log_initial, log_transition)
    return state_space(
        jnp.full((mesh.times.size, *y.shape[1:]), jnp.nan, jnp.result_type(y, float)).at[mesh.observed].set(y),
        covariates=chain.inputs,
        initial=chain.initial,
        transition=chain.transition,
        log_observation=Partial(_at_time, as_pytree(log_observation)),
        noise_shape=noise_shape,
        log_initial=chain.log_initial,
        log_transition=chain.log_transition,
        observation=None if observation is None else Partial(_at_time, as_pytree(observation)),
    )


def sde_mesh(times: ArrayLike, dt: float) -> SDEMesh:
    """The steps of `sde(times, y, dt=dt, ...)`."""
    if not isinstance(times, jax.Array) and np.asarray(times).dtype.kind in "Mm":
        raise TypeError('times holds dates. Choose a unit, as in (times - times[0]) / np.timedelta64(1, "D").')
    times, dt = concrete(times, "times"), float(concrete(dt, "dt"))
    mesh_points(times)  # Refuses times that do not increase.
    if not dt > 0:
        raise ValueError(f"dt is {dt}; it must be positive.")
    gaps = np.diff(times)
    # A gap that is three steps but for rounding must not become four.
    counts = np.maximum(1, np.ceil((gaps - 4 * math.ulp(np.abs(times).max())) / dt))
    if counts.sum() > MAX_MESH_POINTS:
        raise ValueError(
            f"dt = {dt} gives {counts.sum():.3g} steps; the limit is {MAX_MESH_POINTS:,}. Use a larger dt."
        )
    observed = np.r_[0, counts.cumsum()].astype(np.int64)
    return SDEMesh(np.interp(np.arange(observed[-1] + 1), observed, times), observed)


def _at_time(fn: Callable[..., Any], first: Any, second: Any, point: MeshPoint) -> Any:
    return fn(first, second, point.time)
