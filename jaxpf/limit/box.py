"""The limiting particle system for the Ornstein–Uhlenbeck process in a box potential (the paper's section 7.1)."""

from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf import models
from jaxpf.limit.process import MAX_SETTING, LimitResult, simulate
from jaxpf.model import FeynmanKac
from jaxpf.models.path_integrals import MeshPoint
from jaxpf.runtime.arguments import check_range


def ou_box(
    key: Array,
    num_particles: int,
    *,
    scheme: str = "ssp_partition",
    horizon: ArrayLike = 5,
    theta: ArrayLike = 0.1,
    sigma: ArrayLike = 1,
    centre: ArrayLike = 0.5,
    half_width: ArrayLike = 0.1,
    height: ArrayLike = 6,
    weight_endpoint: bool = False,
    oversampling: ArrayLike | None = None,
) -> LimitResult:
    """The limit of a particle filter on `models.ou_box` as dt → 0, where `weight_endpoint` makes no difference."""
    # The discrete model's transition is exact over any step, so its functions serve at the times that thinning picks.
    model = models.ou_box(1, horizon=1, theta=theta, sigma=sigma, centre=centre, half_width=half_width, height=height)
    check_range(height, "height", 0, MAX_SETTING)
    return simulate(
        key,
        num_particles,
        initial=Partial(_initial, model),
        transition=Partial(_transition, model),
        potential=Partial(_potential, model),
        bound=height,
        horizon=horizon,
        scheme=scheme,
        noise_shape=(),
        oversampling=oversampling,
    )


def _initial(model: FeynmanKac, key: Array) -> Array:
    return model.initial(key, MeshPoint(time=0.0, previous_time=0.0, step_before=1.0, step_after=1.0))


def _transition(model: FeynmanKac, noise: Array, x: Array, t: Array, dt: Array) -> Array:
    return model.transition(noise, x, MeshPoint(time=t + dt, previous_time=t, step_before=dt, step_after=1.0))


def _potential(model: FeynmanKac, x: Array, t: Array) -> Array:
    return -model.log_potential(x, x, MeshPoint(time=t, previous_time=t, step_before=1.0, step_after=1.0))
