"""Stochastic gradient ascent on a `Target`, as one compiled loop."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpf.inference.ascent.diagnostics import Cause, Watch
from jaxpf.inference.ascent.likelihood import Target, log_mean_exp, pool, sum_over_series
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.twisting.fitting import follow, plain_twist, refit_if
from jaxpf.twisting.twisted import Twist

# The twist follows every step. This often, and at the powers of two before, it is fitted and tested afresh,
# as it is at once when it falls behind.
TWIST_PERIOD = 64


class Record(NamedTuple):
    """What is stored of each step."""

    params: Any
    log_z: Array
    cause: Array


class AscentState(NamedTuple):
    params: Any
    optimizer_state: Any
    record: Record
    watch: Watch
    twist: Twist | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ascent:
    target: Target
    optimizer: Any = dataclasses.field(metadata={"static": True})
    num_replicates: int = dataclasses.field(metadata={"static": True})
    num_steps: int = dataclasses.field(metadata={"static": True})
    keep_trace: bool = dataclasses.field(metadata={"static": True})
    is_twisted: bool = dataclasses.field(metadata={"static": True})

    @compiled_afresh
    def start(self, key: Array, params: Any) -> AscentState:
        log_z = jax.eval_shape(lambda: self.target.log_z(params, key, jnp.int32(0)))
        one_step = Record(params if self.keep_trace else None, log_z, jnp.int8(0))
        empty = lambda x: jnp.zeros((self.num_steps, *jnp.shape(x)), jnp.result_type(x))
        twist = plain_twist(self.target.build_model(params)) if self.is_twisted else None
        record = jax.tree.map(empty, one_step)
        return AscentState(params, self.optimizer.init(params), record, Watch.start(params), twist)

    @compiled_afresh
    def run(self, key: Array, state: AscentState, first: ArrayLike, end: ArrayLike) -> AscentState:
        """The bounds are data, so the same program runs the whole fit or a chunk of it."""
        return lax.fori_loop(first, end, lambda index, state: self._step(key, index, state), state)

    def _step(self, key: Array, index: Array, state: AscentState) -> AscentState:
        import optax  # Slow to import, and only a fit needs it.

        key, params, target = jax.random.fold_in(key, index), state.params, self.target
        if state.twist is not None:
            model = target.build_model(params)
            due = (index % TWIST_PERIOD == 0) | ((index >= 8) & (index & index - 1 == 0))
            twist = follow(state.twist, model)
            due |= (twist.is_adrift > state.twist.is_adrift).any()
            twist = refit_if(due, jax.random.fold_in(key, target.num_series * self.num_replicates), twist, model)
            target = dataclasses.replace(target, twist=twist)
        each = lambda fn, params: target.each(lambda *job: fn(params, *job), key, self.num_replicates)
        log_zs, scores = each(jax.value_and_grad(target.log_z), params)
        log_z = log_mean_exp(log_zs)
        log_prior, prior_gradient = jax.value_and_grad(target.log_prior)(params)

        loss = -(log_z + log_prior)
        score = sum_over_series(pool, log_zs, scores)
        gradient = jax.tree.map(lambda a, b: -(a + b).astype(b.dtype), score, prior_gradient)
        # Line searches and plateau schedules read the extra arguments. The rest ignore them.
        loss_at = lambda params: -(log_mean_exp(each(target.log_z, params)) + target.log_prior(params))
        updates, optimizer_state = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer_state, params, value=loss, grad=gradient, value_fn=loss_at
        )
        before, after = (params, state.optimizer_state), (optax.apply_updates(params, updates), optimizer_state)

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
        row = Record(params if self.keep_trace else None, log_z, cause)
        record = jax.tree.map(lambda rows, x: rows.at[index].set(x), state.record, row)
        watch = state.watch.after(cause, gradient, updates, is_late=2 * index >= self.num_steps)
        params, optimizer_state = jax.tree.map(lambda old, new: jnp.where(cause == Cause.NONE, new, old), before, after)
        return AscentState(params, optimizer_state, record, watch, target.twist)


def _stays_finite(old: Array, new: Array) -> Array:
    if not jnp.issubdtype(jnp.result_type(new), jnp.inexact):
        return jnp.ones((), bool)
    return jnp.isfinite(new) | ~jnp.isfinite(old)


def _all(flags: Any) -> Array:
    return jnp.stack([leaf.all() for leaf in jax.tree.leaves(flags)]).all()
