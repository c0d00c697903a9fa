"""A user's parameters, as the arrays that a sampler or an optimiser can move.

Some may be bounded and some fixed. Methods move *free* numbers, which are unbounded, and users see *natural* ones.
"""

import contextlib
import dataclasses
import importlib
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpf.protocols import Params
from jaxpf.runtime.conversion import as_numbers, as_real_array
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.trees import frozen_pytree, is_traced, static, with_static_functions


@jax.tree_util.register_static
class Setting(int):
    """An integer or a flag that is part of a module's structure, and no parameter."""


@jax.tree_util.register_static
class Label(str):
    """The same for a name, such as that of the axis over which a module averages."""


@jax.tree_util.register_static
class Share(float):
    """The same for a rate of dropout."""


def with_settings_held(tree: Params) -> Params:
    """With no leaf for a function, or for an Equinox module's sizes, flags, names and rates of dropout."""
    return with_static_functions(_holding_settings(tree))


def is_instance_of(node: object, package: str, *classes: str) -> bool:
    """For a package that may not be installed."""
    return any(cls.__module__.startswith(package) and cls.__name__ in classes for cls in type(node).__mro__)


def as_parameters(initial: Params, convert: Callable[[Any], jax.Array]) -> Params:
    """A pytree of numbers as arrays. Functions in it, and an Equinox module's sizes and flags, are held fixed."""

    def checked(path: jax.tree_util.KeyPath, leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array):
            name = f"initial{jax.tree_util.keystr(path)}"
            if isinstance(leaf, str):
                raise TypeError(f"{name} is {leaf!r}; parameters must be numbers. Keep labels out of them.")
            leaf = as_numbers(leaf, name) if hasattr(leaf, "to_numpy") else leaf
        elif jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError(f"initial{jax.tree_util.keystr(path)} is a PRNG key; parameters must be real numbers.")
        return convert(leaf)

    return jax.tree.map_with_path(checked, with_settings_held(initial))


def as_real_parameters(initial: Params) -> Params:
    """A pytree of parameters as arrays of a fixed floating type, so that a start such as 0 can move."""

    params = as_parameters(initial, as_real_array)
    if complex_types := [
        leaf.dtype for leaf in jax.tree.leaves(params) if not jnp.issubdtype(leaf.dtype, jnp.floating)
    ]:
        raise TypeError(f"initial holds a value of type {complex_types[0]}; parameters must be real numbers.")
    if not sum(leaf.size for leaf in jax.tree.leaves(params)):
        raise ValueError("initial holds no parameters; it must be a number, an array or a pytree of them.")
    return params


def names_of(params: Params, num_leading: int = 0) -> list[str]:
    """A name for each number in `params`, in the order of `ravel_pytree`."""
    return [
        f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
        for path, leaf in jax.tree.leaves_with_path(params)
        for index in np.ndindex(leaf.shape[num_leading:])
    ]


def short_names_of(params: Params, num_leading: int = 0) -> list[str]:
    """The same, with `rates[0]` for `params['rates'][0]`."""
    return [re.sub(r"^params\['(.*?)'\]", r"\1", name) for name in names_of(params, num_leading)]


def _holding_settings(tree: Params) -> Params:
    """`tree`, with a `Setting` for each field of an Equinox module that is a Python bool, or is declared an int."""
    is_module = lambda node: is_instance_of(node, "equinox", "Module")

    def in_module(module: Any) -> Any:
        declared = {field.name: field.type for field in dataclasses.fields(module)}
        children, structure = jax.tree.flatten_with_path(module, is_leaf=lambda node: node is not module)
        is_setting = lambda path, x: (
            type(x) is bool or (type(x) is int and declared.get(getattr(path[0], "name", "")) in (int, "int"))
        )
        kinds = {str: Label} | (
            dict.fromkeys([int, float], Share) if is_instance_of(module, "equinox", "Dropout") else {}
        )
        other = lambda x: kinds.get(type(x), _holding_settings)(x)
        return jax.tree.unflatten(structure, [Setting(x) if is_setting(path, x) else other(x) for path, x in children])

    return jax.tree.map(lambda node: in_module(node) if is_module(node) else node, tree, is_leaf=is_module)


Constraints = Mapping[str, Any]
"""For some of the parameters' names: "positive", "unit_interval", "simplex", "fixed", "real" or (lower, upper)."""


@dataclasses.dataclass(frozen=True)
class Between:
    """An open interval. It is reached by a logistic function, or by an exponential one if an end is infinite."""

    lower: float = -math.inf
    upper: float = math.inf

    def natural(self, free: Array) -> Array:
        if self == REAL:
            return free
        if self.upper - self.lower < math.inf:
            x = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)
        else:
            x = self.lower + jnp.exp(free) if self.lower > -math.inf else self.upper - jnp.exp(-free)
        # Rounding must not reach an end, where a density may be infinite.
        ends, tiny = np.array([self.lower, self.upper], x.dtype), float(jnp.finfo(x.dtype).tiny)
        return jnp.clip(x, *np.where(ends == 0, np.array([tiny, -tiny], x.dtype), np.nextafter(ends, ends[::-1])))

    def free(self, x: Array) -> Array:
        if self == REAL:
            return x
        above = jnp.log(x - self.lower) if self.lower > -math.inf else 0
        return jnp.asarray(above - (jnp.log(self.upper - x) if self.upper < math.inf else 0))

    def log_jacobian(self, free: Array) -> Array:
        if self.upper - self.lower < math.inf:
            return (jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free) + math.log(self.upper - self.lower)).sum()
        return ((self.lower > -math.inf) - (self.upper < math.inf)) * free.sum()

    def objection(self, x: np.ndarray) -> str | None:
        is_inside = self == REAL or ((x > self.lower) & (x < self.upper)).all()
        return None if is_inside else f"must lie strictly between {self.lower:g} and {self.upper:g}"


@dataclasses.dataclass(frozen=True)
class Simplex:
    """Shares on the last axis. Their logs are held in an orthonormal basis, which favours none of them."""

    def natural(self, free: Array) -> Array:
        return jax.nn.softmax(self._logs(free))

    def free(self, x: Array) -> Array:
        return (jnp.log(x)[..., None, :] * _helmert(x.shape[-1], x.dtype)).sum(axis=-1)

    def log_jacobian(self, free: Array) -> Array:
        log_shares = jax.nn.log_softmax(self._logs(free))
        return (log_shares.sum(axis=-1) + math.log(log_shares.shape[-1]) / 2).sum()

    def objection(self, x: np.ndarray) -> str | None:
        is_inside = x.ndim and x.shape[-1] > 1 and (x > 0).all() and (np.abs(x.sum(axis=-1) - 1) < 0.01).all()
        return None if is_inside else "must be two or more positive shares on its last axis, which sum to 1"

    def _logs(self, free: Array) -> Array:
        return (free[..., None] * _helmert(free.shape[-1] + 1, free.dtype)).sum(axis=-2)


@dataclasses.dataclass(frozen=True)
class Support:
    """One of NumPyro's, such as "corr_cholesky", reached by NumPyro's own transform. Only a prior of its gives one."""

    name: str

    @classmethod
    def of(cls, support: Any) -> "Support":
        """Raises unless it has a name and a transform."""
        known = vars(importlib.import_module("numpyro.distributions.constraints"))
        for name in (name for name, value in known.items() if type(value) is type(support)):
            with contextlib.suppress(NotImplementedError):
                return cls(name)._transform and cls(name)
        raise TypeError(
            f"log_prior has a distribution on {support}, which no transform reaches. Give the prior to parameters "
            "that are free or bounded, and make the others from them in build_model."
        )

    @property
    def _transform(self) -> Any:
        laws = importlib.import_module("numpyro.distributions")
        return laws.biject_to(getattr(laws.constraints, self.name))

    def natural(self, free: Array) -> Array:
        return self._transform(free)

    def free(self, x: Array) -> Array:
        return self._transform.inv(x)

    def log_jacobian(self, free: Array) -> Array:
        return self._transform.log_abs_det_jacobian(free, self.natural(free)).sum()

    def objection(self, x: np.ndarray) -> str | None:
        with jax.ensure_compile_time_eval():
            support = self._transform.codomain
            is_inside = x.ndim >= support.event_dim and np.all(support(jnp.asarray(x)))
        return None if is_inside else f"must lie in its prior's support, NumPyro's {self.name}"


Bound = Between | Simplex | Support
REAL = Between()
NAMED: dict[str, Bound] = {"real": REAL, "positive": Between(0), "unit_interval": Between(0, 1), "simplex": Simplex()}


@frozen_pytree
class Space:
    """The map from free parameters to natural ones. With no constraints, it is the identity on any pytree."""

    fixed: dict[str, Params] = dataclasses.field(default_factory=dict)
    bounds: tuple[tuple[str, Bound], ...] = static(default=())

    @classmethod
    @own_modes()
    def of(cls, initial: Params, constraints: Constraints | None, name: str = "initial") -> tuple["Space", Params]:
        """The space, and `initial` as free parameters."""
        initial = as_real_parameters(initial)
        if constraints is not None and not isinstance(constraints, Mapping):
            raise TypeError(f'constraints is {constraints!r}; it must be a dict, such as {{"rate": "positive"}}.')
        if not constraints:
            return cls(), initial
        check_names(constraints, initial, "constraints")
        is_fixed = lambda label: isinstance(constraints.get(label), str) and constraints[label] == "fixed"
        bounds = {label: _as_bound(label, constraints.get(label, REAL)) for label in initial if not is_fixed(label)}
        for label, bound in bounds.items():
            for leaf in jax.tree.leaves(initial[label]):
                if not is_traced(leaf) and (objection := bound.objection(np.asarray(leaf))):
                    raise ValueError(f'{name}[{label!r}] is {leaf}; it {objection}. To keep it there, make it "fixed".')
        space = cls({label: initial[label] for label in initial if is_fixed(label)}, tuple(bounds.items()))
        return space, space._free(initial)

    @property
    def is_identity(self) -> bool:
        return not self.fixed and not self.bounds

    @property
    def constraints(self) -> Constraints:
        """Those that give this space."""
        return {**dict(self.bounds), **dict.fromkeys(self.fixed, "fixed")}

    @own_modes()
    def natural(self, free: Params, num_leading: int = 0) -> Params:
        """The parameters as the user knows them, the fixed ones included. `free` may have axes in front."""
        if self.is_identity or free is None:
            return free
        leading = next((leaf.shape[:num_leading] for leaf in jax.tree.leaves(free)), ())
        fixed = jax.tree.map(lambda x: jax.lax.broadcast(x, leading), self.fixed)
        return dict(sorted((fixed | {name: jax.tree.map(x.natural, free[name]) for name, x in self.bounds}).items()))

    def log_jacobian(self, free: Params) -> ArrayLike:
        """What a density of the natural parameters gains, to become one of the free ones."""
        return sum(bound.log_jacobian(leaf) for name, bound in self.bounds for leaf in jax.tree.leaves(free[name]))

    def per_free(self, sizes: Params, free: Params, what: str) -> Params:
        """A size on the free scale, such as a step, for each free number: from one for all, or from a pytree."""
        if isinstance(sizes, Mapping) and isinstance(free, dict):
            check_names(sizes, free | self.fixed, what)
            if missing := [name for name in free if name not in sizes]:
                raise ValueError(f'{what} has no {missing[0]!r}. Give it one, or make it "fixed" in constraints.')
            simplexes = {name for name, bound in self.bounds if isinstance(bound, Simplex)}
            one = lambda name: np.mean(sizes[name]) if name in simplexes else sizes[name]
            sizes = {name: np.asarray(one(name)) if _is_list(one(name), free[name]) else one(name) for name in free}
        elif _is_list(sizes, free):
            sizes = np.asarray(sizes)
        try:
            return jax.tree.map(jnp.full_like, free, jax.tree.broadcast(sizes, free))
        except (ValueError, TypeError):
            raise ValueError(f"{what} must be a number, or a pytree like the parameters.") from None

    @jax.jit
    def _free(self, params: dict[str, Params]) -> dict[str, Params]:
        return {name: jax.tree.map(bound.free, params[name]) for name, bound in self.bounds}


def check_names(given: Iterable[str], params: Params, what: str) -> None:
    if not isinstance(params, dict):
        raise TypeError(f"{what} names parameters, so they must be a dict. For a pandas Series, use dict(series).")
    if unknown := [name for name in given if name not in params]:
        raise ValueError(f"{what} has {unknown[0]!r}, which is not among the parameters, {list(params)}.")


def require_free(free: Params) -> None:
    if not jax.tree.leaves(free):
        raise ValueError('Every parameter is "fixed". Free one, or use jaxpf.log_likelihood to evaluate this point.')


def _as_bound(name: str, given: object) -> Bound:
    if isinstance(given, Bound) or (isinstance(given, str) and given in NAMED):
        return NAMED[given] if isinstance(given, str) else given
    is_end = lambda x: x is None or isinstance(x, numbers.Real)
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(is_end, given)):
        lower, upper = (
            default if x is None else float(x) for x, default in zip(given, (-math.inf, math.inf), strict=True)
        )
        if lower < upper:
            return Between(lower, upper)
    raise ValueError(
        f'The constraint on {name!r} is {given!r}. Choose "positive", "unit_interval", "simplex", "real", "fixed", '
        "or a pair of numbers (lower, upper)."
    )


def _is_list(sizes: Params, like: Params) -> bool:
    """Whether a list stands for one array."""
    return isinstance(sizes, list | tuple) and isinstance(like, Array)


def _helmert(size: int, dtype: np.dtype) -> np.ndarray:
    """Orthonormal rows, each of which sums to zero."""
    rows, columns = np.arange(1, size)[:, None], np.arange(size)
    return (((columns < rows) - rows * (columns == rows)) / np.sqrt(rows * (rows + 1))).astype(dtype)
