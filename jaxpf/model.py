"""The Feynman–Kac model."""

import abc
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.randomness.draws import OpenDraws
from jaxpf.runtime.arguments import check_shape
from jaxpf.runtime.conversion import as_array, as_numbers, is_frame, narrowed, would_wrap
from jaxpf.runtime.staging import as_pytree, is_traced

_CHILDREN = ("initial", "transition", "log_potential", "inputs", "log_initial", "log_transition")
_KEYS = [jax.tree_util.GetAttrKey(name) for name in _CHILDREN]


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class FeynmanKac:
    """A model, written for one particle. It is a pytree: pass it through `jit`, `vmap` and `grad`.

    Step 0 draws and weights with row 0 of `inputs`; step t resamples, moves and weights with row t. A function may be
    plain, or a callable pytree such as `jax.tree_util.Partial` or an Equinox module.

    Attributes:
        initial: `(key, u) -> x`, the state at step 0: any pytree.
        transition: `(noise, x, u) -> x`. `noise` is a PRNG key, or a standard normal array if `noise_shape` is given.
        log_potential: `(x_prev, x, u) -> log G`. At step 0, `x_prev` is `x`.
        inputs: An array or pytree with one row `u` for each step. A DataFrame becomes a dict of its columns.
        noise_shape: The shape of one particle's noise. The filter draws it in bulk, which is the fast way.
        log_initial: `(x, u) -> log density`, for score gradients.
        log_transition: `(x_prev, x, u) -> log density`, for score gradients and backward sampling.
    """

    initial: Callable[..., Any]
    transition: Callable[..., Any]
    log_potential: Callable[..., Any]
    inputs: Any
    noise_shape: tuple[int, ...] | None = None
    log_initial: Callable[..., Any] | None = None
    log_transition: Callable[..., Any] | None = None
    _children: Any = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        for name in _CHILDREN:
            value = getattr(self, name)
            optional = name in ("log_initial", "log_transition") and value is None
            if name != "inputs" and not optional and not callable(value):
                raise TypeError(f"The model's {name} is a {type(value).__name__}; it must be a function.")
        if self.noise_shape is not None:
            object.__setattr__(self, "noise_shape", check_shape(self.noise_shape, "noise_shape"))
        object.__setattr__(self, "inputs", jax.tree.map_with_path(_as_input, self.inputs))
        # Every call of a compiled function flattens the model, so this is done once.
        children = [self.inputs if name == "inputs" else as_pytree(getattr(self, name)) for name in _CHILDREN]
        object.__setattr__(self, "_children", children)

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

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        return list(zip(_KEYS, self._children, strict=True)), self.noise_shape

    @classmethod
    def tree_unflatten(cls, noise_shape: Any, children: Any) -> "FeynmanKac":
        # JAX unflattens with placeholders for children, which the constructor would refuse.
        model = object.__new__(cls)
        model.__dict__.update(zip(_CHILDREN, children, strict=True), noise_shape=noise_shape, _children=children)
        return model


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """Independent series, from `jaxpf.models.panel`. `len(panel)` counts them, and `panel[i]` is the model of one."""

    build_series: Callable[..., FeynmanKac]
    arrays: tuple[Any, ...]

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.arrays)[0])

    def __getitem__(self, index: Any) -> FeynmanKac:
        if not is_traced(index) and not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"The panel has {len(self)} series, and so no series {index}.")
        return self.build_series(*row(self.arrays, index))


Model = FeynmanKac | Panel


def _as_input(path: Any, leaf: Any) -> Any:
    """JAX would narrow a NumPy array to 32 bits without a word. One that comes to no harm is left as it is."""
    name = f"inputs{jax.tree_util.keystr(path)}"
    if is_frame(leaf):
        return {label: _as_input((*path, jax.tree_util.DictKey(label)), leaf[label]) for label in leaf.columns}
    if not isinstance(leaf, np.ndarray) and not hasattr(leaf, "to_numpy"):
        return leaf
    values = as_numbers(leaf, name)
    narrow = narrowed(values, name)
    return narrow if would_wrap(values) else values


def without_inputs(model: FeynmanKac) -> FeynmanKac:
    children = [None if name == "inputs" else child for name, child in zip(_CHILDREN, model._children, strict=True)]
    return model.tree_unflatten(model.noise_shape, children)


class TiltedPotential(abc.ABC):
    """A log potential that leans towards the next step, as an auxiliary filter's does. Means must not."""

    @abc.abstractmethod
    def tilt(self, x: Any, u: Any) -> jax.Array:
        """The part of x's log weight that is no part of the filtering law."""


class Steering(abc.ABC):
    """A pytree that redirects a model's random numbers, and gives the log weights that make up for it."""

    @abc.abstractmethod
    def move(self, noise: jax.Array, x: Any, u: Any) -> tuple[jax.Array, jax.Array]:
        """From standard normal noise, the noise that is to move x, and its log weight."""

    @abc.abstractmethod
    def start(self, key: jax.Array, draws: OpenDraws, log_potential: Callable[[Any], jax.Array]) -> tuple[Any, ...]:
        """The key and the normals from which `draws` is to make a particle of step 0, and their log weight."""


class TwistedPotential(TiltedPotential):
    """The log potential of a twisted model, whose rows hold those of its `base` as `data`.

    The model's own functions are a whole model with the right Z. The filter adds the `steering`, which makes it good.
    """

    base: FeynmanKac

    @property
    @abc.abstractmethod
    def steering(self) -> Steering: ...

    def own(self, x_prev: Any, x: Any, u: Any) -> jax.Array:
        """The base model's log potential."""
        return self.base.log_potential(x_prev, x, u.data)


def untwisted(model: FeynmanKac) -> FeynmanKac:
    """The model that a twisted one was made from. Any other is returned as it is."""
    if not isinstance(model.log_potential, TwistedPotential):
        return model
    return dataclasses.replace(model.log_potential.base, inputs=model.inputs and model.inputs.data)


class CollapsedPotential(abc.ABC):
    """The log potential of a model in which part of the state is integrated out, as by a Kalman filter.

    A state is a named tuple. Its first field is `sampled`, and the others follow from that field's whole path, the data
    and the parameters. So a particle cannot take another parent, and its state does not hold at other parameters.
    """

    @abc.abstractmethod
    def first(self, sampled: Any, data: Any) -> Any:
        """The state at step 0."""

    @abc.abstractmethod
    def later(self, x_prev: Any, sampled: Any, data: Any) -> Any:
        """The state after `x_prev`."""

    @abc.abstractmethod
    def replay(self, sampled: Any, data: Any) -> Any:
        """The states along a path of the sampled part."""

    @abc.abstractmethod
    def complete(self, key: jax.Array, sampled: Any, data: Any) -> Any:
        """A path of the sampled part, with a draw of what was integrated out, given all the data."""


class Replayed(NamedTuple):
    """What a collapsed model's densities return. It is no number, so nothing can take it for the density of a state."""

    log_density: jax.Array
    """That of the sampled part."""
    state: Any
    """The state that follows from the sampled part, and whose derivatives the score needs."""


class Collapsed(NamedTuple):
    potential: CollapsedPotential
    data: Any


def collapsed(model: FeynmanKac) -> Collapsed | None:
    """A collapsed model's own potential and inputs, under any proposal or twist. None for any other model."""
    potential, data = model.log_potential, model.inputs
    while isinstance(potential, TiltedPotential) and hasattr(potential, "base"):
        potential, data = potential.base.log_potential, data and data.data
    return Collapsed(potential, data) if isinstance(potential, CollapsedPotential) else None


def sampled_path(model: FeynmanKac, path: Any, name: str) -> Any:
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
    if collapsed(model) is not None:
        raise ValueError(
            f"{purpose} is not valid for a Rao–Blackwellised model: it gives a particle other parents, but the "
            f"particle's Kalman mean and covariance depend on its whole past. {remedy}"
        )


def check_model(model: Any) -> int:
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


def takes_no_time(u: Any) -> Any:
    """Whether the row `u` is a step of no length, in which the state stays as it is. Rows say so by `is_instant`."""
    says = lambda node: hasattr(type(node), "is_instant")
    return next((node.is_instant for node in jax.tree.leaves(u, is_leaf=says) if says(node)), False)


def row(inputs: Any, index: Any) -> Any:
    """One row of `inputs`, or a slice of them."""
    return jax.tree.map(lambda leaf: leaf[index], inputs)
