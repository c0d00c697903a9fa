"""Whether to keep a twist, from pilot runs with it and without.

A twist that has settled on one mode gives a steady estimate that is too low, so its variance alone would not show it.
"""

import enum
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxpf.runtime.failure import on_host

PLAIN_PARTICLES = 128
TWISTED_PARTICLES = 64
# Pilots come in batches. One settles a clear case, a doubt takes at least ENOUGH runs, and none takes more than MOST.
BATCH, ENOUGH, MOST = 4, 16, 128
# A twist is cleared of missing a mode once it is known to lose less than this much of log Z.
TOLERATED_LOSS = 0.25
# One batch seldom shows this gain in variance by chance.
CLEAR_GAIN = 5


class Outcome(enum.IntEnum):
    """From `NOISY` on, the twist is dropped."""

    KEPT = 0
    UNCHECKED = 1
    ADRIFT = 2
    NOISY = 3
    TOO_LOW = 4
    TWO_MODES = 5


_FELL_BACK = " The filter runs untwisted, and needs as many particles as it did. quasi=True may help instead."
_MESSAGES = {
    Outcome.UNCHECKED: "The posterior may have two modes, of which a twist follows one, and the plain filter is too "
    "noisy to tell. log Z may be too low. Compare it with a plain filter of many particles.",
    Outcome.ADRIFT: "The twist's fit did not settle, and log Z may still be very noisy. If it had a start, leave that "
    "out. Otherwise try another key, a less vague initial law, or float64.",
    Outcome.NOISY: "The twist did not lower the variance of log Z in pilot runs: its fit diverged, or no quadratic "
    f"suits these potentials.{_FELL_BACK}",
    Outcome.TOO_LOW: "The twist gave a lower Z than the plain filter in pilot runs: the posterior has two modes or "
    f"more, or the fit diverged.{_FELL_BACK}",
    Outcome.TWO_MODES: f"The posterior seems to have two modes, of which a twist would follow one.{_FELL_BACK}",
}


class Evidence(NamedTuple):
    """log Z of the `runs` of each kind so far, whether the plain ones showed two modes, and what follows from that."""

    runs: Array
    plain: Array
    twisted: Array
    two_modes: Array
    outcome: Array
    wants_more: Array

    @classmethod
    def none(cls, dtype: DTypeLike) -> "Evidence":
        zero, log_z = jnp.int32(0), jnp.zeros(MOST, dtype)
        return cls(zero, log_z, log_z, jnp.zeros((), bool), zero, jnp.ones((), bool))

    def add(self, plain: Array, twisted: Array, two_modes: Array) -> "Evidence":
        put = lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new.astype(old.dtype), self.runs, 0)
        # A plain run that is NaN counts as one that died, or no comparison with the others would hold.
        log_z = put(self.plain, jnp.where(jnp.isnan(plain), -jnp.inf, plain)), put(self.twisted, twisted)
        return Evidence(self.runs + BATCH, *log_z, self.two_modes | two_modes, *self[-2:])._judged()

    def _judged(self) -> "Evidence":
        summaries = jax.vmap(self._summary)(jnp.stack([self.plain, self.twisted]))
        (plain, twisted), (plain_error, error), (plain_variance, variance) = summaries
        loss, error = plain - twisted, jnp.hypot(plain_error, error)
        # One lucky run can carry the mean of a noisy filter, and the standard error does not show it.
        is_repeated = ((self.plain > twisted) & (jnp.arange(MOST) < self.runs)).sum() >= 2
        exceeds = lambda errors: is_repeated & (loss > errors * error + 0.02)
        gains_under = lambda gain: gain * TWISTED_PARTICLES * variance > PLAIN_PARTICLES * plain_variance + 1e-3
        dies_more = jnp.isinf(self.twisted).sum() > jnp.isinf(self.plain).sum() + self.runs // 4
        is_noisy = ~jnp.isfinite(twisted) | dies_more | gains_under(1)
        may_miss = self.two_modes & (loss + 3 * error > TOLERATED_LOSS)
        causes = {
            Outcome.TOO_LOW: exceeds(3),
            Outcome.TWO_MODES: may_miss,
            Outcome.NOISY: is_noisy,
            Outcome.UNCHECKED: self.two_modes & ((plain_error > TOLERATED_LOSS) | jnp.isinf(plain)),
        }
        outcome = jnp.select(list(causes.values()), [jnp.int32(cause) for cause in causes], jnp.int32(Outcome.KEPT))
        is_unclear = is_noisy | gains_under(CLEAR_GAIN) | self.two_modes | (loss > TOLERATED_LOSS) | exceeds(2)
        in_doubt = jnp.where(self.runs < ENOUGH, is_unclear, (may_miss | exceeds(2)) & ~exceeds(4))
        return self._replace(outcome=outcome, wants_more=in_doubt & (self.runs < MOST))

    def _summary(self, log_z: Array) -> tuple[Array, Array, Array]:
        """The log of the mean Z, its standard error, and the variance of log Z, which is infinite if a run died."""
        is_run = jnp.arange(MOST) < self.runs
        mean = lambda x: jnp.where(is_run, x, 0).sum() / self.runs
        variance = lambda x: mean((x - mean(x)) ** 2) * self.runs / (self.runs - 1)
        top = jnp.where(is_run, log_z, -jnp.inf).max()
        z = jnp.exp(log_z - jnp.where(top == -jnp.inf, 0, top))
        error = jnp.where(mean(z) > 0, jnp.sqrt(variance(z) / self.runs) / mean(z), 0)
        return top + jnp.log(mean(z)), error, jnp.nan_to_num(variance(log_z - top), nan=jnp.inf, posinf=jnp.inf)


def warn_of(outcome: Array, stacklevel: int) -> None:
    """Warns unless this twist, and every other in its batch, was kept with no doubt."""
    (outcomes,) = on_host(outcome)
    if doubted := np.count_nonzero(outcomes):
        which = f"For {doubted} of {outcomes.size} twists: " if outcomes.size > 1 else ""
        warnings.warn(which + _MESSAGES[Outcome(int(outcomes.max()))], RuntimeWarning, stacklevel + 1)
