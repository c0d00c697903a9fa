"""Backward sampling: paths drawn through a filter's history, from the last step to the first.

A particle x at step t takes particle j of step t − 1 as its parent with probability proportional to
W[t−1, j] · M(x[t−1, j], x) · G(x[t−1, j], x). A slot of −1 marks a draw that failed because that is no law.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpf.engine.adaptation import as_filtered
from jaxpf.engine.population import evaluate
from jaxpf.history import History
from jaxpf.model import FeynmanKac, row
from jaxpf.protocols import Numbers, Particle, Particles, Path, PyTree, Row
from jaxpf.randomness.noise import Purpose, Stream, index_below, uniform
from jaxpf.resampling.cumulative import categorical, take
from jaxpf.smoothing.noiseless import interchangeable

# The exact kernel weighs at most about this many pairs of particles at once.
MAX_PAIRS = 2**16

Kernel = Callable[[Stream, FeynmanKac, Particles, Numbers, Particles, Array, Row], Array]
"""(stream, model, previous particles, their log weights, children, their ancestors, u) -> the parents' slots."""


def backward_slots(
    key: Array, model: FeynmanKac, history: History, num_paths: int, kernel: Kernel, among_resampled: bool = False
) -> Array:
    """The slots of `num_paths` paths, with axes (path, time).

    If every step resampled to equal weights, the kernel may choose `among_resampled` particles, and gets no weights.
    Of the history's weights, only the last row is then read.
    """
    model, history = lax.stop_gradient((model, history))
    stream, final = Stream.start(key), history.log_weights[-1]
    last = draw_slots(final, stream.bits(Purpose.RESAMPLE, num_paths, final.dtype))

    def back(carry: tuple[Stream, Array], t: Array) -> tuple[tuple[Stream, Array], Array]:
        stream, slots, u = carry[0].advance(), jnp.maximum(carry[1], 0), row(model.inputs, t)
        previous, ancestors = row(history.particles, t - 1), history.ancestors[t]
        children = _taken(row(history.particles, t), slots)
        if among_resampled:
            chosen = kernel(stream, model, _taken(previous, ancestors), None, children, slots, u)
            chosen = lax.optimization_barrier(chosen)
            parents = jnp.where(chosen < 0, -1, take(ancestors, jnp.maximum(chosen, 0)))
        else:
            parents = kernel(stream, model, previous, history.log_weights[t - 1], children, _taken(ancestors, slots), u)
        parents = jnp.where(carry[1] < 0, -1, parents)
        return (stream, parents), parents

    earlier = lax.scan(back, (stream, last), jnp.arange(1, len(history.ancestors)), reverse=True)[1]
    return jnp.concatenate([earlier, last[None]]).T


def states_at(particles: Particles, slots: Array) -> Path:
    """A history's particles along slots with axes (path, time). Where a draw failed, real states are NaN."""
    index = jnp.where(slots.T < 0, jnp.iinfo(jnp.int32).max, slots.T).astype(jnp.uint32)
    step_by_step = jax.vmap(lambda x, index: x.at[index].get(mode="fill"))
    return jax.tree.map(lambda x: lax.optimization_barrier(step_by_step(x, index)).swapaxes(0, 1), particles)


def exact_parents(
    stream: Stream, model: FeynmanKac, previous: Particles, log_w: Array, children: Particles, slots: Array, u: Row
) -> Array:
    """An exact draw for each child, at O(N) each (Godsill, Doucet and West, 2004)."""

    def one(drawn: tuple[Particle, Array, Array]) -> Array:
        child, own, bits = drawn
        log_joint = log_w + log_link(model, previous, jax.tree.map(repeat, child), u)
        is_possible = (log_w != -jnp.inf) & agree(jnp.arange(log_w.size), own[None])
        return draw_slots(jnp.where(is_possible, log_joint, -jnp.inf).astype(dtype), bits[None])[0]

    dtype, repeat = log_w.dtype, lambda x: lax.broadcast(x, log_w.shape)
    agree = interchangeable(model, previous, u)
    drawn = children, slots, stream.bits(Purpose.RESAMPLE, slots.size, dtype)
    if slots.size == 1:
        return one(row(drawn, 0))[None]
    return lax.map(one, drawn, batch_size=min(slots.size, max(1, MAX_PAIRS // log_w.size)))


def mcmc_parents(
    stream: Stream, model: FeynmanKac, previous: Particles, log_w: Numbers, children: Particles, slots: Array, u: Row
) -> Array:
    """One Metropolis step from each child's own ancestor, proposed from the weights (Dau and Chopin, 2023).

    `log_w` may be None, if they are equal.
    """
    like = jnp.float32 if log_w is None else log_w.dtype
    choice, level = stream.bits(Purpose.RESAMPLE, 2 * slots.size, like).reshape(2, -1)
    size = len(jax.tree.leaves(previous)[0])
    proposed = index_below(choice, size) if log_w is None else draw_slots(log_w, choice)
    old, new = (log_link(model, _taken(previous, jnp.maximum(x, 0)), children, u) for x in (slots, proposed))
    is_likely = lax.optimization_barrier(jnp.log(uniform(level))) < new - old
    parents = jnp.where(is_likely & interchangeable(model, previous, u)(proposed, slots), proposed, slots)
    return jnp.where((old < jnp.inf) & (new < jnp.inf) & (slots >= 0), parents, -1)


def own_parents(
    stream: Stream, model: FeynmanKac, previous: Particles, log_w: Array, children: Particles, slots: Array, u: Row
) -> Array:
    """Genealogy tracing, which needs no density."""
    return slots


def log_link(model: FeynmanKac, parents: Particles, children: Particles, u: Row) -> Array:
    """log M + log G for each pair. G counts, since it may depend on the parent, but not where M rules the move out."""
    model = as_filtered(model)
    log_move = evaluate(model, "log_transition", parents, children, u=u)
    return jnp.where(
        log_move == -jnp.inf, -jnp.inf, log_move + evaluate(model, "log_potential", parents, children, u=u)
    )


def draw_slots(log_weights: Array, bits: Array) -> Array:
    """One independent slot for each element of `bits`; −1 if the weights are all zero, or any is NaN or infinite."""
    relative = log_weights - log_weights.max()
    # Not the exponential, which XLA may compile to a number.
    return jnp.where(jnp.isnan(relative).any(), -1, categorical(jnp.exp(relative), bits))


def _taken(tree: PyTree, indices: Array) -> PyTree:
    """`take`, in a loop of its own. XLA would make one loop of a whole step, too long to pipeline."""
    return lax.optimization_barrier(take(tree, indices))
