"""A log-likelihood with its standard error, from replicated filters."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.filter import FilterResult, particle_filter
from jaxpf.model import Model
from jaxpf.replicates import replicate
from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.system.progress import Progress
from jaxpf.runtime.trees import frozen_pytree

# With a standard deviation above this, the mean of Z rests on runs that are too rare to have been seen.
MAX_SD = 2


@frozen_pytree
class LogLikelihood:
    """What `log_likelihood` returns.

    Attributes:
        log_z: The log of the mean of the replicates' Ẑ. For a panel, that is taken in each series, and then summed.
        standard_error: Its Monte Carlo error, by the jackknife.
        replicates: Each filter's log Z, with a column for each series of a panel.
        series_log_z: For a panel, each series' term of `log_z`.
    """

    log_z: Array
    standard_error: Array
    replicates: Array
    series_log_z: Array | None

    @staticmethod
    @jax.jit
    def of(replicates: Array) -> "LogLikelihood":
        """From the filters' log Z."""
        count, top = len(replicates), jax.lax.stop_gradient(replicates.max(axis=0))
        offsets = replicates - jnp.where(jnp.isfinite(top), top, 0)[None]
        # Sums from both ends give the mean without each replicate, with no subtraction to lose it in.
        running = lambda x: jax.lax.cumlogsumexp(jnp.concatenate([jnp.full_like(x[:1], -jnp.inf), x[:-1]]))
        without = jnp.logaddexp(running(offsets), running(offsets[::-1])[::-1])
        variance = jnp.where(jnp.isinf(without).any(axis=0), jnp.inf, (count - 1) * without.var(axis=0))
        terms = jax.nn.logsumexp(replicates, axis=0) - math.log(count)
        return LogLikelihood(terms.sum(), jnp.sqrt(variance.sum()), replicates, terms if terms.ndim else None)

    def check(self) -> None:
        """Raises if there is no estimate. Warns if the filters are too noisy for the standard error to be trusted."""
        log_z, replicates = on_host(self.log_z, self.replicates)
        if not np.isfinite(log_z).all():
            raise ValueError(
                f"The log-likelihood is {'NaN' if np.isnan(log_z).any() else '−inf, since every filter died'}. "
                "particle_filter(key, model, n).check() names the step that fails."
            )
        with np.errstate(invalid="ignore"):
            sd = np.nan_to_num(replicates.std(axis=log_z.ndim, ddof=1), nan=np.inf, posinf=np.inf).max()
        if sd > MAX_SD:
            noise = "Some filters died" if np.isinf(sd) else f"The filters' log Z has a standard deviation of {sd:.2g}"
            message = f"{noise}, so the estimate is probably too low, and its error too small. Use more particles."
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def log_likelihood(
    key: Array,
    model: Model,
    num_particles: int,
    *,
    num_replicates: int = 10,
    progress: Progress = None,
    **options: Any,
) -> LogLikelihood:
    """The log-likelihood and its standard error, from several filters that spread over JAX's devices.

    Args:
        key: A PRNG key.
        model: The model.
        num_particles: As in `particle_filter`.
        num_replicates: The number of filters, at least 2.
        progress: As in `replicate`.
        **options: Those of `particle_filter`, such as `resampler` and `quasi`.
    """
    one = lambda key: terms_of(particle_filter(key, model, num_particles, **options))
    return LogLikelihood.of(replicate(one, key, check_count(num_replicates, "num_replicates", 2), progress=progress))


def terms_of(run: FilterResult) -> Array:
    """log Z, or each series' term of it."""
    return run.log_z if run.series_log_z is None else run.series_log_z
