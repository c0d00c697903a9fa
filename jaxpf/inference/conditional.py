"""The conditional particle filter: a Markov kernel on paths that leaves their posterior invariant for any N ≥ 2."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxpf.engine import Randomness, Settings, State, TracedModel, next_step, start_from, trace_model
from jaxpf.engine.population import draw_initial
from jaxpf.filter import FilterResult
from jaxpf.inference.mcmc.steered import sweep
from jaxpf.model import (
    FeynmanKac,
    check_model,
    collapsed,
    require_own_parents,
    row,
    sampled_path,
    untwisted,
    warn_of_unused_proposal,
)
from jaxpf.randomness.noise import Purpose, Stream, draw_noise, index_below
from jaxpf.resampling.conditional import CONDITIONAL_SCHEMES, Conditional, ConditionalScheme, conditional_name
from jaxpf.resampling.protocol import identity
from jaxpf.resampling.schemes import ResamplerLike
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.conversion import as_array
from jaxpf.runtime.entry import compiled_afresh
from jaxpf.runtime.failure import check_paths, on_host
from jaxpf.runtime.trees import frozen_pytree, one_row
from jaxpf.smoothing.backward import backward_slots, exact_parents, own_parents, states_at
from jaxpf.smoothing.noiseless import needs_own_parents, replayed


class Cause(enum.IntEnum):
    """Why a conditional filter failed."""

    NONE = 0
    POTENTIAL = 1
    REFERENCE = 2
    BACKWARD = 3


_ADVICE = {
    Cause.POTENTIAL: "A log weight is NaN or +inf at step {}. Look for a NaN in that row of inputs or of the reference "
    "path, or a parameter out of its range.",
    Cause.REFERENCE: "The reference path has zero potential at step {}. It must be a path that the model allows.",
    Cause.BACKWARD: "Backward sampling found no parent at step {}. log_transition is NaN or +inf there, or it rules "
    "out a move that transition or the reference path made.",
}


@frozen_pytree
class ConditionalResult:
    """What `conditional_filter` returns.

    Attributes:
        path: The new path, with time in front. Real states are NaN after a failure.
        failed_at: The step that failed, else −1.
    """

    path: Any
    failed_at: Array
    _cause: Array = dataclasses.field(repr=False)

    def check(self) -> None:
        """Raises an error that names the step and the likely cause, if this run or any in this batch failed."""
        if problem := explain(self):
            raise ValueError(problem)
        check_paths(self.path)


def conditional_filter(
    key: Array,
    model: FeynmanKac,
    reference: Any,
    num_particles: int,
    *,
    resampler: ResamplerLike = "systematic_partition",
    backward_sampling: bool = True,
) -> ConditionalResult:
    """Draws a new path given the last. If `reference` has the model's posterior law, so has the result's `path`.

    Args:
        key: A PRNG key.
        model: The model.
        reference: The current path: a pytree like one state, with time in front. For a Rao–Blackwellised model only
            the sampled part is read, and will do alone.
        num_particles: N, at least 2. One of them follows the reference.
        resampler: "multinomial", "killing" or "systematic_partition", whose conditional form is used.
        backward_sampling: Draw each parent anew, which mixes far better and needs the model's `log_transition`.
            If false, the new path is one particle's line of ancestors.
    """
    check_model(model)
    if backward_sampling:
        require_own_parents(model, "Backward sampling", "Set backward_sampling=False, or use pmmh.")
    if collapsed(model) is not None:
        reference = sampled_path(model, reference, "reference")
    if backward_sampling and model.log_transition is None:
        raise ValueError(
            "Backward sampling needs the model's log_transition. Pass it when you build the model, "
            "or set backward_sampling=False."
        )
    if backward_sampling and needs_own_parents(model, one_row(model.inputs), "backward_sampling=False"):
        backward_sampling = False
    name, size = conditional_name(resampler), check_count(num_particles, "num_particles", 2)
    reference = jax.tree.map(lambda x: as_array(x, "reference") if isinstance(x, np.ndarray) else x, reference)
    return _run(check_key(key), model, reference, num_particles=size, name=name, backward=bool(backward_sampling))


def explain(result: ConditionalResult) -> str | None:
    """The first failure in a batch of results, in words."""
    failed_at, cause = (x.ravel() for x in on_host(result.failed_at, result._cause))
    failed = np.flatnonzero(failed_at >= 0)
    return _ADVICE[Cause(cause[failed[0]])].format(failed_at[failed[0]]) if failed.size else None


def follow_reference(
    key: Array, model: FeynmanKac, reference: Any, num_particles: int, scheme: ConditionalScheme
) -> tuple[FilterResult, Array]:
    """A filter in which one particle follows `reference`, and that particle's slot at each step."""
    stream, first_row, num_steps = Stream.start(key), row(model.inputs, 0), model.num_steps
    # Under the target these slots are uniform and independent of the path. One fixed slot would not do, since
    # partitioned systematic resampling depends on the order of the particles.
    slots = index_below(stream.bits(Purpose.EVENTS, num_steps), num_particles)
    traced = trace_model(model, first_row)
    warn_of_unused_proposal(model, "A conditional filter")
    if traced.may_resample is not None:
        # With no resampling the reference stays in its slot.
        slots = slots[lax.cummax(jax.vmap(traced.may_resample)(model.inputs) * jnp.arange(num_steps))]
    free = draw_initial(traced.initial, stream, num_particles, first_row)
    reference = replayed(model, _as_path(reference, free, num_steps), row(free, 0))
    settings = lambda parent, slot: Settings.checked(model, Conditional(parent, slot, scheme))

    def step(state: State, given: tuple[Any, Any, Array, Array, Array, Array]) -> tuple[State, Array]:
        u, held, parent, slot, noise, bits = given
        supplied = Randomness((identity(num_particles) == slot, noise), bits)
        return next_step(settings(parent, slot), _pinned(traced, held), state, u, supplied)

    particles = jax.vmap(_pin, (0, None, 0))(identity(num_particles) == slots[0], row(reference, 0), free)
    first = start_from(settings(slots[0], slots[0]), traced, stream, particles, first_row)
    noise = draw_noise(model.noise_shape, stream, particles, Purpose.MOVE_AHEAD, (num_steps - 1,))
    bits = stream.bits(Purpose.DECIDE_AHEAD, num_steps - 1, first.weights.log.dtype)
    rows = *row((model.inputs, reference), slice(1, None)), slots[:-1], slots[1:], noise, bits
    return sweep(first, step, rows, keep_history=True), slots


@compiled_afresh
def _run(
    key: Array, model: FeynmanKac, reference: Any, *, num_particles: int, name: str, backward: bool
) -> ConditionalResult:
    # A twist weights a move by its noise, which a reference path does not have.
    scheme, model = CONDITIONAL_SCHEMES[name], untwisted(model)
    if (found := collapsed(model)) is not None:
        # The Kalman moments that came with the path belong to the parameters at which it was drawn.
        reference = found.potential.replay(reference, found.data)
    forward_key, backward_key = jax.random.split(key)
    run, old_slots = follow_reference(forward_key, model, reference, num_particles, scheme)
    assert run.history is not None
    # The usual backward weights hold for all three schemes, since each is symmetric: whatever its slot, a particle
    # has parent j with probability w_j, once the other particles of that step and later ones are integrated out.
    # So they do where a model forbids resampling, and the history carries the weights.
    slots = backward_slots(backward_key, model, run.history, 1, exact_parents if backward else own_parents)

    impossible = run.history.log_weights[jnp.arange(model.num_steps), old_slots] == -jnp.inf
    impossible |= (jnp.arange(model.num_steps) == run.failed_at) & (run.log_z == -jnp.inf)
    failures = {
        Cause.REFERENCE: jnp.where(impossible.any(), impossible.argmax(), -1),
        Cause.POTENTIAL: run.failed_at,
        Cause.BACKWARD: jnp.where(slots[0, 0] < 0, (slots < 0).sum(), -1),
    }
    failed = [step >= 0 for step in failures.values()]
    failed_at = jnp.select(failed, list(failures.values()), -1).astype(jnp.int32)
    path = row(states_at(run.history.particles, jnp.where(failed_at < 0, slots, -1)), 0)
    return ConditionalResult(path, failed_at, jnp.select(failed, [jnp.int32(cause) for cause in failures]))


def _pinned(model: TracedModel, held: Any) -> TracedModel:
    """A model whose noise comes with a flag. The particle that is flagged moves to `held`."""
    return dataclasses.replace(model, transition=Partial(_move_or_pin, model.transition, held), weighed=None)


def _move_or_pin(transition: Callable[..., Any], held: Any, flagged: tuple[Array, Array], x: Any, u: Any) -> Any:
    is_reference, noise = flagged
    return _pin(is_reference, held, transition(noise, x, u))


def _pin(is_reference: Array, held: Any, free: Any) -> Any:
    like = lambda x, held: x if x.dtype == held.dtype else x.astype(held.dtype)
    return jax.tree.map(lambda held, x: lax.select(is_reference, held, like(jnp.asarray(x), held)), held, free)


def _as_path(reference: Any, particles: Any, num_steps: int) -> Any:
    """`reference` in the particles' types."""
    given = jax.tree.map(lambda x: list(x.shape), reference)
    needed = jax.tree.map(lambda x: [num_steps, *x.shape[1:]], particles)
    if jax.tree.flatten(given) != jax.tree.flatten(needed):
        raise ValueError(f"reference has shape {given}; it must hold one state for each step, in arrays of {needed}.")
    return jax.tree.map(lambda x, like: x if x.dtype == like.dtype else x.astype(like.dtype), reference, particles)
