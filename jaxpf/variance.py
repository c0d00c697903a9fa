"""The variance of log Z from one run, by the particles' ancestry (Lee and Whiteley, 2018).

Each particle carries the index of its ancestor at step 0, its Eve. The more of the final weight lies in a few families,
beyond what the resamplings alone would put there, the larger the variance.
"""

import warnings

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxpf.engine import Settings, State, first_step, next_step, over_rows, trace_model
from jaxpf.model import FeynmanKac, check_model, row
from jaxpf.protocols import Row
from jaxpf.resampling.cumulative import take
from jaxpf.resampling.protocol import identity
from jaxpf.resampling.schemes import ResamplerLike, as_resampler
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_run, on_host
from jaxpf.runtime.trees import frozen_pytree


@frozen_pytree
class VarianceResult:
    """What `log_z_variance` returns.

    Attributes:
        log_z: The filter's estimate.
        variance: An estimate of var(Ẑ) / Z², which is that of `log_z` while it is small. It can be negative.
        num_eves: How many of step 0's particles still have descendants. With one, `variance` is 1 and says nothing.
        failed_at: The first step that failed, else −1. `variance` is then NaN.
    """

    log_z: Array
    variance: Array
    num_eves: Array
    failed_at: Array

    def check(self) -> None:
        """Raises if this run or any in this batch failed. Warns if no run's ancestry says anything of the variance."""
        check_run(self.log_z, self.failed_at)
        if (on_host(self.num_eves)[0] == 1).all():
            warnings.warn(
                "All particles descend from one of step 0's, so the variance is 1 whatever the truth. Use more "
                "particles or an ess_threshold, or take the variance of log_z over jaxpf.replicate.",
                RuntimeWarning,
                stacklevel=2,
            )


def log_z_variance(
    key: Array,
    model: FeynmanKac,
    num_particles: int,
    *,
    resampler: ResamplerLike = "multinomial",
    ess_threshold: ArrayLike | None = None,
) -> VarianceResult:
    """Runs a filter, and estimates the variance of its log Z from that run alone, in O(N) memory.

    It is valid for multinomial resampling only. With resampling at every step, Ẑ² times the estimate is unbiased
    for var(Ẑ) at any N ≥ 2. With an `ess_threshold` it is right as N grows. Either way N must be well above the
    number of resamplings for it to be precise.
    """
    check_model(model)
    settings = Settings.checked(model, resampler, ess_threshold)
    if settings.resampler is not as_resampler("multinomial"):
        raise ValueError(
            'The single-run variance is valid only for resampler="multinomial", whose ancestors are independent. '
            "For any other scheme, take the variance of log_z over jaxpf.replicate."
        )
    return _run(check_key(key), model, settings, size=check_count(num_particles, "num_particles", 2))


@compiled_afresh
def _run(key: Array, model: FeynmanKac, settings: Settings, *, size: int) -> VarianceResult:
    def step(carry: tuple[State, Array, Array], u: Row) -> tuple[tuple[State, Array, Array], None]:
        state, eves, generations = carry
        state, ancestors = next_step(settings, traced, state, u)
        # A multinomial draw is the identity with a chance of at most 1 / N^N.
        is_certain = settings.ess_threshold is None and model.may_resample is None
        resampled = True if is_certain else (ancestors != identity(size)).any()
        return (state, take(eves, ancestors), generations + resampled), None

    first_row = row(model.inputs, 0)
    traced = trace_model(model, first_row)
    first = first_step(settings, traced, key, size, first_row), identity(size), jnp.int32(1)
    state, eves, generations = over_rows(step, first, row(model.inputs, slice(1, None)))[0]
    weights = jax.nn.softmax(state.log_weights)
    families = jnp.zeros_like(weights).at[eves].add(weights)
    # 1 − (N / (N − 1))^generations · (1 − Σ families²), in logs since both factors may be very near one.
    log_unrelated = jnp.log1p(-jnp.minimum((families**2).sum() / families.sum() ** 2, 1))
    variance = -jnp.expm1(log_unrelated - generations * jnp.log1p(-1 / size))
    variance, num_eves = state.unless_failed(variance), jnp.where(state.failed_at < 0, (families > 0).sum(), 0)
    return VarianceResult(state.log_z, variance, num_eves, state.failed_at)
