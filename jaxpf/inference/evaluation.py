"""What replicated filters tell: the log-likelihood with its standard error, and how many particles are enough.

The variance of log Z falls about like 1 / N, and PMMH wants it near 1.
"""

import dataclasses
import functools
import inspect
import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.filter import FilterResult, particle_filter, run_filter
from jaxpf.model import Model
from jaxpf.protocols import Function
from jaxpf.replicates import replicate
from jaxpf.runtime.arguments import check_count, check_key, check_positive
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.internal import is_plain_call
from jaxpf.runtime.system.progress import Progress, reporting
from jaxpf.runtime.trees import frozen_pytree, is_traced

# With a standard deviation above this, the mean of Z rests on runs that are too rare to have been seen.
MAX_SD = 2


@frozen_pytree
class LogLikelihood:
    """What `log_likelihood` returns.

    Attributes:
        log_z: The log of the mean of the replicates' Ẑ. It is taken in each series of a panel, or each block of a
            blocked model, and then summed.
        standard_error: Its Monte Carlo error, by the jackknife.
        replicates: Each filter's log Z, with a column for each series or block.
        series_log_z: Each one's term of `log_z`, if there are series or blocks.
    """

    log_z: Array
    standard_error: Array
    replicates: Array
    series_log_z: Array | None

    @property
    def block_log_z(self) -> Array | None:
        """`series_log_z`, under the name that a blocked model's filter gives it."""
        return self.series_log_z

    @staticmethod
    @jax.jit
    def of(replicates: Array) -> "LogLikelihood":
        """From the filters' log Z."""
        count, top = len(replicates), jax.lax.stop_gradient(replicates.max(axis=0))
        offsets = replicates - jnp.where(jnp.isfinite(top), top, 0)[None]
        without = log_sums_without_each(offsets)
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


def log_sums_without_each(log_z: Array) -> Array:
    """For the jackknife. Sums from both ends leave out each row in turn, with no subtraction to lose the rest in."""
    running = lambda x: jax.lax.cumlogsumexp(jnp.concatenate([jnp.full_like(x[:1], -jnp.inf), x[:-1]]))
    return jnp.logaddexp(running(log_z), running(log_z[::-1])[::-1])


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
    run = _filter_for(options)
    one = lambda key: terms_of(run(key, model, num_particles))
    return LogLikelihood.of(replicate(one, key, check_count(num_replicates, "num_replicates", 2), progress=progress))


def _filter_for(options: dict[str, Any]) -> Function:
    """`particle_filter` with these options. Outside `jit` and `grad`, one program serves many numbers of rows."""
    inspect.signature(particle_filter).bind(None, None, None, **options)
    return functools.partial(run_filter, is_padded=is_plain_call(), **options)


def terms_of(run: FilterResult) -> Array:
    """log Z, or each series' or block's term of it."""
    return next(x for x in (run.series_log_z, run.block_log_z, run.log_z) if x is not None)


FEWEST, FIRST = 8, 64
# A very noisy filter's variance says little of how many particles it needs, so one round raises N by this at most.
LONGEST_LEAP = 16


@dataclasses.dataclass(frozen=True)
class ParticleChoice:
    """What `choose_particles` returns. It can be passed as `num_particles` itself.

    Attributes:
        num_particles: The fewest that were found to meet the target, or else the most that were allowed.
        variance: That of log Z with so many. It is infinite if a filter failed.
        target: The variance that was asked for.
        trials: The variance at each number that was tried.
    """

    num_particles: int
    variance: float
    target: float
    trials: dict[int, float]

    def __index__(self) -> int:
        return self.num_particles

    def check(self) -> None:
        """Raises if filters fail even with the most particles allowed. Warns if those miss the target."""
        if math.isinf(self.variance):
            raise ValueError(
                f"Some filters fail even with {self.num_particles:,} particles. "
                "particle_filter(key, model, n).check() names the step that fails."
            )
        if self.variance > self.target:
            warnings.warn(
                f"With {self.num_particles:,} particles the variance of log Z is still {self.variance:.3g}. Raise "
                "max_particles, try jaxpf.twist or quasi=True, or look for an outlier or parameters far from the data.",
                RuntimeWarning,
                stacklevel=2,
            )


def choose_particles(
    key: Array,
    model: Model,
    *,
    target_variance: float = 1.0,
    num_replicates: int = 100,
    max_particles: int = 16_384,
    progress: Progress = None,
    **options: Any,
) -> ParticleChoice:
    """The fewest particles, among 8, 12, 16, 24, 32, …, with which the variance of log Z meets a target.

    PMMH gives the most for its cost near a variance of 1. Each number that is tried is compiled, so this is for
    use outside `jit`.

    Args:
        key: A PRNG key.
        model: The model at parameters near the middle of the posterior. For `pmmh(twist=True)`, twist it first.
        target_variance: The largest variance to accept.
        num_replicates: The filters behind each variance. With 100, it is good to about 15%.
        max_particles: The most to try.
        progress: As in `replicate`.
        **options: Those of `particle_filter`, such as `resampler` and `quasi`.
    """
    check_positive(target_variance=target_variance)
    most, count = check_count(max_particles, "max_particles"), check_count(num_replicates, "num_replicates", 2)
    ladder = sorted({*doublings(FEWEST, most), *doublings(3 * FEWEST // 2, most)})
    with_options = _filter_for(options)

    def variance_with(size: int) -> float:
        run = lambda key: with_options(key, model, size).log_z
        log_z = replicate(run, jax.random.fold_in(check_key(key), size), count, progress=progress and report)
        if is_traced(log_z):
            raise TypeError("choose_particles picks an array's size, so it cannot run under jit or vmap.")
        return float(np.var(np.asarray(log_z, float), ddof=1)) if np.isfinite(log_z).all() else math.inf

    trials: dict[int, float] = {}
    untried, size, best = ladder, min(FIRST, most), most
    with reporting(progress, math.inf, "choose_particles") as report:
        while untried:
            trials[size] = variance = variance_with(size)
            if variance <= target_variance:
                best, untried = size, [n for n in untried if size * variance / target_variance / 1.2 <= n < size]
            else:
                untried = [n for n in untried if n > size]
            size = next_size(untried or [size], size, variance / target_variance)
    return ParticleChoice(best, trials[best], float(target_variance), dict(sorted(trials.items())))


def next_size(sizes: Sequence[int], size: int, excess: float, leap: float = LONGEST_LEAP) -> int:
    """The first of `sizes` that should do, or the last, if with `size` the variance is `excess` times its target."""
    return next((n for n in sizes if n >= size * min(excess, leap)), sizes[-1])


def doublings(size: int, most: int) -> list[int]:
    """`size`, twice that, and so on up to `most`. Few different sizes mean few compiles."""
    return [size << k for k in range(most.bit_length()) if size << k < most] + [most]
