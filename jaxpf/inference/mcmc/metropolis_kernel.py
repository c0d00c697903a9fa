"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein, 2010).

It is Metropolis–Hastings with a filter's unbiased estimate in place of the likelihood. A chain keeps the estimate that
its point was accepted with, and so has the exact posterior as its law, for any number of particles.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.engine import Settings
from jaxpf.inference.driver import state_of
from jaxpf.inference.mcmc.chains import C, Chains, ChainsResult
from jaxpf.inference.mcmc.correlated import Auxiliary, draw_auxiliary, filter_with, perturb
from jaxpf.inference.mcmc.proposals import HOPELESS_LOG_RATIO, Anchors, Mixture, Move, RandomWalk
from jaxpf.inference.mcmc.steered import trace_path
from jaxpf.inference.witness import AFRESH, Witness
from jaxpf.model import row
from jaxpf.protocols import Params, Path, PyTree
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.devices import map_on_devices
from jaxpf.runtime.failure import on_host
from jaxpf.runtime.internal import as_data, is_plain_call
from jaxpf.runtime.trees import frozen_pytree, select, static, zeros_like_result
from jaxpf.twisting.fitting import follow_or_drop, plain_twist, refit_if
from jaxpf.twisting.twisted import Twist, with_twist

# The twist is fitted afresh before these iterations. After the last it no longer depends on the chain's past, so each
# proposal's estimate has a law that its parameters alone decide, as PMMH requires.
TWIST_ITERATIONS = (-1, 20, 100, 500)
ANCHOR_ITERATIONS = (*TWIST_ITERATIONS, 2000)
NUM_CHECKS = 32


class ChainState(NamedTuple):
    """All that a chain needs to go on. Its fields may change between releases."""

    iteration: Array
    """How many iterations are done, or −1 before the start has been evaluated."""
    params: Params
    log_prior: Array
    log_z: Array
    path: Path
    walk: RandomWalk
    num_accepted: Array
    num_invalid: Array
    bad_start: Array
    auxiliary: Auxiliary | None = None
    """The random numbers behind `log_z`, in a correlated chain."""
    twist: Twist | None = None
    """The twist that each proposal's own is made from."""
    mixture: Mixture | None = None
    anchors: Anchors | None = None
    """With a mixture, these take the place of `twist`."""
    witness: Witness | None = None

    @property
    def twist_outcome(self) -> Array | None:
        """For a batch of chains: how the twist in the middle of each was judged."""
        if self.anchors is not None:
            return jnp.take(self.anchors.twists.outcome, 0, axis=self.iteration.ndim)
        return self.twist and self.twist.outcome


@frozen_pytree
class Metropolis(Chains[C]):
    """The chains of `pmmh`, whose arguments its fields are."""

    correlation: ArrayLike | None
    twist: bool = static()
    proposal: str = static()
    estimator: Partial | None = dataclasses.field(default=None, compare=False, kw_only=True)
    """The target's, in the place of its model."""

    name = "pmmh"
    same = "parameters, num_chains, keep_paths, proposal, twist and precision; with correlation, num_particles too"

    @functools.cached_property
    def for_compiling(self) -> Self:
        if self.twist or self.keep_paths or self.correlation is not None or not is_plain_call():
            return self
        prior = self.target.prior and as_data(
            self.target.prior, jax.eval_shape(self.target.space.natural, self.position)
        )
        target: Any = dataclasses.replace(self.target, build_model=None, prior=prior)  # type: ignore[arg-type]
        return dataclasses.replace(self, target=target, estimator=self.target.estimator(self.key, self.position))

    def first_state(self, params: Params) -> ChainState:
        position, _ = ravel_pytree(params)
        twist = plain_twist(self.target.model(params)) if self.twist else None
        log_z, path, auxiliary = zeros_like_result(_first_estimate, self, self.key, params, twist)
        zero, walk, no = jnp.int32(0), RandomWalk.start(position), jnp.zeros((), bool)
        state = ChainState(zero - 1, params, log_z, log_z, path, walk, zero, zero, no, auxiliary)
        if self.proposal != "mixture":
            return state._replace(twist=twist)
        return state._replace(mixture=Mixture.start(position), anchors=twist and Anchors.start(position, twist))

    def estimate(
        self, key: Array, params: Params, near: Auxiliary | None, afresh: ArrayLike, twist: Twist | None = None
    ) -> tuple[Array, Callable[[], tuple[Path, Auxiliary | None]]]:
        """log Z, and a function that gives what else a chain keeps of the run: a path, and its random numbers.

        With a correlation, those are a perturbation of `near`, unless `afresh`.
        """
        filter_key, path_key = jax.random.split(key)
        if self.estimator is not None:
            return self.estimator(filter_key, params), lambda: (None, None)
        model: Any = self.target.model(params)
        auxiliary = None
        if twist is not None:
            model = with_twist(model, follow_or_drop(twist, model))
        if self.correlation is None:
            run = self.target.filter(filter_key, model, self.keep_paths)
        else:
            filter_key, fresh_key, perturb_key = jax.random.split(filter_key, 3)
            auxiliary = draw_auxiliary(fresh_key, model, self.target.num_particles)
            if near is not None:
                auxiliary = perturb(perturb_key, near, auxiliary, jnp.where(afresh, 0, self.correlation))
            settings = Settings.checked(model, self.target.resampler, self.target.ess_threshold)
            run = filter_with(filter_key, model, settings, auxiliary, self.keep_paths)
        return run.log_z, lambda: (trace_path(path_key, run), auxiliary)

    def step(self, key: Array, state: ChainState) -> tuple[ChainState, PyTree]:
        """One iteration. The start is evaluated as iteration −1, so that the filter is compiled only once."""
        walk_key, estimate_key, accept_key = jax.random.split(jax.random.fold_in(key, state.iteration + 1), 3)
        starting = state.iteration < 0
        position, unravel = ravel_pytree(state.params)
        move = _propose(walk_key, state, position)
        params = unravel(jnp.where(starting, position, move.position))
        log_prior = self.target.log_free_prior(params).astype(state.log_prior.dtype)
        current, held = state.log_prior + state.log_z, (state.path, state.auxiliary)
        state = self._with_twists_refitted(jax.random.fold_in(estimate_key, 2), state)
        twist = state.twist if state.anchors is None else state.anchors.nearest(move.position)

        def try_proposal() -> tuple[Array, Array, PyTree]:
            afresh = starting | ~jnp.isfinite(current)
            log_z, to_hold = self.estimate(estimate_key, params, state.auxiliary, afresh, twist)
            # A chain at zero or NaN density accepts anything better.
            level = jnp.where(jnp.isfinite(current), current - jax.random.exponential(accept_key), -jnp.inf)
            accept = starting | (log_prior + log_z + move.log_ratio.astype(log_z.dtype) > level)
            return log_z, accept, if_needed(accept, to_hold, held)

        outside_prior = jnp.full_like(state.log_z, -jnp.inf), starting, held
        log_z, accept, (path, auxiliary) = if_needed(jnp.isfinite(log_prior), try_proposal, outside_prior)

        proposed = log_prior + log_z
        # A filter that dies says more about the number of particles than about the step.
        hopeless = ~jnp.isfinite(log_prior) | (jnp.isfinite(log_z) & (proposed - current < HOPELESS_LOG_RATIO))
        # The heavy tails of the mixture reach values that overflow, and that the prior has all but ruled out.
        is_far = move.is_independent & (log_prior - state.log_prior < HOPELESS_LOG_RATIO)
        kept = state.params, state.log_prior, state.log_z
        params, log_prior, log_z = select(accept, (params, log_prior, log_z), kept)
        position, mixture = ravel_pytree(params)[0], state.mixture
        walk = state.walk.learn(position, state.iteration, hopeless & jnp.isfinite(current) & ~move.is_independent)
        if mixture is not None:
            fit_key = jax.random.fold_in(estimate_key, 3)
            mixture = mixture.learn(fit_key, move, accept, position, walk, state.iteration + 1)
        state = state._replace(
            iteration=state.iteration + 1,
            params=params,
            log_prior=log_prior,
            log_z=log_z,
            path=path,
            walk=select(starting, state.walk, walk),
            num_accepted=state.num_accepted + (accept & ~starting),
            num_invalid=state.num_invalid + (jnp.isnan(proposed) & ~is_far),
            bad_start=state.bad_start | (starting & ~jnp.isfinite(proposed)),
            auxiliary=auxiliary,
            mixture=mixture,
        )
        return state, (self.target.space.natural(params), log_z, path)

    def start(self, earlier: C | ChainState | None) -> ChainState:
        state = super().start(earlier)
        if earlier is not None and state_of(earlier).witness is None and not self.is_staged(state):
            self._check_stored_densities(state)
        return state

    def _check_stored_densities(self, state: ChainState) -> None:
        """States of the first two releases have no witness. Their prior must hold, and their log Z be credible."""
        again = lambda job: (self.target.log_free_prior(job[1]), self.target.log_z(job[1], job[0]))
        jobs = jax.random.split(self.key, NUM_CHECKS), row(state.params, np.zeros(NUM_CHECKS, int))
        log_prior, log_z = jax.device_get(map_on_devices(again, jobs))
        with np.errstate(invalid="ignore"):
            # An accepted estimate tends to be a high one, so the margin is wide.
            is_far = np.abs(state.log_z[0] - log_z).min() > 3 + 4 * log_z.std()
        if math.isfinite(state.log_z[0]) and (is_far or not np.isclose(log_prior[0], state.log_prior[0], 1e-4, 1e-4)):
            raise ValueError(f"This run cannot be resumed. Its data, model, prior or constraints differ. {AFRESH}")

    def start_problem(self, state: ChainState) -> str | None:
        return zero_density(state)

    def _with_twists_refitted(self, key: Array, state: ChainState) -> ChainState:
        if state.twist is not None:
            due = jnp.isin(state.iteration, jnp.array(TWIST_ITERATIONS))
            return state._replace(twist=refit_if(due, key, state.twist, self.target.model(state.params)))
        if (old := state.anchors) is None or (mixture := state.mixture) is None:
            return state
        (position, unravel), due = ravel_pytree(state.params), jnp.isin(state.iteration, jnp.array(ANCHOR_ITERATIONS))
        refit = lambda: old.refitted(key, lambda x: self.target.model(unravel(x)), position, mixture)
        return state._replace(anchors=if_needed(due, refit, old))


def _propose(key: Array, state: ChainState, position: Array) -> Move:
    if state.mixture is not None:
        return state.mixture.propose(key, position, state.walk)
    return Move(state.walk.propose(key, position), jnp.zeros((), position.dtype), jnp.zeros((), bool))


def _first_estimate(
    sampler: Metropolis[ChainsResult], key: Array, params: Params, twist: Twist | None
) -> tuple[Array, Path, Auxiliary | None]:
    log_z, to_hold = sampler.estimate(key, params, None, True, twist)
    return log_z, *to_hold()


def zero_density(state: ChainState) -> str | None:
    """Why some chain of this batch began badly, if one did."""
    bad_start, log_prior, log_z = (x.ravel() for x in on_host(state.bad_start, state.log_prior, state.log_z))
    if not bad_start.any():
        return None
    # One that has not recovered comes first.
    chain = int((bad_start * (2 - np.isfinite(log_prior + log_z))).argmax())
    if not np.isfinite(log_prior[chain]):
        return f"Chain {chain} started and stayed where the prior is zero or NaN. Choose an initial value inside it."
    verb = "started" if np.isfinite(log_z[chain]) else "started and stayed"
    return (
        f"Chain {chain} {verb} where the prior or the estimated likelihood is zero or NaN. Choose another initial "
        "value, more particles or a longer burn_in; particle_filter(key, build_model(initial), n).check() names the "
        "step that fails."
    )
