"""Feynman–Kac path integrals, E[exp(−∫ V(X_t, t) dt)], on a time mesh."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import ArrayLike, NDArray

from jaxpf import protocols
from jaxpf.engine.tracing import trace_model
from jaxpf.mesh import concrete
from jaxpf.model import FeynmanKac
from jaxpf.models.euler import euler_maruyama
from jaxpf.models.times import tiled
from jaxpf.protocols import Function, Noise, Numbers, Particle, PyTree, Row
from jaxpf.randomness.noise import noise_type
from jaxpf.runtime.conversion import USE_FLOAT64, loss_in_float32
from jaxpf.runtime.internal import Dependence
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import as_pytree, one_row


class MeshPoint(NamedTuple):
    """One row of a path integral's inputs. Steps are differences taken in float64, so they survive float32."""

    time: Numbers
    previous_time: Numbers
    step_before: Numbers
    step_after: Numbers
    num_events: Numbers = None
    reading: Numbers = None
    """In a model that steers towards it, the next row of y that is not all missing. NaN if there is none."""
    time_left: Numbers = None
    """From `previous_time` until that reading."""
    follows_reading: Numbers = None
    """Whether this is the first step towards it."""

    @property
    def is_instant(self) -> Numbers:
        return self.step_before == 0

    def as_observed(self) -> Numbers:
        """The last argument of an `sde`'s `log_observation`."""
        return self.time


@own_modes()
def path_integral(
    times: ArrayLike,
    *,
    initial: protocols.StartInTime,
    potential: protocols.Field,
    transition: protocols.MoveInTime | None = None,
    noise_shape: tuple[int, ...] | None = None,
    drift: protocols.Field | None = None,
    diffusion: protocols.Field | None = None,
    log_initial: protocols.Statistic | None = None,
    log_transition: protocols.LogMoveInTime | None = None,
    weight_endpoint: bool = False,
) -> FeynmanKac:
    """A path integral on any mesh. Point k carries the log potential −(t[k+1] − t[k])·V(x[k], t[k]).

    Give either an exact `transition`, or `drift` and `diffusion` for Euler–Maruyama steps.

    Args:
        times: The increasing mesh points, concrete. `uniform_mesh` makes an even mesh.
        initial: `key -> x`, the state at `times[0]`.
        potential: `(x, t) -> V`.
        transition: `(noise, x, t, dt) -> x`, the move from time t to t + dt.
        noise_shape: As in `FeynmanKac`. With `drift` and `diffusion` it is worked out.
        drift: `(x, t) -> b`, shaped like the state, a scalar or a vector of d.
        diffusion: `(x, t) -> σ`: a scalar, a vector of d for independent components, or a d × m matrix.
        log_initial: `x -> log density`, for score gradients.
        log_transition: `(x_prev, x, t, dt) -> log density`. With `drift` and `diffusion` it is supplied.
        weight_endpoint: Weight the last point too, by the length of the step before it.
    """
    points = mesh_points(times, weight_endpoint)
    if (drift is None) != (diffusion is None) or (transition is None) == (drift is None):
        raise ValueError("Give either transition, or both drift and diffusion.")
    if drift is not None and diffusion is not None:
        if noise_shape is not None or log_transition is not None:
            raise ValueError("noise_shape and log_transition follow from drift and diffusion. Leave them out.")
        state = jax.eval_shape(lambda: initial(jax.random.key(0)))
        if not hasattr(state, "shape") or len(state.shape) > 1:
            raise ValueError(
                "With drift and diffusion the state must be a scalar or a vector. Use transition for others."
            )
        transition, log_transition, noise_shape = euler_maruyama(drift, diffusion, state)
    densities = {"log_initial": log_initial, "log_transition": log_transition}
    model = on_points(points, potential, noise_shape, initial=initial, transition=transition, **densities)
    warn_if_time_is_rounded(concrete(times, "times"), model)
    return model if drift is not None else _tiling_time(model, concrete(times, "times"))


def _tiling_time(model: FeynmanKac, mesh: NDArray[np.float64]) -> FeynmanKac:
    """A transition that reads t gets steps whose ends meet in JAX's precision, so that a pulse falls in just one."""
    points = points_of(mesh, convert=lambda x: x.astype(jnp.result_type(float)))
    start, end, dt = points.previous_time, points.time, points.step_before
    if (start + dt == end)[1:].all() or not _reads_time(model, MeshPoint, ("previous_time",)):
        return model
    return dataclasses.replace(model, inputs=model.inputs._replace(step_before=jnp.asarray(tiled(start, end, dt))))


def on_points(
    points: MeshPoint, potential: protocols.Field, noise_shape: tuple[int, ...] | None, **chain: Function | None
) -> FeynmanKac:
    """`path_integral` for inputs that are already built, and may be traced."""
    log_potential = Partial(_log_potential, as_pytree(potential))
    return FeynmanKac(log_potential=log_potential, inputs=points, noise_shape=noise_shape, **of_points(**chain))


def of_points(**chain: Function | None) -> dict[str, PyTree]:
    """A state's draws and densities in continuous time, as functions whose last argument is a `MeshPoint`."""
    form = lambda name: _at_start if name.endswith("initial") else _over_step
    return {name: Partial(form(name), as_pytree(fn)) for name, fn in chain.items() if fn is not None}


def mesh_points(times: ArrayLike, weight_endpoint: bool = False) -> MeshPoint:
    return points_of(checked_times(concrete(times, "times")), weight_endpoint)


def checked_times(mesh: NDArray[np.float64], allow_ties: bool = False) -> NDArray[np.float64]:
    if mesh.ndim != 1 or mesh.size < 2 or not np.isfinite(mesh).all():
        raise ValueError(f"times must be a flat array of at least two finite numbers; it has shape {mesh.shape}.")
    if (wrong := np.diff(mesh) < 0 if allow_ties else np.diff(mesh) <= 0).any():
        k = int(np.argmax(wrong))
        raise ValueError(
            f"times must increase, but times[{k}] is {mesh[k]} and times[{k + 1}] is {mesh[k + 1]}. "
            f"Sort them{'' if allow_ties else ' and remove repeats'}; large times need float64."
        )
    return mesh


def points_of(mesh: NDArray[np.float64], weight_endpoint: bool = False, convert: Function = jnp.asarray) -> MeshPoint:
    steps = np.diff(mesh)
    # No move leads to the first point. Its step is a placeholder that keeps a user's 1 / dt finite.
    before, after = np.r_[steps[0] or 1, steps], np.r_[steps, steps[-1] if weight_endpoint else 0]
    return MeshPoint(*map(convert, (mesh, np.r_[mesh[0], mesh[:-1]], before, after)))


def warn_if_time_is_rounded(
    mesh: NDArray[np.float64],
    model: FeynmanKac,
    kind: type = MeshPoint,
    fields: tuple[str, ...] = ("time", "previous_time"),
    share: float = 0,
) -> None:
    """The steps are exact whatever the origin, so this matters only if one of the model's functions reads t.

    The times are these `fields` of a `kind` of row. Rounding by less than this `share` of the typical step passes.
    """
    if jax.config.jax_enable_x64 or not (loss := loss_in_float32(mesh)):
        return
    if np.abs(mesh.astype(np.float32) - mesh).max() < share * np.median(np.diff(mesh)):
        return
    if _reads_time(model, kind, fields):
        message = f"The model reads t, but float32 cannot hold times: {loss}, or {USE_FLOAT64}."
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _reads_time(model: FeynmanKac, kind: type, fields: tuple[str, ...]) -> bool:
    u = one_row(model.inputs)
    traced = trace_model(model, u)
    x = traced.initial.result

    def step(time: Array, u: Row, noise: Noise, x: Particle) -> PyTree:
        timed = lambda node: node._replace(**{name: jnp.full_like(getattr(node, name), time) for name in fields})
        u = jax.tree.map(lambda node: timed(node) if is_point(node) else node, u, is_leaf=is_point)
        return traced.transition(noise, x, u), traced.log_potential(None, x, x, u)

    is_point = lambda node: isinstance(node, kind)
    return 0 in Dependence(step, jnp.float32(0), u, noise_type(model.noise_shape, x), x).inputs_of()


def _at_start(fn: Function, argument: PyTree, point: MeshPoint) -> PyTree:
    return fn(argument)


def _over_step(fn: Function, first: PyTree, second: PyTree, point: MeshPoint) -> PyTree:
    return fn(first, second, point.previous_time, point.step_before)


def _log_potential(potential: protocols.Field, x_prev: Particle, x: Particle, point: MeshPoint) -> Array:
    value = potential(x, point.time)
    if jnp.shape(value) != ():
        raise ValueError(f"potential returned shape {jnp.shape(value)}; it must return a scalar. Sum the components.")
    # An infinite potential counts for nothing over a step of no length.
    with own_modes():
        return -point.step_after * jnp.where(point.step_after > 0, value, 0)
