"""Fixed-lag smoothing: the last few steps of each particle's line of ancestors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpf.engine import State
from jaxpf.model import FeynmanKac
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.cumulative import take
from jaxpf.runtime.arguments import check_count, check_function_of_state
from jaxpf.runtime.internal import Dependence
from jaxpf.runtime.staging import one_row
from jaxpf.runtime.tangents import map_living
from jaxpf.smoothing.protocol import Smoother


def fixed_lag(lag: int, of: Callable[[Any], Any] | None = None) -> Smoother:
    """A smoother for `jaxpf.online` that estimates the means of x[t − lag], …, x[t] given the rows up to t.

    They are stacked oldest first, with NaN for steps before 0. It needs no density, and costs O(N·lag) a step.

    Args:
        lag: How many steps to look back.
        of: A function of one state, whose means are taken in place of the state's.
    """
    return FixedLag(check_function_of_state(of, "of"), check_count(lag, "lag", 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedLag(Smoother):
    """Each particle carries a window of values."""

    of: Callable[[Any], Any] | None
    lag: int = dataclasses.field(metadata={"static": True})

    def start(self, model: FeynmanKac, state: State, u: Any) -> Any:
        if self.lag and model.collapsed is not None and self._reads_moments(one_row(state.particles)):
            raise ValueError(
                "fixed_lag can smooth only the sampled part of a Rao–Blackwellised model: an earlier step's Kalman "
                "mean has not seen the later rows. Pass of=lambda x: x.sampled. For the linear part, use "
                'smooth(method="genealogy"), or add its lags to the linear state.'
            )
        return jax.tree.map(lambda x: jnp.repeat(x[:, None], self.lag + 1, axis=1), self._values(state))

    def update(
        self, stream: Stream, model: FeynmanKac, carried: Any, before: State, state: State, ancestors: Array, u: Any
    ) -> Any:
        slide = lambda window, x: jnp.concatenate([window[:, 1:], x[:, None]], axis=1)
        return jax.tree.map(slide, take(carried, ancestors), self._values(state))

    def estimate(self, carried: Any, state: State) -> Any:
        exists = state.stream.step + jnp.arange(-self.lag, 1) >= 0
        blank = lambda x: jnp.where(exists.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan)
        return jax.tree.map(blank, super().estimate(carried, state))

    def _reads_moments(self, x: Any) -> bool:
        return self.of is None or max(Dependence(self.of, x).inputs_of(), default=-1) >= len(jax.tree.leaves(x.sampled))

    def _values(self, state: State) -> Any:
        return state.particles if self.of is None else map_living(self.of, state.weights.log, state.particles)
