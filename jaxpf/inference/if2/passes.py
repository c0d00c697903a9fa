"""One pass of IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015): a filter that perturbs and selects the swarm.

Each particle's state is extended by parameters of its own, which take a random walk. Together they are the *swarm*.

A panel's series are filtered in turn (Bretó, Ionides and King, 2020). The shared parameters go through them all. A
series' own go only through that series, so that the others' weights cannot thin them out.
"""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpf.engine import (
    Settings,
    State,
    TracedModel,
    before_start,
    next_from_origin,
    next_step,
    over_rows,
    start_from,
    trace_model,
)
from jaxpf.engine.adaptation import as_filtered
from jaxpf.engine.settings import as_threshold
from jaxpf.engine.tracing import cast_like, trace_dynamics
from jaxpf.inference.if2.copies import Copies
from jaxpf.inference.target import Target
from jaxpf.model import (
    FeynmanKac,
    data_of,
    observed_rows,
    row,
    unfinished_rows,
    untwisted,
    warn_of_unused_proposal,
    with_room,
    without_inputs,
)
from jaxpf.panels import one_series
from jaxpf.protocols import Function, Params, Particle, PyTree
from jaxpf.randomness.noise import Purpose, Stream, key_type, noise_type
from jaxpf.resampling._systematic import systematic_by_search
from jaxpf.resampling.weights import Weights
from jaxpf.runtime.internal import as_data, hoisted
from jaxpf.runtime.trees import one_row, repeated, select, type_of


class Extended(NamedTuple):
    params: Params
    x: Particle


class Step(NamedTuple):
    number: Array
    is_perturbed: Array
    may_resample: Array | None = None


class Walking(NamedTuple):
    """A model whose parameters take a random walk."""

    model: FeynmanKac
    start: Callable[[Array, Params], Extended]
    """One particle, from a key and its parameters."""
    is_at_origin: bool
    """Whether that lies at the model's origin, one step before step 0."""
    num_rows: Array | None
    """How many of the rows count, if they are padded."""
    num_steps: int
    """That number, for checks while tracing."""


def _with_walking_parameters(
    model_at: Callable[[Params], FeynmanKac],
    params: Params,
    sds: Sequence[Params],
    is_padded: bool,
    copies: Copies | None,
) -> Walking:
    """`params` is any one point. With `copies`, it and the `sds` have a row for each unit."""
    point, index, (first_sd, later_sd) = params if copies is None else copies.one(params), jnp.int32(0), sds
    if (model := model_at(point)).blocks is not None and copies is None:
        raise TypeError("A search takes a blocked model, or a panel, but not a panel of blocked models. Join them.")
    warn_of_unused_proposal(model, "A pass of iterated filtering")
    roomy = with_room if is_padded else lambda model: (model, None)
    first, _, origin = trace_dynamics(model, one_row(model.inputs))
    noise = noise_type(model.noise_shape, x := first.result)

    def rebuilt(name: str, *examples: PyTree, kept: Function = lambda result: result) -> Callable[..., PyTree]:
        """One of the model's functions, at a particle's parameters. Its data are prepared once for all the steps."""

        def call(params: Params, index: Array, *arguments: PyTree) -> PyTree:
            model, _ = roomy(as_filtered(model_at(params)))
            u = row(jax.tree.map(jnp.asarray, model.inputs), index)
            arguments = *arguments, u if origin is None else select(index == 0, origin.first_row(u), u)
            return kept(as_data(operator.attrgetter(name)(model), *jax.tree.map(type_of, arguments))(*arguments))

        program = hoisted(call, point, index, *examples)
        return program if copies is None else copies.applied(program)

    initial, move, weigh = (
        rebuilt("initial", key_type())
        if origin is None
        else rebuilt("initial.origin", key_type(), kept=operator.itemgetter(1)),
        rebuilt("transition", noise, x),
        rebuilt("log_potential", x, x),
    )
    size, unravel = len(ravel_pytree(params)[0]), ravel_pytree(params)[1]
    dtype = ravel_pytree(params)[0].dtype
    stepped = lambda x, sd, z: x + sd * z
    tied: Function = (lambda normals: normals) if copies is None else copies.tied
    walk = lambda params, sd, normals: jax.tree.map(stepped, params, sd, tied(unravel(normals.astype(dtype))))

    def start(key: Array, params: Params) -> Extended:
        walk_key, own_key = jax.random.split(key)
        params = walk(params, first_sd, jax.random.normal(walk_key, (size,)))
        return Extended(params, cast_like(initial(params, index, own_key), x))

    def transition(given: Array, particle: Extended, u: Step) -> Extended:
        if model.noise_shape is None:
            walk_key, own = jax.random.split(given)
            normals = jax.random.normal(walk_key, (size,))
        else:
            normals, own = given[:size], given[size:].reshape(noise.shape).astype(noise.dtype)
        params = walk(particle.params, later_sd, jnp.where(u.is_perturbed, normals, 0))
        return Extended(params, cast_like(move(params, u.number, own, particle.x), x))

    def log_potential(parent: Extended, particle: Extended, u: Step) -> Array:
        """Parameters at which the model is undefined have no weight."""
        log_g = weigh(particle.params, u.number, parent.x, particle.x)
        return jnp.where(jnp.isnan(log_g), -jnp.inf, log_g)

    with_padding, count = roomy(model)
    room = with_padding.num_steps
    rows = Step(jnp.arange(room, dtype=jnp.int32), jnp.pad(_perturbed_rows(model), (0, room - model.num_steps)))
    shape = None if model.noise_shape is None else (size + math.prod(model.noise_shape),)
    extended = FeynmanKac(
        lambda key, u: start(key, params), transition, log_potential, rows, shape, blocks=model.blocks
    )
    if model.may_resample is not None:
        rows = rows._replace(may_resample=jax.vmap(model.may_resample)(data_of(with_padding.inputs)))
        extended = dataclasses.replace(extended, inputs=rows, may_resample=_may_resample)
    num_rows = None if count is None else jnp.asarray(count)[0]
    return Walking(extended, start, origin is not None, num_rows, model.num_steps)


def _may_resample(u: Step) -> Array | None:
    return u.may_resample


def _perturbed_rows(model: FeynmanKac) -> Array:
    """The first row on the way to each observation. The rest are a diffusion's sub-steps, gaps and padding."""
    return jnp.pad(observed_rows(model)[:-1], (1, 0)) & unfinished_rows(model)


def one_pass(
    key: Array, target: Target, swarm: Params, sds: tuple[Params, Params], is_own: tuple[bool, ...], is_padded: bool
) -> tuple[Params, Array, Array]:
    """The new swarm, the perturbed model's log Z, and the number of rows that no particle could explain.

    Args:
        key: A PRNG key.
        target: The model, and the options of the filter.
        swarm: Free parameters, with a row for each particle in front.
        sds: The standard deviations of the perturbation at the start, and of those before each observation.
        is_own: For each leaf of the parameters, whether it has a row for each series, or for each unit.
        is_padded: Whether to pad the rows, so that one program serves many numbers of them.
    """
    leaves, structure = jax.tree.flatten(swarm)
    if (blocks := target.blocks(row(swarm, 0))) is not None:
        copies = Copies(blocks, is_own)
        model_at = lambda params: one_series(target.model(jax.tree.unflatten(structure, params)), 0)
        leaves, own_sds = copies.spread(leaves, 1), [copies.spread(jax.tree.leaves(sd), 0) for sd in sds]
        walking = _with_walking_parameters(model_at, row(leaves, 0), own_sds, is_padded, copies)
        leaves, log_z, failures = _filter(key, target, leaves, walking, copies)
        return jax.tree.unflatten(structure, copies.merged(leaves)), log_z, failures
    choose = lambda own, shared: [a if flag else b for a, b, flag in zip(own, shared, is_own, strict=True)]
    on_own = lambda fn, leaves: [fn(x) if flag else x for x, flag in zip(leaves, is_own, strict=True)]
    nothing = [None] * len(leaves)

    def through_series(shared: Params, at: tuple[Array, Params]) -> tuple[Params, PyTree]:
        series, own = at

        def model_at(params: list[Array]) -> FeynmanKac:
            """The other series' rows are filled with this one's values, which they never see."""
            free = jax.tree.unflatten(structure, on_own(lambda x: lax.broadcast(x, (target.num_series,)), params))
            return untwisted(one_series(target.model(free), series))

        params, own_sds = choose(own, shared), [on_own(lambda x: x[series], jax.tree.leaves(sd)) for sd in sds]
        walking = _with_walking_parameters(model_at, row(params, 0), own_sds, is_padded, None)
        params, log_z, failures = _filter(jax.random.fold_in(key, series), target, params, walking, None)
        return choose(nothing, params), (choose(params, nothing), log_z, failures)

    turn = lambda leaves: on_own(lambda x: x.swapaxes(0, 1), leaves)
    rows = jnp.arange(target.num_series), turn(choose(leaves, nothing))
    if target.num_series > 1:
        shared, (own, log_z, failures) = lax.scan(through_series, choose(nothing, leaves), rows)
    else:
        # Outside a loop, the work on the data alone can be taken out of the program.
        shared, kept = through_series(choose(nothing, leaves), (jnp.int32(0), row(rows[1], 0)))
        own, log_z, failures = repeated(kept, 1)
    return jax.tree.unflatten(structure, turn(choose(own, shared))), log_z.sum(), failures.sum()


def _filter(
    key: Array, target: Target, params: Params, walking: Walking, copies: Copies | None
) -> tuple[Params, Array, Array]:
    """The particles' parameters at the end, equally weighted; log Z; and the number of rows that failed."""
    model, start, is_at_origin, count, num_steps = walking
    # Parameters at which a move fails are among those at which the model is undefined.
    traced = trace_model(model, one_row(model.inputs), is_strict=False, takes_blocks=True)
    stream, size = Stream.start(key), target.num_particles
    threshold = as_threshold(target.ess_threshold, num_steps)
    settings = Settings.checked(without_inputs(model), target.resampler, threshold).traced(size, traced.weight_dtype)
    particles = jax.vmap(start)(stream.keys(Purpose.MOVE, size), params)
    return _run(key, settings, traced, particles, model.inputs, count, copies, is_at_origin)


# If the user's functions trace to programs seen before, the filter around them is not traced again.
@jax.jit(static_argnames="is_at_origin")
def _run(
    key: Array,
    settings: Settings,
    model: TracedModel,
    particles: Extended,
    rows: Step,
    count: Array | None,
    copies: Copies | None,
    is_at_origin: bool,
) -> tuple[Params, Array, Array]:
    stream = Stream.start(key)

    def revived(state: State) -> tuple[State, Array]:
        """A poor start may be unable to explain some row. The search passes over it, and may yet move on."""
        failed = state.failed_at >= 0
        weights = select(failed, Weights.equal(state.weights.size, state.weights.log.dtype), state.weights)
        return state._replace(weights=weights, failed_at=jnp.full_like(state.failed_at, -1)), failed

    advance: Function = next_from_origin if is_at_origin else next_step
    skipped = int(not is_at_origin)

    def step(state: State, u: Step) -> tuple[State, Array]:
        if copies is not None:
            swarm = copies.pulled(state.particles.params, u.is_perturbed)
            state = state._replace(particles=state.particles._replace(params=swarm))
        return revived(advance(settings, model, state, u)[0])

    first, first_failed = revived(
        before_start(model, stream, particles)
        if is_at_origin
        else start_from(settings, model, stream, particles, row(rows, 0))
    )
    span = None if count is None else (0, count - skipped)
    last, failed = over_rows(step, first, row(rows, slice(skipped, None)), span=span)
    failures = failed.sum(dtype=jnp.int32) + first_failed
    survivors = systematic_by_search(jax.random.fold_in(key, 1), last.log_weights)
    return row(last.particles.params, survivors), jnp.where(failures > 0, -jnp.inf, last.log_z), failures
