"""Smoothers that run beside the online filter, in memory that does not grow with the number of steps.

Each particle carries a value, which is updated at every step, and the estimate is the weighted mean of those values.
In fixed-lag smoothing the value is the last few states of the particle's ancestors. In PaRIS (Olsson and Westerborn,
2017) it is the expected sum of a term over the paths that end in the particle, averaged over a few backward draws,
which here are the Metropolis steps of Dau and Chopin (2023).
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpf.engine import State
from jaxpf.means import weighted_mean
from jaxpf.model import FeynmanKac, require, require_own_parents
from jaxpf.protocols import AdditiveTerm, Function, Particle, Particles, PyTree, Row, Statistic
from jaxpf.randomness.noise import Stream
from jaxpf.resampling.cumulative import take
from jaxpf.runtime.arguments import check_count, check_function_of_state
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.internal import Dependence
from jaxpf.runtime.tangents import map_living
from jaxpf.runtime.trees import as_pytree, frozen_pytree, one_row, static
from jaxpf.smoothing.backward import mcmc_parents
from jaxpf.smoothing.noiseless import needs_own_parents, running_part


class Smoother(abc.ABC):
    """A pytree that is updated after each step. The states that it sees have the filtering weights."""

    @abc.abstractmethod
    def start(self, model: FeynmanKac, state: State, u: Row) -> PyTree:
        """What the particles of step 0 carry."""

    @abc.abstractmethod
    def update(
        self, stream: Stream, model: FeynmanKac, carried: PyTree, before: State, state: State, ancestors: Array, u: Row
    ) -> PyTree:
        """What the particles of `state` carry, from what those of `before` did."""

    def estimate(self, carried: PyTree, state: State) -> PyTree:
        return weighted_mean(state.log_weights, carried)

    def check(self, estimate: PyTree) -> None:  # noqa: B027
        """Raises if the smoother failed although the filter did not."""


def fixed_lag(lag: int, of: Statistic | None = None) -> Smoother:
    """A smoother for `jaxpf.online` that estimates the means of x[t − lag], …, x[t] given the rows up to t.

    They are stacked oldest first, with NaN for steps before 0. It needs no density, and costs O(N·lag) a step.

    Args:
        lag: How many steps to look back.
        of: A function of one state, whose means are taken in place of the state's.
    """
    return FixedLag(check_function_of_state(of, "of"), check_count(lag, "lag", 0))


@frozen_pytree
class FixedLag(Smoother):
    """Each particle carries a window of values."""

    of: Statistic | None
    lag: int = static()

    def start(self, model: FeynmanKac, state: State, u: Row) -> PyTree:
        if self.lag and model.collapsed is not None and self._reads_moments(one_row(state.particles)):
            raise ValueError(
                "fixed_lag can smooth only the sampled part of a Rao–Blackwellised model: an earlier step's Kalman "
                "mean has not seen the later rows. Pass of=lambda x: x.sampled. For the linear part, use "
                'smooth(method="genealogy"), or add its lags to the linear state.'
            )
        return jax.tree.map(lambda x: jnp.repeat(x[:, None], self.lag + 1, axis=1), self._values(state))

    def update(
        self, stream: Stream, model: FeynmanKac, carried: PyTree, before: State, state: State, ancestors: Array, u: Row
    ) -> PyTree:
        slide = lambda window, x: jnp.concatenate([window[:, 1:], x[:, None]], axis=1)
        return jax.tree.map(slide, take(carried, ancestors), self._values(state))

    def estimate(self, carried: PyTree, state: State) -> PyTree:
        exists = state.stream.step + jnp.arange(-self.lag, 1) >= 0
        blank = lambda x: jnp.where(exists.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.nan)
        return jax.tree.map(blank, super().estimate(carried, state))

    def _reads_moments(self, x: Particle) -> bool:
        return self.of is None or max(Dependence(self.of, x).inputs_of(), default=-1) >= len(jax.tree.leaves(x.sampled))

    def _values(self, state: State) -> PyTree:
        return state.particles if self.of is None else map_living(self.of, state.weights.log, state.particles)


def paris(term: AdditiveTerm, *, first_term: Function | None = None, num_draws: int = 2) -> Smoother:
    """A smoother for `jaxpf.online` that estimates E[Σ term(x[s−1], x[s], u[s])] over all steps so far.

    Its memory is fixed, and its variance grows in proportion to the number of steps, not to its square. The model
    needs `log_transition`. The estimate carries no derivative.

    Args:
        term: `(x_prev, x, u) -> value`, any pytree. `u` is the row that `online.step` was given.
        first_term: `(x, u) -> value`, for step 0. By default that is `term(x, x, u)`.
        num_draws: The number of parents that each particle averages over, its own ancestor included.
    """
    if not callable(term) or not (first_term is None or callable(first_term)):
        raise TypeError("term and first_term must be functions, such as lambda x_prev, x, u: x_prev * x.")
    return Paris(as_pytree(term), as_pytree(first_term), check_count(num_draws, "num_draws", 2))


@frozen_pytree
class Paris(Smoother):
    """Each particle carries the expected sum over the paths that end in it."""

    term: AdditiveTerm
    first_term: Function | None
    num_draws: int = static()

    def start(self, model: FeynmanKac, state: State, u: Row) -> PyTree:
        require_own_parents(model, "paris", 'Use fixed_lag, or sum along the paths of smooth(method="genealogy").')
        require(model, "paris", "log_transition")
        needs_own_parents(model, u)
        sums = self._terms(state.particles, state.particles, u)
        if self.first_term is None:
            return sums
        first = jax.vmap(self.first_term, (0, None))(state.particles, u)
        shapes = [jax.tree.map(lambda x: list(x.shape[1:]), tree) for tree in (first, sums)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"first_term returned shape {shapes[0]}; like that of term, it must be {shapes[1]}.")
        return jax.tree.map(lambda x, like: x.astype(like.dtype), first, sums)

    def update(
        self, stream: Stream, model: FeynmanKac, carried: PyTree, before: State, state: State, ancestors: Array, u: Row
    ) -> PyTree:
        model, before, children, u = lax.stop_gradient((model, before, state.particles, u))
        # Each step has a block of counters to itself.
        stream = stream._replace(step=stream.step * self.num_draws)
        chain = [ancestors]
        for _ in range(1, 1 if running_part(model, u) else self.num_draws):
            stream = stream.advance()
            chain.append(mcmc_parents(stream, model, before.particles, before.log_weights, children, chain[-1], u))

        def through(parents: Array) -> PyTree:
            sums, previous = take((carried, before.particles), jnp.maximum(parents, 0))
            failure = jnp.where(parents < 0, jnp.nan, 0)
            add = lambda sum_, term: sum_ + term + failure.reshape(-1, *[1] * (term.ndim - 1))
            return jax.tree.map(add, sums, self._terms(previous, children, u))

        return jax.tree.map(lambda *sums: sum(sums) / len(chain), *map(through, chain))

    def estimate(self, carried: PyTree, state: State) -> PyTree:
        return lax.stop_gradient(super().estimate(carried, state))

    def check(self, estimate: PyTree) -> None:
        if not all(np.isfinite(leaf).all() for leaf in on_host(*jax.tree.leaves(estimate))):
            raise ValueError(
                "The sums of paris are not finite. Look for a missing y that reaches its term, "
                "or a log_transition that is NaN or +inf."
            )

    def _terms(self, parents: Particles, children: Particles, u: Row) -> PyTree:
        terms = jax.vmap(self.term, (0, 0, None))(parents, children, u)
        return jax.tree.map(lambda x: x.astype(jnp.result_type(x, float)), terms)
