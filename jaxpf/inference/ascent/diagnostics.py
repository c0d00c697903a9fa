"""Why a fit skipped a step, and whether its steps follow the gradient or the gradient's noise."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpf.inference.parameters import names_of
from jaxpf.protocols import Params
from jaxpf.runtime.failure import on_host

# One standard error from the maximum costs 1/2 in log-likelihood.
MAX_LOSS, MAX_GAIN = 0.25, 0.5
MIN_STEPS = 10
MAX_JUDGED = 32


class Cause(enum.IntEnum):
    """Why a step was skipped."""

    NONE = 0
    PRIOR = 1
    NO_WEIGHT = 2
    LIKELIHOOD = 3
    PRIOR_GRADIENT = 4
    GRADIENT = 5
    UPDATE = 6


_FIND_STEP = "particle_filter(key, build_model(params), n).check() names the step of the filter that fails."
_ADVICE = {
    Cause.PRIOR: "log_prior was not finite. Start inside its support, and fit unconstrained parameters such as logs.",
    Cause.NO_WEIGHT: f"every particle had weight zero. Use more particles, another start or, if the parameters "
    f"have run away, a smaller learning rate. {_FIND_STEP}",
    Cause.LIKELIHOOD: "the likelihood was NaN, as when a parameter leaves its range. Fit unconstrained parameters such "
    f"as logs, or use a smaller learning rate. {_FIND_STEP}",
    Cause.PRIOR_GRADIENT: "the gradient of log_prior was not finite.",
    Cause.GRADIENT: "the likelihood was finite but its gradient in {} was not. Look for a sqrt, log or power of zero, "
    "or a jnp.where whose unused side is NaN. If the dynamics are unstable, the pathwise gradient may have overflowed: "
    'try gradient="score", or a discount.',
    Cause.UPDATE: "the gradient was finite but the optimiser's update was not. Use a smaller learning rate, or clip "
    "the gradient with optax.clip_by_global_norm.",
}


class Watch(NamedTuple):
    """For each number in the parameters: sums over the second half of a fit, and the last step's values."""

    was_not_finite: Array
    was_not_zero: Array
    gradient: Array
    update: Array
    has_previous: Array
    num_steps: Array
    squared_changes: Array
    """Of the gradient from one step to the next, which is mostly noise."""
    squared_updates: Array
    update_products: Array

    @classmethod
    def start(cls, params: Params) -> "Watch":
        zeros = jnp.zeros(ravel_pytree(params)[0].shape, jnp.float32)
        return cls(zeros > 0, zeros > 0, zeros, zeros, jnp.zeros((), bool), jnp.int32(0), zeros, zeros, zeros)

    def after(self, cause: Array, gradient: Params, update: Params, past_half: Array) -> "Watch":
        """`past_half` is the step's number, counted from the first of the second half."""
        gradient, update = jax.lax.stop_gradient([ravel_pytree(x)[0].astype(jnp.float32) for x in (gradient, update)])
        taken = cause == Cause.NONE
        counts = taken & self.has_previous & (past_half >= 0)
        # The sums start afresh if a resumed fit has moved the halfway point on.
        add = lambda total, term: jnp.where(past_half > 0, total, 0) + jnp.where(counts, term, 0)
        return Watch(
            self.was_not_finite | ((cause == Cause.GRADIENT) & ~jnp.isfinite(gradient)),
            self.was_not_zero | (gradient != 0),
            jnp.where(taken, gradient, self.gradient),
            jnp.where(taken, update, self.update),
            self.has_previous | taken,
            add(self.num_steps, jnp.int32(1)),
            add(self.squared_changes, (gradient - self.gradient) ** 2),
            add(self.squared_updates, update**2),
            add(self.update_products, update * self.update),
        )


def why_skipped(causes: Array | None, watch: Watch | None, params: Params) -> str:
    """Each cause that arose, the commonest first."""
    if causes is None or watch is None:
        return f"The likelihood, the prior, a gradient or the update was not finite. {_FIND_STEP}"
    codes, flags = on_host(causes, watch.was_not_finite)
    names = names_of(params, watch.num_steps.ndim)
    culprits = list(dict.fromkeys(names[k] for k in np.argwhere(flags)[:, -1]))
    listed = ", ".join(culprits[:5]) + " and others" * (len(culprits) > 5)
    found = sorted(_ADVICE, key=lambda cause: -(codes == cause).sum())
    return " ".join(
        f"In {len(at)} step{'s' * (len(at) > 1)}, from step {at[:, -1].min()}, {_ADVICE[cause].format(listed)}"
        for cause in found
        if len(at := np.argwhere(codes == cause))
    )


def swamping(watch: Watch, params: Params, by_batches: bool = False) -> str | None:
    """Whether the gradient's noise keeps some parameter a fair part of a standard error from the maximum.

    Near a maximum, steps of η times a gradient whose noise has variance s² lose η·s² / 4 of log-likelihood on average,
    whatever the curvature. η is read off the steps themselves, whose autocorrelation shows any momentum.
    A network that is fitted by batches is not meant to come so near.
    """
    if by_batches and watch.gradient.shape[-1] > MAX_JUDGED:
        return None
    sums = watch.num_steps, watch.squared_changes, watch.squared_updates, watch.update_products
    count, changes, squares, products = (x.astype(float) for x in on_host(*sums))
    count = count[..., None]
    with np.errstate(all="ignore"):
        noise, correlation = np.sqrt(changes / (2 * count)), np.clip(products / squares, 0, 0.9)
        loss = noise * np.sqrt(squares / count * (1 + correlation) / (1 - correlation)) / 4
    loss = np.where(count >= MIN_STEPS, np.nan_to_num(loss, posinf=np.inf), 0)
    worst = np.unravel_index(loss.argmax(), loss.shape)
    if loss[worst] <= MAX_LOSS:
        return None
    name = names_of(params, watch.num_steps.ndim)[worst[-1]]
    return (
        f"Noise swamps the steps of this fit. The gradient in {name} has a standard "
        f"deviation of about {noise[worst]:.2g} from step to step, which costs about {loss[worst]:.2g} in "
        "log-likelihood. jaxpf.compare_gradients shows whether another estimator or a discount is quieter. Otherwise "
        f"use {'a larger batch_size, ' * by_batches}more particles or replicates, or a learning rate that is smaller "
        "or decays."
    )


def ignored(watch: Watch, params: Params) -> str | None:
    """Whether some parameter had a gradient of exactly zero throughout. In a network, idle units may have."""
    flags, num_steps = on_host(watch.was_not_zero, watch.num_steps)
    idle = ~flags.reshape(-1, flags.shape[-1]).any(axis=0)
    if not idle.any() or idle.size > MAX_JUDGED or num_steps.min() < MIN_STEPS:
        return None
    return (
        f"The gradient in {names_of(params, num_steps.ndim)[idle.argmax()]} was exactly zero at every step, so its "
        "value is no estimate. The model does not use it, or uses it where this estimator cannot see: in a comparison "
        'or, for gradient="score", in a draw but not in its density.'
    )


def still_rising(log_z: Array, watch: Watch) -> str | None:
    """Whether the last quarter of the steps gained on the third by more than their noise. A network's always does."""
    (values,), quarter = on_host(log_z), log_z.shape[-1] // 4
    if 2 * quarter < MIN_STEPS or watch.gradient.shape[-1] > MAX_JUDGED:
        return None
    with np.errstate(invalid="ignore"):
        half = values[..., -2 * quarter :].astype(float)
        gain, noise = (half[..., quarter:] - half[..., :quarter]).mean(axis=-1), np.diff(half).std(axis=-1)
    if not (is_rising := gain > MAX_GAIN + 4 * noise / np.sqrt(quarter)).any():
        return None
    return (
        f"This fit has not arrived: log Z still rose by about {gain[is_rising].max():.2g} over its last {quarter} "
        "steps. Go on with resume=, or use a larger learning rate."
    )
