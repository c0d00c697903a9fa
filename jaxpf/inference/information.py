"""The observed information, standard errors from it, and their Monte Carlo error."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_factor, cho_solve
from jax.typing import ArrayLike

from jaxpf.engine.gradients.by_block import NO_CURVATURE
from jaxpf.inference.parameters import Constraints, Space
from jaxpf.inference.target import BuildModel, Prior, Target, pool, sum_over_series
from jaxpf.protocols import Params, PyTree
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.trees import frozen_pytree, is_traced

# The jackknife leaves out one of at most this many groups of replicates.
MAX_GROUPS = 100
MIN_EFFECTIVE_REPLICATES = 10
MAX_RELATIVE_NOISE = 0.5

LogZ = Callable[[Array, Array, Array], Array]
"""Of a position, a key and a series."""
Each = Callable[[Callable[[Array, Array], PyTree]], PyTree]
Derivatives = Callable[[Array], tuple[Array, Array]]
"""The pooled gradient and Hessian, as a function of the filters' log Z."""


@frozen_pytree
class Information:
    """What `observed_information` returns. The matrices follow the order of `jax.flatten_util.ravel_pytree`.

    Under constraints all are on the natural scale, and are zero for a fixed parameter.

    Attributes:
        matrix: Minus the Hessian of the log-likelihood, plus the log prior if one was given.
        covariance: Its inverse; NaN unless it is positive definite.
        standard_errors: The square roots of that one's diagonal, as a pytree like the parameters.
        monte_carlo_errors: The standard deviation of each standard error from one key to another.
        effective_replicates: How many filters count, once they are weighted by their estimates of Z.
    """

    matrix: Array
    covariance: Array
    standard_errors: Params
    monte_carlo_errors: Params
    effective_replicates: Array

    def check(self) -> None:
        """Raises if there are no standard errors. Warns if they are mostly noise, or their error is unknown."""
        matrix, covariance, effective = on_host(self.matrix, self.covariance, self.effective_replicates)
        if not np.isfinite(matrix).all():
            raise ValueError(
                "The information is not finite: every filter died, one was NaN, or a step left the parameters' range. "
                "particle_filter(key, build_model(params), n).check() names a step of the filter that fails."
            )
        if not np.isfinite(covariance).all():
            raise ValueError(
                "The information is not positive definite. The parameters are not at a maximum, one of them is not "
                "identified, or the estimate is too noisy and needs more particles or replicates."
            )
        if effective.min() < MIN_EFFECTIVE_REPLICATES:
            message = (
                f"The information rests on {effective.min():.1f} effective replicates. Use more, or more particles."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            return
        errors, noise = (on_host(*jax.tree.leaves(tree)) for tree in (self.standard_errors, self.monte_carlo_errors))
        if (
            worst := max((a / np.where(b > 0, b, 1)).max(initial=0) for a, b in zip(noise, errors, strict=True))
        ) > MAX_RELATIVE_NOISE:
            message = f"A standard error has a Monte Carlo error of {worst:.0%}. Use more replicates or more particles."
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def observed_information(
    key: Array,
    build_model: BuildModel,
    params: Params,
    *,
    num_particles: int,
    num_replicates: int = 100,
    step: Params = None,
    log_prior: Prior | None = None,
    resampler: ResamplerLike = "systematic_partition",
    ess_threshold: ArrayLike | None = None,
    gradient: str = "pathwise",
    constraints: Constraints | None = None,
) -> Information:
    """The curvature at `params` of the log of the mean Z of several filters, and the standard errors that it implies.

    Args:
        key: A PRNG key.
        build_model: Parameters -> model.
        params: A maximum of the likelihood, or of the posterior: any pytree of real numbers.
        num_particles: As in `particle_filter`.
        num_replicates: The number of filters, at least 2.
        step: None differentiates twice, which needs a model without kinks. A number, or a pytree like `params`, takes
            central differences of gradients instead. About half a standard error is a good step.
        log_prior: Parameters -> log density, whose curvature is added.
        resampler: As in `particle_filter`.
        ess_threshold: As in `particle_filter`.
        gradient: As in `particle_filter`.
        constraints: As in `fit`. `step` is then on the log or logit scale.
    """
    options = {"num_particles": num_particles, "resampler": resampler, "ess_threshold": ess_threshold}
    target, free = Target.of(build_model, log_prior, params, constraints, "params", gradient=gradient, **options)
    count, step = check_count(num_replicates, "num_replicates", 2), check_step(step, target.space, free)
    return estimate_information(check_key(key), target.by_series(free), free, step, count=count)


def check_step(step: Params, space: Space, free: Params) -> Array | None:
    """One step for each free number."""
    if step is None:
        return None
    spread = space.per_free(step, free, "The step of the information")
    if not is_traced(step) and not all(np.all(np.isfinite(x) & (np.asarray(x) > 0)) for x in jax.tree.leaves(step)):
        raise ValueError(f"The step of the information is {step}; it must be positive and finite.")
    return ravel_pytree(spread)[0]


@compiled_afresh
def estimate_information(key: Array, target: Target, free: Params, step: Array | None, *, count: int) -> Information:
    if len(target.blocks(free) or ()) > 1:
        raise ValueError(NO_CURVATURE)
    (position, unravel), space = ravel_pytree(free), target.space
    log_z, each = lambda position, *job: target.log_z(unravel(position), *job), lambda fn: target.each(fn, key, count)
    if step is None:
        log_zs, derivatives = _by_second_derivatives(each, log_z, position)
    else:
        log_zs, derivatives = _by_differences(each, log_z, position, step)
    to_natural = lambda x: ravel_pytree(space.natural(unravel(x)))[0]
    natural, like_params = ravel_pytree(space.natural(free))
    times = lambda *matrices: functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)
    if not space.is_identity:
        slopes = jax.jacfwd(to_natural)(position)
        back = jnp.linalg.pinv(slopes / (sizes := jnp.linalg.norm(slopes, axis=0))) / sizes[:, None]

    def unbent(gradient: Array, hessian: Array) -> Array:
        """Away from a maximum, the map to the natural scale adds a curvature of its own. This takes it out."""
        if space.is_identity:
            return hessian
        return hessian - jax.hessian(lambda x: times(gradient, back, to_natural(x)))(position)

    hessian, log_prior = lambda log_zs: unbent(*derivatives(log_zs)), lambda x: target.log_prior(unravel(x))
    curvature = -hessian(log_zs) - unbent(jax.grad(log_prior)(position), jax.hessian(log_prior)(position))
    matrix = (curvature + curvature.T) / 2
    covariance = loadings = cho_solve(cho_factor(matrix), jnp.eye(position.size, dtype=matrix.dtype))
    if not space.is_identity:
        loadings = times(slopes, covariance)
        matrix, covariance = times(back.T, matrix, back), times(loadings, slopes.T)
    errors = jnp.sqrt(covariance.diagonal())

    # A jackknife, linearised so that it does not need every partial matrix to be positive definite.
    groups = min(count, MAX_GROUPS)
    without = lambda group: hessian(jnp.where(jnp.arange(count) % groups == group, -jnp.inf, log_zs))
    shift = lambda group: (times(loadings, without(group)) * loadings).sum(axis=1)
    shifts = lax.map(shift, jnp.arange(groups))
    noise = jnp.sqrt((groups - 1) * shifts.var(axis=0)) / (2 * jnp.where(errors == 0, 1, errors))
    effective = 1 / (jax.nn.softmax(log_zs) ** 2).sum(axis=-1).max()
    errors, noise = (like_params(x.astype(natural.dtype)) for x in (errors, noise))
    return Information(matrix, covariance, errors, noise, effective)


def _by_second_derivatives(each: Each, log_z: LogZ, position: Array) -> tuple[Array, Derivatives]:
    """Each filter's log Z, and the derivatives. In each series, the Hessian is ∇²Z / Z − (∇Z / Z)²."""

    def score(position: Array, *job: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(log_z)(position, *job)
        return gradient, (value, gradient)

    hessians, (log_zs, scores) = each(lambda *job: jax.jacfwd(score, has_aux=True)(position, *job))

    def derivatives(log_zs: Array, hessians: Array, scores: Array) -> tuple[Array, Array]:
        centred = scores - (gradient := pool(log_zs, scores))
        return gradient, pool(log_zs, hessians + centred[:, :, None] * centred[:, None, :])

    return log_zs, lambda log_zs: sum_over_series(derivatives, log_zs, hessians, scores)


def _by_differences(each: Each, log_z: LogZ, position: Array, step: Array) -> tuple[Array, Derivatives]:
    """The same from pooled gradients on either side, which share keys. log Z has axes (point, series, replicate)."""
    points = position + jnp.concatenate([jnp.diag(step), -jnp.diag(step)])
    log_zs, scores = lax.map(lambda point: each(lambda *job: jax.value_and_grad(log_z)(point, *job)), points)

    def derivatives(log_zs: Array) -> tuple[Array, Array]:
        above, below = jnp.split(jax.vmap(functools.partial(sum_over_series, pool))(log_zs, scores), 2)
        return (above + below).diagonal() / 2, (above - below) / (2 * step[:, None])

    return log_zs, derivatives
