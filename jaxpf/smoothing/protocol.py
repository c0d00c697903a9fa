"""What the online filter asks of a smoother: a value for each particle, whose weighted mean is the estimate."""

import abc
from typing import Any

from jax import Array

from jaxpf.engine import State
from jaxpf.filter import weighted_mean
from jaxpf.model import FeynmanKac
from jaxpf.randomness.noise import Stream


class Smoother(abc.ABC):
    """A pytree that is updated after each step. The states that it sees have the filtering weights."""

    @abc.abstractmethod
    def start(self, model: FeynmanKac, state: State, u: Any) -> Any:
        """What the particles of step 0 carry."""

    @abc.abstractmethod
    def update(
        self, stream: Stream, model: FeynmanKac, carried: Any, before: State, state: State, ancestors: Array, u: Any
    ) -> Any:
        """What the particles of `state` carry, from what those of `before` did."""

    def estimate(self, carried: Any, state: State) -> Any:
        return weighted_mean(state.log_weights, carried)

    def check(self, estimate: Any) -> None:  # noqa: B027
        """Raises if the smoother failed although the filter did not."""
