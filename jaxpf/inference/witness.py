"""Whether a run is being resumed on the data, model and prior that it began with.

A state holds estimates of the likelihood and values of the prior, which mean nothing under another target. Functions
cannot be compared, so each state keeps a *witness* of two kinds. The values that the functions give at a few fixed
points show most changes, however the functions are written. Their *recipe* shows a change in any number that they use,
even one that matters only far from those points. Both allow for rounding, so a run can move to another machine.
"""

import functools
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jax.typing import ArrayLike
from numpy.typing import NDArray

from jaxpf.engine import trace_model
from jaxpf.inference.eager import call_quickly, prepared, traced
from jaxpf.inference.target import Target
from jaxpf.model import FeynmanKac, Panel, check_model, data_of, padded, room_for, row, unadapted
from jaxpf.models.arrivals import is_long_gap, lasting_data
from jaxpf.protocols import Params, PyTree, Row
from jaxpf.randomness.noise import KEY_KIND, KEY_STRIDE, STREAM_VERSION, noise_type
from jaxpf.runtime.internal import hoisted, ingredients_of, is_plain_call
from jaxpf.runtime.platforms import platform
from jaxpf.runtime.trees import array_module, is_traced, key_bits, one_row, repeated, select

AFRESH = "Start again, without resume or with another checkpoint."
MISFIT = f"The run was resumed with other data, or another model or prior. {AFRESH}"
REWRITTEN = "Your functions, JAX or jaxpf have changed since this run began. If its target has too, start again."
APPROXIMATE = (
    "A block filter's estimate of Z is biased by any coupling between its blocks, so the answer of {} is approximate, "
    "however long it runs. See whether it changes with larger blocks."
)
# How far from the witness's position the prior and the model are probed, as shares of each parameter.
PRIOR_OFFSETS, MODEL_OFFSETS = np.r_[0, np.geomspace(0.01, 8, 15)], np.array([0, 0.03, 0.1])
# The model is probed in this many of a panel's series. The data of all of them are compared.
PROBED_SERIES = 100
# It goes up whenever the noise or the keys of those probes change.
PROBE_VERSION = 3
# In units of the precision. Data and constants are rounded a few times, and a model's values many.
DATA_ROUNDING, NUMBER_ROUNDING, MODEL_ROUNDING = 16, 64, 1000


class Recipe(NamedTuple):
    """A traced function: a checksum of its operations, and the numbers that they use, with a digest for each array."""

    operations: Array
    numbers: Array

    @classmethod
    def of(cls, program: Partial) -> "Recipe":
        names, constants = ingredients_of(program)
        numbers = [digest(x) if np.ndim(x) else x.real for x in map(key_bits, constants)]
        return cls(_checksum(names), array_module(numbers).array(numbers, jax.dtypes.canonicalize_dtype(float)))


class Witness(NamedTuple):
    """What the user's functions gave near one `position` of the free parameters."""

    position: Params
    prior: Array
    rows: Array
    """A digest of each row of data. A panel has its series in front."""
    values: Array | None = None
    """The natural parameters at one point, which show the constraints."""
    steps: Array | None = None
    """For each of three points and each row, digests of a move, negated in a long gap, and of its potential."""
    recipe: Recipe | None = None
    update: Recipe | None = None
    """That of any further function of the user's that decides what a method's records mean."""
    installation: PyTree = None
    is_misfit: PyTree = None
    """Whether the run was resumed on another target, under a `jit` that could not raise."""


def witness_of(target: Target, position: Params, sampler: str | None = None) -> Witness:
    """It sees the model of every call, so it also tells a `sampler` of that name if its answer cannot be exact."""
    counts: list[int] = []

    def note(model: FeynmanKac) -> None:
        if sampler and not counts and model.blocks is not None and len(model.blocks) > 1:
            warnings.warn(APPROXIMATE.format(sampler), RuntimeWarning, stacklevel=1)
        counts.append(model.num_steps)

    points, number = (_near(position, PRIOR_OFFSETS), _near(position, MODEL_OFFSETS)), np.uint32(0)
    at_point = Partial(lambda target, *arguments: _at_point(target, note, *arguments), target)
    model = traced(at_point, position, position, number)
    recipe, prior = Recipe.of(model), prepared(Partial(_log_prior, target), position)
    model = hoisted(model, position, position, number) if is_plain_call() else model
    prior, values, rows, steps = jax.device_get(call_quickly(Partial(_at_points, prior, model), position, *points))
    rows, steps = rows[0, ..., : counts[0]], steps[..., : counts[0], :]
    installation = _checksum([jax.__version__, platform(), STREAM_VERSION, PROBE_VERSION])
    found = Witness(position, prior, rows, values, steps, recipe, None, installation, np.False_)
    return lax.stop_gradient(found) if is_traced(found) else found


def compared(old: Witness, new: Witness, num_taken: ArrayLike | None = None) -> Witness:
    """`new`, which is at the same position. It raises if that disagrees, or under `jit` marks it a misfit.

    A method that takes rows one by one gives `num_taken`, and only so many rows must be the same.
    """
    xp = array_module((old, new, num_taken))
    old, new = jax.tree.map(xp.asarray, (old, new))
    if num_taken is None and old.rows.shape != new.rows.shape:
        before, now = (" series of ".join(map("{:,}".format, x.rows.shape)) for x in (old, new))
        raise ValueError(f"The model has {now} rows, and the run to resume had {before}. {AFRESH}")
    eps, length = float(jnp.finfo(new.rows.dtype).eps), min(old.rows.shape[-1], new.rows.shape[-1])
    is_taken = True if num_taken is None else xp.arange(length) < num_taken

    def differ(name: str, rounding: int, part: PyTree = ...) -> Array:
        a, b = getattr(old, name), getattr(new, name)
        if a is None or b is None or a[part].shape != b[part].shape:
            return xp.full((1, 1, 1), a is not None and b is not None)
        return ~xp.isclose(a[part], b[part], rounding * eps, rounding * eps, equal_nan=True)

    rows = differ("rows", DATA_ROUNDING, np.s_[..., :length]) & is_taken
    # Rounding may tip a discrete draw, or a density in its far tail, at one point. A real change shows at most.
    steps = (differ("steps", MODEL_ROUNDING, np.s_[..., :length, :]).any(axis=-1).sum(axis=0) > 1) & is_taken
    if num_taken is not None and old.steps is not None and new.steps is not None:
        # Later rows may decide that a gap is long, or is not, and it then has other noise.
        steps &= xp.signbit(old.steps[0, :length, 0]) == xp.signbit(new.steps[0, :length, 0])
    # Later rows may change a recipe, and another installation may draw other random numbers from the same key.
    pairs = [(old.recipe, new.recipe), (old.update, new.update)] if old.rows.shape == new.rows.shape else []
    has_other_numbers, is_doubtful = xp.asarray(False), steps.any()
    for a, b in filter(all, pairs):
        if is_alike := a.numbers.shape == b.numbers.shape:
            is_alike = a.operations == b.operations
            # JAX may list the same constants in another order under jit, or in another version.
            are_close = xp.isclose(xp.sort(a.numbers), xp.sort(b.numbers), NUMBER_ROUNDING * eps, 0, True)
            has_other_numbers |= is_alike & ~are_close.all()
        is_doubtful |= xp.logical_not(is_alike)
    changes = {
        "It was run with other constraints, or other fixed values": differ("values", MODEL_ROUNDING).any(),
        "Row {} has changed since it was run": rows.any(),
        "The prior, or a fixed parameter, has changed since it was run": differ("prior", MODEL_ROUNDING).sum() > 2,
        "The model has changed since it was run": steps.any() & (old.installation == new.installation),
        "A number in the data, the model, the prior or update has changed since it was run": has_other_numbers,
    }
    if is_traced(changes):
        # The first recipes stay, so that a state keeps its shapes from turn to turn of a caller's loop.
        is_misfit = old.is_misfit | xp.stack(list(changes.values())).any()
        return new._replace(recipe=old.recipe, update=old.update or new.update, is_misfit=is_misfit)
    if change := next((text for text, is_found in changes.items() if is_found), None):
        where = " of series ".join(map(str, np.unravel_index(rows.argmax(), rows.shape)[::-1]))
        raise ValueError(f"This run cannot be resumed. {change.format(where)}. {AFRESH}")
    if is_doubtful:
        warnings.warn(REWRITTEN, RuntimeWarning, stacklevel=2)
    return new._replace(is_misfit=old.is_misfit)


def first_revised(old: Witness, new: Witness, num_taken: ArrayLike) -> int | None:
    """The first of the rows taken whose data have changed. None if there is none, or under `jit`."""
    if is_traced((old, new, num_taken)):
        return None
    before, now = (np.asarray(x.rows)[: int(num_taken)] for x in (old, new))  # type: ignore[arg-type]
    rounding = DATA_ROUNDING * np.finfo(now.dtype).eps
    return next(iter(np.flatnonzero(~np.isclose(before, now, rounding, rounding, equal_nan=True)).tolist()), None)


def row_digests(model: FeynmanKac) -> Array:
    """As a witness's `rows`."""
    return jax.vmap(lambda u: digest(lasting_data(model, u)))(data_of(model.inputs))


def require_same_rows(witness: Witness, digests: np.ndarray) -> None:
    """For the `row_digests` at several parameters. Rows that depend on those cannot be compared."""
    is_comparable = witness.values is not None and (digests == digests[0]).all() and len(digests) > 1
    if is_comparable and (k := first_revised(witness, witness._replace(rows=digests[0]), digests.shape[1])) is not None:
        raise ValueError(f"Row {k} of this model is not that of the run. Pass the same build_model, or resume first.")


def digest(tree: PyTree) -> Array:
    """One number, which any change beyond rounding is all but sure to move. Its terms are positive, so none cancel."""
    xp = array_module(tree)
    parts = [xp.asarray(key_bits(x)).ravel().real.astype(float) for x in jax.tree.leaves(tree)]
    flat = xp.concatenate([xp.zeros(0), *parts])
    squashed = xp.nan_to_num(xp.arcsinh(flat), nan=np.e, posinf=np.pi, neginf=-np.pi)
    return ((xp.abs(squashed) + squashed / 2) * (1.5 + xp.sin(xp.arange(flat.size)) / 2)).sum()


def _checksum(values: Sequence[object]) -> PyTree:
    return np.int32(zlib.crc32(repr(values).encode()) >> 1)


def _near(position: Params, offsets: NDArray[np.float64]) -> Params:
    """A point for each offset."""

    def moved(number: int, x: Array) -> Array:
        xp, column = array_module(x), offsets.reshape(-1, *[1] * x.ndim)
        direction = np.sin(1 + number + 100 * column + 2.4 * np.arange(x.size).reshape(x.shape))
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return repeated(x, offsets.size)
        return (x + xp.where(x == 0, 1, xp.abs(x)) * (column * direction).astype(x.dtype)).astype(x.dtype)

    leaves, structure = jax.tree.flatten(jax.device_get(position))
    return jax.tree.unflatten(structure, [moved(number, x) for number, x in enumerate(leaves)])


def _log_prior(target: Target, point: Params) -> Array:
    target, point = lax.stop_gradient((target, point))
    return target.log_free_prior(point).astype(float)


def _at_points(log_prior: Partial, at_point: Partial, position: Params, far: Params, near: Params) -> tuple[Array, ...]:
    prior, numbers = lax.map(lambda x: log_prior(x), far), np.arange(MODEL_OFFSETS.size, dtype=np.uint32)
    values, rows, steps = lax.map(lambda x: at_point(position, *x)[1:], (near, numbers))
    return prior, values[-1], rows, steps


def _at_point(
    target: Target, note: Callable[[FeynmanKac], None], position: Params, point: Params, number: Array
) -> PyTree:
    """The prior, the natural parameters, and the digests of the rows. The model goes to `note`."""
    target, position, point = lax.stop_gradient((target, position, point))
    prior, values = target.log_free_prior(point).astype(float), ravel_pytree(target.space.natural(point))[0]
    # The model need not be defined where the prior is zero.
    model = target.model(select(jnp.isfinite(prior), point, position))
    each_row = functools.partial(_each_row, number, note)
    if not isinstance(model, Panel):
        return prior, values.astype(float), *each_row(model)
    digests = lax.map(lambda k: each_row(model[k]), jnp.arange(min(len(model), PROBED_SERIES)))
    if len(model) > PROBED_SERIES:
        digests = lax.map(lambda k: row_digests(model[k]), jnp.arange(len(model))), digests[1]
    return prior, values.astype(float), *digests


def _each_row(number: Array, note: Callable[[FeynmanKac], None], model: FeynmanKac) -> tuple[Array, Array]:
    """One particle takes each row from the same first state, so that no rounding error can grow along the way.

    Proposals and twists are left out: they change the filter, and not the likelihood.
    """
    count = check_model(model)
    note(model)
    model = unadapted(model)
    rows = jax.tree.map(jnp.asarray, padded(model.inputs, room := room_for(model)))
    step = trace_model(model, one_row(rows), with_origin=True, takes_blocks=True)
    key = lambda index: jax.random.wrap_key_data(jnp.stack([number, index]), impl=KEY_KIND)
    first = key(np.uint32(2**32 - 1)), row(rows, 0)
    x = step.initial(*first) if step.origin is None else step.origin.origin(*first)[1]
    like = noise_type(model.noise_shape, x)

    def take(at: tuple[Array, Row]) -> tuple[Array, Array]:
        index, u = at
        noise = key(index) if model.noise_shape is None else _scattered(3 * index + number, like)
        moved = step.transition(noise, x, u)
        sign = jnp.where(is_long_gap(model, u), -1, 1)
        log_g = step.log_potential(None, x, moved, u)
        log_g = log_g if model.blocks is None else model.blocks.sums(log_g[None])
        digests = jnp.stack([sign * digest((x, moved)), digest(log_g)])
        return digest(lasting_data(model, u)), digests

    # A function that prints, or asserts, should not meet the padding.
    nothing = lambda at: (jnp.zeros((), float), jnp.zeros(2, float))
    unless_padding = lambda at: lax.cond(at[0], take, nothing, at[1:])
    return lax.map(unless_padding, (np.arange(room) < count, jnp.arange(room, dtype=jnp.uint32), rows))


def _scattered(seed: Array, like: jax.ShapeDtypeStruct) -> Array:
    """Numbers between −2 and 2 that serve as noise. A real generator would take as long to compile as the model.

    The first do not depend on how many there are, since new rows may give every row room for more sub-steps.
    """
    words = (seed * np.uint32(1_000_003) + lax.iota(jnp.uint32, like.size) + 1) * KEY_STRIDE
    return ((words >> 8).astype(like.dtype) * 2.0**-22 - 2).reshape(like.shape)
