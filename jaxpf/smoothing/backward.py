"""Backward sampling: paths drawn through a filter's history, from the last step to the first.

A particle x at step t takes particle j of step t − 1 as its parent with probability proportional to
W[t−1, j] · M(x[t−1, j], x) · G(x[t−1, j], x). A slot of −1 marks a draw that failed because that is no law.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.population import evaluate
from jaxpf.history import History
from jaxpf.model import FeynmanKac, require, row
from jaxpf.randomness.noise import Purpose, Stream, uniform
from jaxpf.resampling.cumulative import categorical, take

# The exact kernel weighs at most about this many pairs of particles at once.
MAX_PAIRS = 2**16

Kernel = Callable[[Stream, FeynmanKac, Any, Array, Any, Array, Any], Array]
"""(stream, model, previous particles, their log weights, children, their ancestors, u) -> the parents' slots."""


def backward_path(key: Array, model: FeynmanKac, history: History) -> Any:
    """One path, with time in front, by exact backward sampling at O(N) a step. NaN if a draw failed."""
    require(model, "Backward sampling", "log_transition")
    return row(states_at(history.particles, backward_slots(key, model, history, 1, exact_parents)), 0)


def backward_slots(key: Array, model: FeynmanKac, history: History, num_paths: int, kernel: Kernel) -> Array:
    """The slots of `num_paths` paths, with axes (path, time)."""
    model, history = lax.stop_gradient((model, history))
    stream = Stream.start(key)
    last = draw_slots(history.log_weights[-1], stream.bits(Purpose.RESAMPLE, num_paths, history.log_weights.dtype))

    def back(carry: tuple[Stream, Array], t: Array) -> tuple[tuple[Stream, Array], Array]:
        stream, slots = carry[0].advance(), carry[1]
        before, now = row(history, t - 1), row(history, t)
        children, ancestors = take((now.particles, now.ancestors), jnp.maximum(slots, 0))
        parents = kernel(stream, model, before.particles, before.log_weights, children, ancestors, row(model.inputs, t))
        parents = jnp.where(slots < 0, -1, parents)
        return (stream, parents), parents

    earlier = lax.scan(back, (stream, last), jnp.arange(1, len(history.log_weights)), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]]).T


def states_at(particles: Any, slots: Array) -> Any:
    """A history's particles along slots with axes (path, time). Where a draw failed, real states are NaN."""
    index = jnp.where(slots < 0, jnp.iinfo(jnp.int32).max, slots)
    return jax.tree.map(lambda x: x.at[jnp.arange(slots.shape[1]), index].get(mode="fill"), particles)


def exact_parents(
    stream: Stream, model: FeynmanKac, previous: Any, log_weights: Array, children: Any, ancestors: Array, u: Any
) -> Array:
    """An exact draw for each child, at O(N) each (Godsill, Doucet and West, 2004)."""

    def one(drawn: tuple[Any, Array]) -> Array:
        child, bits = drawn
        log_joint = log_weights + log_link(model, previous, jax.tree.map(repeat, child), u)
        return draw_slots(jnp.where(log_weights == -jnp.inf, -jnp.inf, log_joint).astype(dtype), bits[None])[0]

    dtype, repeat = log_weights.dtype, lambda x: lax.broadcast(x, log_weights.shape)
    drawn = children, stream.bits(Purpose.RESAMPLE, ancestors.size, dtype)
    if ancestors.size == 1:
        return one(row(drawn, 0))[None]
    return lax.map(one, drawn, batch_size=min(ancestors.size, max(1, MAX_PAIRS // log_weights.size)))


def mcmc_parents(
    stream: Stream, model: FeynmanKac, previous: Any, log_weights: Array, children: Any, ancestors: Array, u: Any
) -> Array:
    """One Metropolis step from each child's own ancestor, proposed from the weights (Dau and Chopin, 2023)."""
    choice, verdict = stream.bits(Purpose.RESAMPLE, 2 * ancestors.size, log_weights.dtype).reshape(2, -1)
    proposed = draw_slots(log_weights, choice)
    old, new = (log_link(model, take(previous, jnp.maximum(slots, 0)), children, u) for slots in (ancestors, proposed))
    parents = jnp.where(jnp.log(uniform(verdict)) < new - old, proposed, ancestors)
    return jnp.where((old < jnp.inf) & (new < jnp.inf) & (ancestors >= 0), parents, -1)


def own_parents(
    stream: Stream, model: FeynmanKac, previous: Any, log_weights: Array, children: Any, ancestors: Array, u: Any
) -> Array:
    """Genealogy tracing, which needs no density."""
    return ancestors


def log_link(model: FeynmanKac, parents: Any, children: Any, u: Any) -> Array:
    """log M + log G for each pair. G counts, since it may depend on the parent, but not where M rules the move out."""
    log_move = evaluate(model, "log_transition", parents, children, u=u)
    return jnp.where(
        log_move == -jnp.inf, -jnp.inf, log_move + evaluate(model, "log_potential", parents, children, u=u)
    )


def draw_slots(log_weights: Array, bits: Array) -> Array:
    """One independent slot for each element of `bits`; −1 if the weights are all zero, or any is NaN or infinite."""
    mass = jnp.exp(log_weights - log_weights.max())
    return jnp.where(jnp.isnan(mass).any(), -1, categorical(mass, bits))
