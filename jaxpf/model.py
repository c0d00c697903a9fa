"""The Feynman–Kac model: a Markov chain whose paths are weighted by potentials, and the parts that it may declare.

A model's own functions always describe the plain model, whose filter is the bootstrap filter. A proposal, a look-ahead
or a steering is held beside them, and `jaxpf.engine.adaptation` combines them when a filter runs. So replacing one of
the functions changes the model and nothing else, and dropping one of those parts changes only the filter's variance.
"""

import dataclasses
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxpf import protocols
from jaxpf.protocols import Function, Noise, Numbers, Particle, Path, PyTree, Row, Table
from jaxpf.randomness.noise import OpenDraws
from jaxpf.runtime.arguments import check_shape
from jaxpf.runtime.conversion import as_array, as_numbers, is_frame, narrowed, would_wrap
from jaxpf.runtime.platforms import on_accelerator
from jaxpf.runtime.trees import as_pytree, frozen_pytree, is_traced, static
from jaxpf.units import Blocks

# Inputs are padded to at least this many rows, and to at most this many numbers.
LEAST_ROOM, MAX_PADDED = 64, 2**22

_FUNCTIONS = "initial", "transition", "log_potential", "log_initial", "log_transition"
_ADAPTATIONS = "proposal", "look_ahead", "steering"
_OTHER_PARTS = "collapsed", *_ADAPTATIONS, "may_resample", "blocks"
_CHILDREN = *_FUNCTIONS[:3], "observation", "clock", "inputs", *_FUNCTIONS[3:], *_OTHER_PARTS
_KEYS = [jax.tree_util.GetAttrKey(name) for name in _CHILDREN]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class FeynmanKac:
    """A model, written for one particle. It is a pytree: pass it through `jit`, `vmap` and `grad`.

    Step 0 draws and weights with row 0 of `inputs`; step t resamples, moves and weights with row t. A function may be
    plain, or a callable pytree such as `jax.tree_util.Partial` or an Equinox module.

    The attributes from `observation` on are optional parts, which the builders in `jaxpf.models` and `jaxpf.twist`
    declare. `dataclasses.replace` keeps them. The functions never include a proposal, a look-ahead or a twist: the
    filter applies those.

    Attributes:
        initial: `(key, u) -> x`, the state at step 0: any pytree.
        transition: `(noise, x, u) -> x`. `noise` is a PRNG key, or a standard normal array if `noise_shape` is given.
        log_potential: `(x_prev, x, u) -> log G`. At step 0, `x_prev` is `x`.
        inputs: An array or pytree with one row `u` for each step. A DataFrame becomes a dict of its columns.
        noise_shape: The shape of one particle's noise. The filter draws it in bulk, which is the fast way.
        log_initial: `(x, u) -> log density`, for score gradients.
        log_transition: `(x_prev, x, u) -> log density`, for score gradients and backward sampling.
        observation: How a state-space model draws y, and the names of its columns.
        clock: How a model in continuous time lays out its steps up to a new time.
        collapsed: The part of the state that a Rao–Blackwellised model integrates out.
        proposal: The moves that a guided filter makes in place of `initial` and `transition`.
        look_ahead: `(x, u) -> log η`, by which an auxiliary filter resamples. Its `u` is the next row.
        steering: A twist's proposals for the noise, and its view of all the later rows.
        may_resample: `(u) -> bool`. Where it is false, no filter resamples before the step that takes the row `u`.
        blocks: The units that resample together, in a model whose `log_potential` has a term for each unit.
    """

    initial: protocols.Initial
    transition: protocols.Transition
    log_potential: protocols.LogPotential
    inputs: Row
    noise_shape: tuple[int, ...] | None = None
    log_initial: protocols.LogDensity | None = None
    log_transition: protocols.LogTransition | None = None
    _: dataclasses.KW_ONLY
    observation: "ObservationModel | None" = None
    clock: PyTree = None
    collapsed: "CollapsedPart | None" = None
    proposal: "Guide | None" = None
    look_ahead: protocols.LogDensity | None = None
    steering: "Steering | None" = None
    may_resample: protocols.RowFlag | None = None
    blocks: Blocks | None = None
    _children: list[PyTree] = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        fields = vars(self)
        # Released programs rebuild a model around a builder's potential, and expect the parts that came with it.
        defaults = getattr(self.log_potential, "default_parts", {})
        fields.update({name: part for name, part in defaults.items() if fields[name] is None})
        for name in (*_FUNCTIONS, "look_ahead", "may_resample"):
            if not callable(fields[name]) and (fields[name] is not None or name in _FUNCTIONS[:3]):
                raise TypeError(f"The model's {name} is a {type(fields[name]).__name__}; it must be a function.")
        if self.blocks is not None and (parts := [x for x in _OTHER_PARTS[:-1] if fields[x] is not None]):
            raise TypeError(
                f"A blocked model cannot have the part {parts[0]!r}: its weights must be a product over the units, and "
                "every block must resample at every step. Use the plain model."
            )
        if self.noise_shape is not None:
            fields["noise_shape"] = check_shape(self.noise_shape, "noise_shape")
        fields["inputs"] = jax.tree.map_with_path(_as_input, self.inputs)
        is_adapted = any(fields[name] is not None for name in _ADAPTATIONS)
        fields["inputs"] = _filter_rows(self) if is_adapted and self.inputs is not None else data_of(self.inputs)
        fields.update({name: _for_rows(fields[name], is_adapted) for name in _FUNCTIONS})
        # Every call of a compiled function flattens the model, so this is done once.
        fields["_children"] = [self.inputs if name == "inputs" else as_pytree(fields[name]) for name in _CHILDREN]

    @property
    def num_steps(self) -> int:
        """T, the number of rows of `inputs`."""
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(self.inputs)]
        if not shapes or not all(shapes):
            raise ValueError(
                "inputs must be an array, or a pytree of arrays, with one row for each step. "
                "Convert a list with jnp.asarray; with nothing to pass, use jnp.arange(num_steps)."
            )
        rows = sorted({shape[0] for shape in shapes})
        if len(rows) > 1 or rows[0] == 0:
            raise ValueError(f"The arrays in inputs have {rows} rows; all must have the same number, at least one.")
        return rows[0]

    def tree_flatten_with_keys(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], tuple[int, ...] | None]:
        return list(zip(_KEYS, self._children, strict=True)), self.noise_shape

    @classmethod
    def tree_unflatten(cls, noise_shape: tuple[int, ...] | None, children: list[PyTree]) -> "FeynmanKac":
        # JAX unflattens with placeholders for children, which the constructor would refuse.
        model = object.__new__(cls)
        model.__dict__.update(zip(_CHILDREN, children, strict=True), noise_shape=noise_shape, _children=children)
        return model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Independent series, from `jaxpf.models.panel`. `len(panel)` counts them, and `panel[i]` is the model of one."""

    build_series: Callable[..., FeynmanKac]
    arrays: tuple[PyTree, ...]

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.arrays)[0])

    def __getitem__(self, index: int | Array) -> FeynmanKac:
        if not is_traced(index) and not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"The panel has {len(self)} series, and so no series {index}.")
        return self.build_series(*row(self.arrays, index))


Model = FeynmanKac | Panel


def _as_input(path: jax.tree_util.KeyPath, leaf: Table) -> PyTree:
    """JAX would narrow a NumPy array to 32 bits without a word. One that comes to no harm is left as it is."""
    name = f"inputs{jax.tree_util.keystr(path)}"
    if is_frame(leaf):
        return {label: _as_input((*path, jax.tree_util.DictKey(label)), leaf[label]) for label in leaf.columns}
    if not isinstance(leaf, np.ndarray) and not hasattr(leaf, "to_numpy"):
        return leaf
    values = as_numbers(leaf, name)
    narrow = narrowed(values, name)
    return narrow if would_wrap(values) else values


class FilterRow(NamedTuple):
    """A row of the inputs of a model with a proposal, a look-ahead or a steering: its `data`, and what those need."""

    data: Row
    is_first: Numbers = None
    is_last: Numbers = None
    """Whether the step has no look-ahead."""
    following: Row = None
    """The next step's data."""
    twist: PyTree = None
    """The steering's coefficients for this step."""
    encoding: PyTree = None
    """What the proposal reads in the place of y, and whether the observations have ended."""


def data_of(inputs: Row) -> Row:
    """The plain model's inputs, or one row of them."""
    return inputs.data if isinstance(inputs, FilterRow) else inputs


def encoding_of(rows: FilterRow) -> PyTree:
    if rows.encoding is None:
        raise ValueError(
            "This model's proposal reads an encoding, which holds only for the rows that it was made from. Change the "
            "inputs first, then guide. For a method that takes rows one by one, pass it among the covariates instead."
        )
    return rows.encoding


def split(data: Row) -> tuple[Array, Row]:
    """The observations and the covariates in a state-space model's data, or in a row of them."""
    return data if isinstance(data, tuple) else (data, None)


def observed_rows(model: FeynmanKac) -> Array:
    """For each row, whether it has an observation. In a model that declares none, every row counts."""
    if model.observation is None:
        return jnp.ones(model.num_steps, bool)
    return ~jnp.isnan(split(data_of(model.inputs))[0]).reshape(model.num_steps, -1).all(axis=1)


def unfinished_rows(model: FeynmanKac) -> Array:
    """For each row, whether it or a later one has an observation."""
    steps = jnp.arange(model.num_steps)
    return steps <= jnp.where(observed_rows(model), steps, -1).max()


def _filter_rows(model: FeynmanKac) -> FilterRow:
    """The inputs with the columns that the model's parts need. Those that they have already are kept."""
    given = model.inputs if isinstance(model.inputs, FilterRow) else FilterRow(model.inputs)
    rows = FilterRow(given.data)
    if model.proposal is not None or model.look_ahead is not None:
        at = lambda flags, step: jnp.arange(model.num_steps) == step if flags is None else flags
        rows = rows._replace(is_first=at(given.is_first, 0), is_last=at(given.is_last, model.num_steps - 1))
    if model.proposal is not None and model.proposal.view is not None:
        rows = rows._replace(encoding=encoding_of(given))
    if model.look_ahead is not None:
        shifted = lambda: row(given.data, jnp.arange(1, model.num_steps + 1).clip(max=model.num_steps - 1))
        rows = rows._replace(following=shifted() if given.following is None else given.following)
    if model.steering is not None and given.twist is None:
        raise ValueError("A twist holds only for the rows that it was fitted to. Change the inputs first, then twist.")
    return rows._replace(twist=None if model.steering is None else given.twist)


def _for_rows(fn: Function | None, is_adapted: bool) -> Function | None:
    """One of a model's functions, in the form that takes a row of its inputs."""
    fn = fn.args[0] if isinstance(fn, Partial) and fn.func is _on_data else fn
    return Partial(_on_data, as_pytree(fn)) if is_adapted and fn is not None else fn


def _on_data(fn: Function, *arguments: PyTree) -> PyTree:
    return fn(*arguments[:-1], data_of(arguments[-1]))


def with_children(model: FeynmanKac, **changes: PyTree) -> FeynmanKac:
    """`dataclasses.replace` for values that are pytrees already. It checks nothing, and lays out no rows."""
    children = [changes.get(name, child) for name, child in zip(_CHILDREN, model._children, strict=True)]
    return model.tree_unflatten(model.noise_shape, children)


def without_inputs(model: FeynmanKac) -> FeynmanKac:
    return with_children(model, inputs=None)


def untwisted(model: FeynmanKac) -> FeynmanKac:
    """The model without its steering. One that has none is returned as it is."""
    return model if model.steering is None else dataclasses.replace(model, steering=None)


def unadapted(model: FeynmanKac) -> FeynmanKac:
    """The bootstrap form of a guided, auxiliary or twisted model."""
    parts = {name: None for name in _ADAPTATIONS if getattr(model, name) is not None}
    return dataclasses.replace(model, **parts) if parts else model  # type: ignore[arg-type]


@frozen_pytree
class ObservationModel:
    """Declares that the inputs are y or `(y, covariates)`, with NaN in y for what is missing."""

    draw: protocols.Observation | None
    names: PyTree = static()
    """Those of the columns, as `jaxpf.models.observations.Names`."""
    is_padded: bool = static(default=False)
    """Whether rows of NaN at the end only make up the length, as they do in a panel's series."""


class Proposal(NamedTuple):
    """A draw and its log density, with the arguments of the model's functions that they stand in for."""

    draw: Function
    log_density: Function | None
    """None if `draw` returns it beside the state. It is then known of no other state."""


class Conditioned(NamedTuple):
    """A proposal that is one of the model's own laws, given a reading. It needs no density, and may have none."""

    law: Function
    """The model's `initial` or `transition`. The functions below take it, and then the arguments of `Proposal`'s."""
    draw: Function
    log_ratio: Function
    """The log density of the law over that of the proposal."""

    def is_of(self, fn: Function) -> bool:
        structures: list[object] = [jax.tree.structure(as_pytree(x)) for x in (_for_rows(fn, False), self.law)]
        return structures[0] == structures[1]


class Guide(NamedTuple):
    """A guided filter's proposals. The model's own law serves at a row that `is_skipped`, and if `first` is None."""

    first: Proposal | Conditioned | None
    later: Proposal | Conditioned
    is_skipped: protocols.RowFlag | None
    is_under_way: protocols.RowFlag | None = None
    """Whether a row ends short of the reading that it heads for. Its weights then hold no likelihood yet."""
    view: Callable[[FilterRow], tuple[Row, Array]] | None = None
    """The row that the proposals get in place of the data, and whether it is skipped."""


def has_one_call_proposal(model: FeynmanKac) -> bool:
    """Whether a proposal returns its density with its draw."""
    parts = () if model.proposal is None else (model.proposal.first, model.proposal.later)
    return any(isinstance(part, Proposal) and part.log_density is None for part in parts)


def warn_of_unused_proposal(model: FeynmanKac, method: str) -> None:
    if has_one_call_proposal(model):
        message = f"{method} needs a proposal's density at any state, so it moves by the model's own law instead."
        warnings.warn(f"{message} To use the proposal, pass log_proposal to guided.", RuntimeWarning, stacklevel=2)


class Steering(Protocol):
    """A pytree that redirects a model's random numbers, and gives the log weights that make up for it."""

    def move(self, noise: Noise, x: Particle, u: FilterRow) -> tuple[Noise, Array]:
        """From standard normal noise, the noise that is to move x, and its log weight."""

    def start(self, key: Array, draws: OpenDraws, log_potential: Callable[[Particle], Array]) -> tuple[Array, ...]:
        """The key and the normals from which `draws` is to make a particle of step 0, and their log weight."""

    def log_psi(self, x: Particle, u: FilterRow, of_parent: bool = False) -> Array:
        """A guess at the log-likelihood of all the later rows, given this step's state or its parent."""


class CollapsedPart(Protocol):
    """The part of a state that is integrated out, as by a Kalman filter.

    A state is a named tuple. Its first field is `sampled`, and the others follow from that field's whole path, the data
    and the parameters. So a particle cannot take another parent, and its state does not hold at other parameters.
    """

    def first(self, sampled: Particle, data: Row) -> Particle:
        """The state at step 0."""

    def later(self, x_prev: Particle, sampled: Particle, data: Row) -> Particle:
        """The state after `x_prev`."""

    def replay(self, sampled: Path, data: Row) -> Path:
        """The states along a path of the sampled part."""

    def complete(self, key: Array, sampled: Path, data: Row) -> Path:
        """A path of the sampled part, with a draw of what was integrated out, given all the data."""


class Replayed(NamedTuple):
    """What a collapsed model's densities return. It is no number, so nothing can take it for the density of a state."""

    log_density: Array
    """That of the sampled part."""
    state: Particle
    """The state that follows from the sampled part, and whose derivatives the score needs."""


class Collapsed(NamedTuple):
    potential: CollapsedPart
    data: Row


def collapsed(model: FeynmanKac) -> Collapsed | None:
    """A collapsed model's part, with the data that its methods take. None for any other model."""
    return None if model.collapsed is None else Collapsed(model.collapsed, data_of(model.inputs))


def sampled_path(model: FeynmanKac, path: Path, name: str) -> Path:
    """From one path of a collapsed model's states, or of their sampled part, that part."""
    is_list = lambda node: isinstance(node, list) and all(map(np.isscalar, node))
    path = jax.tree.map(lambda x: as_array(x, name), getattr(path, "sampled", path), is_leaf=is_list)
    given = jax.tree.map(lambda x: list(x.shape), path)
    state = jax.eval_shape(lambda: model.initial(jax.random.key(0), row(model.inputs, 0)))
    needed = jax.tree.map(lambda x: [model.num_steps, *x.shape], state.sampled)
    if jax.tree.flatten(given) != jax.tree.flatten(needed):
        raise ValueError(f"{name} has shape {given}; it must be one path of the sampled part, in arrays of {needed}.")
    return path


def require_own_parents(model: FeynmanKac, purpose: str, remedy: str) -> None:
    """Raises if the model is collapsed, for a method that weighs other parents than a particle's own."""
    if model.collapsed is not None:
        raise ValueError(
            f"{purpose} is not valid for a Rao–Blackwellised model: it gives a particle other parents, but the "
            f"particle's Kalman mean and covariance depend on its whole past. {remedy}"
        )


def require_whole_particles(model: FeynmanKac, purpose: str) -> None:
    if model.blocks is not None:
        raise ValueError(
            f"{purpose} is not valid for a blocked model: each block has weights and ancestors of its own, so a "
            "particle has no path. Use the model as it was before blocked, if it has few units."
        )


def check_model(model: object) -> int:
    """The number of steps of `model`, which must be a `FeynmanKac`."""
    if isinstance(model, Panel):
        raise TypeError("The model is a panel, and this method or option takes one series. Series i is panel[i].")
    if not isinstance(model, FeynmanKac):
        raise TypeError(f"The model is a {type(model).__name__}; build one with jaxpf.FeynmanKac or jaxpf.models.")
    return model.num_steps


def require(model: FeynmanKac, purpose: str, *fields: str) -> None:
    """Raises unless the model has these optional fields."""
    if missing := [field for field in fields if getattr(model, field) is None]:
        raise ValueError(f"{purpose} needs the model's {' and '.join(missing)}. Pass it when you build the model.")


def takes_no_time(u: Row) -> Array | bool:
    """Whether the row `u` is a step of no length, in which the state stays as it is. Rows say so by `is_instant`."""
    says = lambda node: hasattr(type(node), "is_instant")
    return next((node.is_instant for node in jax.tree.leaves(u, is_leaf=says) if says(node)), False)


def row(inputs: PyTree, index: Any) -> PyTree:
    """One row of `inputs`, or a slice of them."""
    return jax.tree.map(lambda leaf: leaf[index], inputs)


def room_for(model: FeynmanKac) -> int:
    """The number of rows to pad to. Padding takes memory but no time, so few sizes serve, unless the data are large."""
    room = max(LEAST_ROOM, 1 << (model.num_steps - 1).bit_length())
    row_size = sum(math.prod(jnp.shape(x)[1:]) for x in jax.tree.leaves(model.inputs))
    return room if room * row_size <= MAX_PADDED else model.num_steps


def with_room(model: FeynmanKac) -> tuple[FeynmanKac, Numbers | None]:
    """The model with padded rows, so that one program serves many numbers of them, and how many of the rows count.

    That is in an array of one, since a plain number would become part of a program. An accelerator gets no padding and
    None: a loop whose length is data would make it wait for the host at every step.
    """
    if on_accelerator():
        return model, None
    inputs = padded(model.inputs, room_for(model))
    return with_children(model, inputs=inputs, clock=None), np.array([model.num_steps], np.int32)


def first_rows(tree: PyTree, count: int) -> PyTree:
    """Without the padding. Arrays are cut on the host, where another `count` compiles nothing."""
    return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:count]), tree)


def padded(inputs: Row, room: int) -> Row:
    """The rows, with the last repeated until there are `room`."""

    def pad(x: Numbers) -> Numbers:
        indices = np.arange(room, dtype=np.int32).clip(max=len(x) - 1)
        if is_traced(x) or jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return x[indices]
        return np.asarray(x)[indices]

    return jax.tree.map(pad, inputs)
