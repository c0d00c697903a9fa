"""Stochastic gradient ascent on a log-likelihood that filters estimate, by any of optax's optimisers."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.inference.ascent.diagnostics import Cause, Watch
from jaxpf.inference.ascent.modules import WithHeld
from jaxpf.inference.driver import R
from jaxpf.inference.eager import traced
from jaxpf.inference.iterative import Iterative
from jaxpf.inference.target import BuildModel, log_mean_exp, pool, sum_over_series
from jaxpf.inference.witness import Recipe, Witness
from jaxpf.protocols import Params, PyTree
from jaxpf.randomness.noise import Purpose, Stream
from jaxpf.runtime.batching import if_needed
from jaxpf.runtime.internal import holds_network
from jaxpf.runtime.trees import frozen_pytree, one_row, select, static
from jaxpf.twisting.fitting import follow, plain_twist, refit_if
from jaxpf.twisting.twisted import Twist

# The twist follows every step. This often, and at the powers of two before, it is fitted and tested afresh,
# as it is at once when it falls behind.
TWIST_PERIOD = 64


class Record(NamedTuple):
    """Of one step: the natural parameters and log Z where it began, and why it was skipped."""

    params: Params
    log_z: Array
    cause: Array
    held_out: Array | None = None
    """log Z of other data where it ended, or NaN if that was not due."""


class AscentState(NamedTuple):
    """All that a fit needs to go on. Its fields may change between releases."""

    iteration: Array
    params: Params
    optimizer_state: PyTree
    watch: Watch
    twist: Twist | None
    witness: Witness | None = None


@frozen_pytree
class Ascent(Iterative[R]):
    """The steps of `fit`, whose arguments its fields are. `total` is the number of steps, resumed ones included."""

    total: Array | np.int32 = dataclasses.field(compare=False)
    optimizer: Any = static(compare=False)
    num_replicates: int = static()
    keep_trace: bool = static()
    twist: bool = static()
    batch_size: int | None = static(compare=False)
    held_out: BuildModel | None = dataclasses.field(compare=False)
    held_out_every: int = static(compare=False)

    name, unit, same = "fit", "steps", "parameters, number of starts, kind of optimizer, twist and precision"

    @property
    def is_spread(self) -> bool:
        """A lone fit spreads its replicates instead."""
        return self.num_jobs > 1

    @functools.cached_property
    def keys(self) -> Array:
        return jax.random.split(self.key, self.num_jobs) if self.is_spread else self.key[None]

    def options(self) -> dict[str, PyTree]:
        """An optimiser holds its settings in closures, so it is known by the numbers in one of its steps."""
        step = lambda params, state: self._update(params, params, state, 0.0, lambda x: 0.0 * ravel_pytree(x)[0].sum())
        numbers = Recipe.of(traced(step, *one_row((self.fresh.params, self.fresh.optimizer_state)))).numbers
        options = super().options() | {"optimizer": np.unique(numbers)}
        # Those that are not given are left out, as they are in checkpoints from before there were any.
        if self.held_out is not None:
            other = dataclasses.replace(self.target, build_model=self.held_out)
            data = Recipe.of(traced(lambda params: jax.tree.leaves(other.model(params)), one_row(self.fresh.params)))
            options |= {"held_out": np.unique(data.numbers), "held_out_every": self.held_out_every}
        return options | ({} if self.batch_size is None else {"batch_size": self.batch_size})

    def first_state(self, params: Params) -> AscentState:
        twist = plain_twist(self.target.model(params)) if self.twist else None
        return AscentState(jnp.int32(0), params, self.optimizer.init(params), Watch.start(params), twist)

    def step(self, key: Array, state: AscentState) -> tuple[AscentState, Record]:
        index, params, target = state.iteration, state.params, self.target
        key = jax.random.fold_in(key, index)
        if state.twist is not None:
            model = target.model(params)
            due = (index % TWIST_PERIOD == 0) | ((index >= 8) & (index & index - 1 == 0))
            twist = follow(state.twist, model)
            due |= (twist.is_adrift > state.twist.is_adrift).any()
            twist = refit_if(due, jax.random.fold_in(key, target.num_series * self.num_replicates), twist, model)
            target = dataclasses.replace(target, twist=twist)
        if isinstance(target.build_model, WithHeld):
            target = dataclasses.replace(target, build_model=target.build_model.with_fresh_keys(key))
        series, scale = None, 1.0
        if self.batch_size is not None:
            key, batch_key = jax.random.split(key)
            series, scale = some_of(batch_key, target.num_series, self.batch_size), target.num_series / self.batch_size
        log_zs_at = lambda params: target.each(Partial(target.log_z, params), key, self.num_replicates, series, True)

        if self._shares_a_network(params):
            # One gradient of the sum, where each series would have one of its own for all the weights.
            (_, log_zs), score = jax.value_and_grad(lambda x: ((z := log_zs_at(x)).sum(), z), has_aux=True)(params)
        else:
            one = Partial(jax.value_and_grad(target.log_z), params)
            log_zs, scores = target.each(one, key, self.num_replicates, series)
            score = sum_over_series(pool, log_zs, scores)
        log_z = scale * log_mean_exp(log_zs)
        log_prior, prior_gradient = jax.value_and_grad(target.log_prior)(params)

        loss = -(log_z + log_prior)
        gradient = jax.tree.map(lambda a, b: -(scale * a + b).astype(b.dtype), score, prior_gradient)
        loss_at = lambda params: -(scale * log_mean_exp(log_zs_at(params)) + target.log_prior(params))
        *moved, updates = self._update(gradient, params, state.optimizer_state, loss, loss_at)
        before, after = (params, state.optimizer_state), tuple(moved)

        # Some optimisers start with an infinite best value, so only what has become infinite counts against a step.
        finite = lambda tree: _all(jax.tree.map(jnp.isfinite, tree))
        failures = {
            Cause.PRIOR: ~finite(log_prior),
            Cause.NO_WEIGHT: (log_zs == -jnp.inf).all(axis=1).any(),
            Cause.LIKELIHOOD: ~finite(log_z),
            Cause.PRIOR_GRADIENT: ~finite(prior_gradient),
            Cause.GRADIENT: ~finite(gradient),
            Cause.UPDATE: ~_all(jax.tree.map(_stays_finite, before, after)),
        }
        cause = jnp.select(list(failures.values()), [jnp.int8(cause) for cause in failures], jnp.int8(Cause.NONE))
        record = Record(target.space.natural(params) if self.keep_trace else None, log_z, cause)
        watch = state.watch.after(cause, gradient, updates, index - (self.total + 1) // 2)
        params, optimizer_state = select(cause == Cause.NONE, after, before)
        if self.held_out is not None:
            record = record._replace(held_out=self._log_z_of(self.held_out, index + 1, params))
        return AscentState(index + 1, params, optimizer_state, watch, target.twist), record

    def _shares_a_network(self, params: Params) -> bool:
        """Replicates are left to `pool`, in which one that has died counts for nothing."""
        if self.target.num_series == 1 or self.num_replicates > 1 or self.twist or self.target.gradient != "pathwise":
            return False
        weighed = self.target.first_series(params).weighed
        return weighed is not None and holds_network(weighed.later)

    def _log_z_of(self, held_out: BuildModel, done: Array, params: Params) -> Array:
        """Always from the same random numbers, so that its changes are those of the parameters."""
        target = dataclasses.replace(self.target, build_model=held_out)
        is_due = (done % self.held_out_every == 0) | (done == self.total)
        log_z = lambda: target.log_z(params, jax.random.fold_in(self.key, 2**31 - 1)).astype(float)
        return if_needed(is_due, log_z, jnp.full((), jnp.nan, float))

    def _update(self, gradient: Params, params: Params, state: PyTree, loss: ArrayLike, loss_at: PyTree) -> PyTree:
        """The new parameters, the optimiser's new state, and the change."""
        import optax  # Slow to import, and only a fit needs it.

        # Line searches and plateau schedules read the extra arguments. The rest ignore them.
        extra = {"value": loss, "grad": gradient, "value_fn": loss_at}
        updates, state = optax.with_extra_args_support(self.optimizer).update(gradient, state, params, **extra)
        return optax.apply_updates(params, updates), state, updates


def some_of(key: Array, total: int, count: int) -> Array:
    """`count` different numbers below `total`, by Floyd's method, whose cost does not grow with `total`."""
    ends = jnp.arange(total - count, total, dtype=jnp.int32)

    def add(k: Array, chosen: Array) -> Array:
        return chosen.at[k].set(jnp.where((chosen == drawn[k]).any(), ends[k], drawn[k]))

    drawn = (Stream.start(key).bits(Purpose.EVENTS, count) % (ends + 1).astype(jnp.uint32)).astype(jnp.int32)
    return lax.fori_loop(0, count, add, jnp.full_like(ends, -1))


def _stays_finite(old: Array, new: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(new), jnp.inexact):
        return jnp.ones((), bool)
    return jnp.isfinite(new) | ~jnp.isfinite(old)


def _all(flags: PyTree) -> Array:
    return jnp.stack([leaf.all() for leaf in jax.tree.leaves(flags)]).all()
