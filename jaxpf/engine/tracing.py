"""A model's functions as programs. Each is traced once, however often the step and its derivatives then apply it.

Tracing also settles the shapes and types of a state, which every move must keep.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxpf.distributions.counts import QUANTILES
from jaxpf.engine.adaptation import as_filtered, weighed_move, weighed_start
from jaxpf.engine.learned import Weighed
from jaxpf.engine.origin import MovedOn, origin_of
from jaxpf.model import FeynmanKac, Steering, data_of, has_one_call_proposal, require_whole_particles, with_children
from jaxpf.protocols import Function, Noise, Particle, Particles, PyTree, Row, Transition
from jaxpf.randomness.noise import key_type, noise_type
from jaxpf.runtime.conversion import LARGEST_EXACT, USE_FLOAT64
from jaxpf.runtime.internal import (
    Dependence,
    as_data,
    clamped_index,
    entry_used_twice,
    factorised_once,
    holds_name,
    holds_network,
    named,
    numbers_written_in,
    result_of,
)
from jaxpf.runtime.trees import as_pytree, frozen_pytree, is_traced, one_row, static

_MAY_FAIL = "may_fail"


def settle_types(
    x: Particle, trace: Callable[[Particle], Partial], name: str = "transition"
) -> tuple[Particle, Partial]:
    """The types of a start such as (0, 0), widened until a move widens them no more, and the move traced for them.

    Noise may take several moves to reach a leaf.
    """
    types = lambda tree: [(leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]
    widen = lambda x, y: cast(x, x.dtype if x.dtype == y.dtype else jnp.result_type(x, y))
    while True:
        move = trace(x)
        check_same_shapes(x, moved := result_of(move), name)
        if types(moved) == types(x) and not any(leaf.weak_type for leaf in jax.tree.leaves(x)):
            return x, move
        widened = jax.eval_shape(lambda x, moved: jax.tree.map(widen, x, moved), x, moved)
        if types(widened) == types(x):
            return x, move
        x = widened


def check_same_shapes(x: Particle, moved: Particle, name: str = "transition") -> None:
    """Requires that a move kept the structure and shapes of the state `x`."""
    before, after = (jax.tree.map(lambda leaf: list(leaf.shape), state) for state in (x, moved))
    structures: list[object] = [jax.tree.structure(x), jax.tree.structure(moved)]
    if before != after or structures[0] != structures[1]:
        raise ValueError(
            f"{name} turned a state of shape {before} into one of shape {after}; it must keep the structure and "
            "shapes that initial returns. Check noise_shape too."
        )


def cast_like(states: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, like: cast(x, like.dtype), states, like)


def cast(x: Array, dtype: DTypeLike) -> Array:
    return x if jnp.issubdtype(dtype, jax.dtypes.prng_key) else lax.convert_element_type(x, dtype)


def warn_if_rounded(initial: Partial, x: Particle, *examples: PyTree) -> None:
    """Warns if `initial` returns a count that may be large, and that the state `x` holds in float32."""
    pairs = enumerate(zip(jax.tree.leaves(result_of(initial)), jax.tree.leaves(x), strict=True))
    widened = [i for i, (start, kept) in pairs if _is_integer(start) and kept.dtype == jnp.float32]
    if not widened:
        return
    inputs = jax.tree.leaves((initial, examples))
    used = [inputs[i] for i in Dependence(lambda fn, examples: fn(*examples), initial, examples).inputs_of(widened)]
    is_known = lambda value: isinstance(value, jax.Array) and not is_traced(value)
    known = numbers_written_in(initial) + list(filter(is_known, used))
    is_large = lambda value: np.any(np.abs(np.asarray(value, float)) > LARGEST_EXACT)
    numbers = [value for value in known if jnp.issubdtype(jax.typeof(value).dtype, jnp.number)]
    if any(map(is_large, numbers)) or any(_is_integer(value) for value in used if not is_known(value)):
        warnings.warn(
            f"initial returns integers that a move turns into float32, which rounds any count above "
            f"{LARGEST_EXACT:,}. Keep them whole, as with jax.random.binomial(...).astype(int), or {USE_FLOAT64}.",
            RuntimeWarning,
            stacklevel=1,
        )


def _is_integer(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.signedinteger)


@frozen_pytree
class Start:
    """A model's `initial`, which is `draw`, with its result in the `types` that the transition will keep states in."""

    draw: Partial
    types: tuple[DTypeLike, ...] = static()

    @property
    def result(self) -> Particle:
        """The shapes and types of a state."""
        leaves, structure = jax.tree.flatten(result_of(self.draw))
        return jax.tree.unflatten(structure, map(jax.ShapeDtypeStruct, (x.shape for x in leaves), self.types))

    def __call__(self, key: Array, u: Row) -> Particle:
        leaves, structure = jax.tree.flatten(self.draw(key, u))
        return jax.tree.unflatten(structure, map(cast, leaves, self.types))


@frozen_pytree
class TracedModel:
    """A `FeynmanKac` as the step takes it: with no inputs, and with every array that its functions use as a leaf.

    The one difference is `log_potential(noise, x_prev, x, u)`, which also sees the noise of the move. Where no move
    led from `x_prev` to `x` that is None, and the potential is the one that goes with the model's densities.
    """

    initial: PyTree
    """A `Start`, or None in a model that only goes on from given particles."""
    transition: Transition
    log_potential: Function
    log_initial: PyTree
    log_transition: PyTree
    """Like `log_initial`, a program if the densities were asked for, and otherwise None."""
    noise_shape: tuple[int, ...] | None = static()
    weight_dtype: DTypeLike = static()
    steering: PyTree = None
    """A twisted model's `Steering`, for step 0. `transition` and `log_potential` already apply it to the moves."""
    untwisted: "TracedModel | None" = None
    origin: PyTree = None
    """The parts of `initial` but for its transition, if they were asked for and it has an origin."""
    may_resample: PyTree = None
    """A program that takes a row, if some rows forbid resampling."""
    weighed: Weighed | None = None
    """If there is a network or a proposal in one call, what the step uses. Drop it when you replace a function."""
    blocks: PyTree = None
    """A blocked model's `Blocks`."""

    @property
    def first_draw(self) -> Function:
        """What step 0 calls with each particle's key."""
        return self.initial if self.weighed is None else Partial(Weighed.start, self.weighed)

    @property
    def as_written(self) -> "TracedModel":
        """Without any twist, whose smooth terms would hide a jump in the user's functions."""
        return self if self.untwisted is None else self.untwisted


def trace_model(
    model: FeynmanKac,
    u: Row,
    densities: bool = False,
    particles: Particles = None,
    with_origin: bool = False,
    is_strict: bool = True,
    takes_blocks: bool = False,
) -> TracedModel:
    """`model` for rows like `u`, and for states like its own first ones, or like `particles` if they are given.

    If it `is_strict`, a move that `may_fail` and does makes the weight NaN, whatever the potential makes of its state.
    A blocked model is refused unless the caller `takes_blocks`, and so follows no particle's ancestors.
    """
    if not takes_blocks:
        require_whole_particles(model, "This method")
    declared, steering, model = model, model.steering, as_filtered(model)
    if particles is None:
        initial, transition, origin = trace_dynamics(model, u)
        x = initial.result
    else:
        initial, origin, x = None, None, one_row(particles)
        transition = trace_move(model.transition, model.noise_shape, x, u)
    transition = factorised_once(transition, noise_type(model.noise_shape, x), x, u)
    program = lambda fn, *states: factorised_once(as_data(fn, *states, u), *states, u)
    if may_be_nan := is_strict and holds_name(transition, _MAY_FAIL):
        model = with_children(model, log_potential=Partial(_unless_nan, as_pytree(model.log_potential)))
    potential = program(model.log_potential, x, x)
    weight_dtype = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in jax.tree.leaves(result_of(potential))))
    density = lambda fn, *states: program(fn, *states) if densities else None
    log_initial, log_transition = initial and density(model.log_initial, x), density(model.log_transition, x, x)
    functions = initial, transition, Partial(_log_potential, None, potential), log_initial, log_transition
    traced = TracedModel(*functions, model.noise_shape, weight_dtype, may_resample=_trace_flag(model, u))
    if model.blocks is not None:
        _check_units(model.blocks.num_units, x, result_of(potential))
        return dataclasses.replace(traced, origin=origin if with_origin else None, blocks=model.blocks)
    in_one_call = has_one_call_proposal(declared)
    if steering is None and (in_one_call or (not densities and any(map(holds_network, (transition, potential))))):
        if may_be_nan:
            declared = with_children(declared, log_potential=Partial(_unless_nan, as_pytree(declared.log_potential)))
        if origin is None or not with_origin or in_one_call:
            return dataclasses.replace(traced, weighed=_trace_weighed(declared, x, u, initial is not None))
    if steering is None:
        return dataclasses.replace(traced, origin=origin if with_origin else None)
    own = program(as_filtered(with_children(declared, steering=None)).log_potential, x, x)
    return dataclasses.replace(
        traced,
        transition=Partial(_steered_move, steering, transition),
        log_potential=Partial(_log_potential, steering, potential),
        steering=steering,
        untwisted=dataclasses.replace(traced, log_potential=Partial(_log_potential, None, own)),
    )


def _check_units(count: int, x: Particle, terms: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(x):
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"x{jax.tree_util.keystr(path)} has shape {leaf.shape}. In a blocked model each leaf of the state must "
                f"have the {count} units of y on its first axis."
            )
    if getattr(terms, "shape", None) != (count,):
        raise ValueError(f"A blocked model's log_potential must return a term for each of its {count} units.")


def _trace_weighed(model: FeynmanKac, x: Particle, u: Row, has_start: bool) -> Weighed:
    def program(fn: Function, *examples: PyTree) -> Partial:
        def checked(*arguments: PyTree) -> tuple[Particle, Array]:
            state, log_g = fn(*arguments)
            return state, at_least_single(as_scalar(log_g, "log_potential"))

        return factorised_once(as_data(checked, *examples, u), *examples, u)

    first = program(functools.partial(weighed_start, model, x), key_type()) if has_start else None
    later = program(functools.partial(weighed_move, model), noise_type(model.noise_shape, x), x)
    return Weighed(first, later, model.clock is None, has_one_call_proposal(model))


def as_scalar(value: PyTree, name: str) -> Array:
    """One particle's log density or log potential, checked."""
    if not jax.tree_util.all_leaves([value]):
        raise ValueError(f"{name} returned a {type(value).__name__}; it must return a scalar.")
    if jnp.shape(value) != ():
        raise ValueError(
            f"{name} returned shape {jnp.shape(value)} for one particle; it must return a scalar. "
            "Sum over the components."
        )
    return jnp.asarray(value)


def at_least_single(values: Array) -> Array:
    return values.astype(jnp.promote_types(values.dtype, jnp.float32))


def may_fail(x: Array) -> Array:
    """Marks a result of a move that is NaN if the move could not be made. The mark shows through a user's wrapper."""
    return named(x, _MAY_FAIL)


def _unless_nan(log_potential: Function, x_prev: Particle, x: Particle, u: Row) -> Array:
    """A density that compares counts would take NaN for a mere mismatch."""
    is_nan = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(x) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.where(jnp.array(is_nan, bool).any(), jnp.nan, log_potential(x_prev, x, u))


def _trace_flag(model: FeynmanKac, u: Row) -> Partial | None:
    if model.may_resample is None:
        return None
    program = as_data(Partial(_of_data, as_pytree(model.may_resample)), u)
    if (flag := result_of(program)).shape or flag.dtype != bool:
        raise ValueError(f"may_resample returned {flag.dtype}{list(flag.shape)} for one row; it must return a Boolean.")
    return program


def _of_data(flag: Function, u: Row) -> Array:
    return jnp.asarray(flag(data_of(u)))


def trace_dynamics(model: FeynmanKac, u: Row) -> tuple[Start, Partial, MovedOn | None]:
    """The model's `initial`, its `transition`, and any parts of the first that the second is not."""
    model = as_filtered(model)
    if (parts := origin_of(model)) is not None:
        origin = as_data(parts.origin, key_type(), u)
        _require_state(result_of(origin)[1])
        transition = as_data(model.transition, *result_of(origin), u)
        initial = as_data(MovedOn(origin, parts.first_row, transition), key_type(), u)
        types = tuple(leaf.dtype for leaf in jax.tree.leaves(result_of(initial)))
        return Start(initial, types), transition, MovedOn(origin, parts.first_row, None)  # type: ignore[arg-type]
    initial = as_data(model.initial, key_type(), u)
    _require_state(result_of(initial))
    x, transition = settle_types(result_of(initial), lambda x: trace_move(model.transition, model.noise_shape, x, u))
    warn_if_rounded(initial, x, key_type(), u)
    return Start(initial, tuple(leaf.dtype for leaf in jax.tree.leaves(x))), transition, None


def _require_state(x: Particle) -> None:
    if not jax.tree.leaves(x):
        raise ValueError("initial returned no arrays; it must return the state of one particle.")


def trace_move(
    transition: Function, noise_shape: tuple[int, ...] | None, x: Particle, *others: PyTree, name: str = "transition"
) -> Partial:
    """`transition` as a program. If it fails, but runs on the other kind of noise, the error says so."""
    try:
        program = as_data(transition, noise_type(noise_shape, x), x, *others)
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        shapes = [None] if noise_shape is not None else [(), (8,), *(leaf.shape for leaf in jax.tree.leaves(x))]
        if not any(_runs(transition, noise_type(shape, x), x, *others) for shape in dict.fromkeys(shapes)):
            raise
        if noise_shape is None:
            raise TypeError(
                f"{name} uses its first argument as numbers, but without noise_shape it is given a PRNG key. Pass "
                "noise_shape, such as () for one standard normal, or draw from the key with jax.random."
            ) from error
        raise TypeError(
            f"{name} draws from a key, but with noise_shape={noise_shape} it is given standard normal noise. "
            "Leave noise_shape out to get a key, or write the move with the noise, as in x + sd * noise."
        ) from error
    _warn_of_shared_noise(program, noise_shape, len(jax.tree.leaves((x, others))), name)
    return program


def _warn_of_shared_noise(move: Partial, noise_shape: tuple[int, ...] | None, num_others: int, name: str) -> None:
    if found := clamped_index(move):
        problem = (
            f"reads index {found[0]} of an array of {found[1]}, which JAX takes as its nearest end. If that is the "
            f"noise, two draws share a normal: noise_shape is {noise_shape}."
        )
    elif noise_shape is not None and (entry := entry_used_twice(move, -1 - num_others, QUANTILES)) is not None:
        problem = (
            f"gives noise{list(entry) or ''} to two draws, so they share a normal and move together. Give each its "
            "own, or say that this is meant with jnp.copy."
        )
    else:
        return
    warnings.warn(f"{name} {problem}", RuntimeWarning, stacklevel=1)


def _runs(fn: Function, *examples: PyTree) -> bool:
    try:
        as_data(fn, *examples)
    except Exception:
        return False
    return True


def _steered_move(steering: Steering, transition: Function, noise: Array, x: Particle, u: Row) -> Particle:
    return transition(steering.move(noise, x, u)[0], x, u)


def _log_potential(
    steering: Steering | None, own: Function, noise: Noise, x_prev: Particle, x: Particle, u: Row
) -> Array:
    log_g = own(x_prev, x, u)
    return log_g if steering is None or noise is None else log_g + steering.move(noise, x_prev, u)[1]
