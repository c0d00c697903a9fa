"""The parts of a module that a fit does not train: keys, counters, running statistics and rates of dropout.

Neither Equinox nor Flax is imported. Their classes are known by name.
"""

import dataclasses
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.inference.parameters import Constraints, is_instance_of, with_settings_held
from jaxpf.inference.target import BuildModel, Prior, Target
from jaxpf.protocols import Function, Params, PyTree
from jaxpf.runtime.trees import frozen_pytree, leaves_by_name

Name = tuple[str, ...]
"""The path to a leaf."""


def trained_target(
    build_model: BuildModel, log_prior: Prior | None, initial: Params, constraints: Constraints | None, **options: Any
) -> tuple[Target, Params, Callable[[Params], Params]]:
    """`Target.of` for the parameters that are trained, and the function that picks those out of a point."""

    def attempt(integers: Collection[Name]) -> tuple[Target, Params, Callable[[Params], Params]]:
        trained, held = parted(initial, integers)
        target, free = Target.of(build_model, log_prior, trained, constraints, "initial", **options)
        functions = {"build_model": with_held(target.build_model, held), "prior": with_held(target.prior, held)}
        return dataclasses.replace(target, **functions), free, lambda point: parted(point, integers)[0]

    def can_be_real(name: Name) -> bool:
        """Indices cannot."""
        try:
            trained, held = parted(initial, [other for other in doubtful if other != name])
            target, free = Target.of(with_held(build_model, held), None, trained, constraints, "initial", **options)
            jax.eval_shape(lambda: jax.tree.leaves(target.first_series(free)))
        except (TypeError, ValueError, IndexError):
            return False
        return True

    _require_untied(initial)
    doubtful = [
        name for name, role in leaves_by_name(_roles(with_settings_held(initial))).items() if role == "doubtful"
    ]
    starts = list(filter(can_be_real, doubtful))
    if starts:
        warnings.warn(
            f"initial.{'.'.join(starts[0])} holds integers, and is trained as real numbers. If that is meant, give it "
            "floats. To hold it fixed, make it Boolean or unsigned.",
            RuntimeWarning,
            stacklevel=3,
        )
    return attempt([name for name in doubtful if name not in starts])


def parted(params: Params, integers: Collection[Name] = ()) -> tuple[Params, Params]:
    """What is trained and what is held, each with None in the places of the other. The second is None if it is empty.

    An array of signed integers in a module may be a start, such as zeros, and is held only if it is among `integers`.
    """
    whole = with_settings_held(params)
    held = {name for name, role in leaves_by_name(_roles(whole)).items() if role == "held" or name in integers}
    if not held:
        return params, None
    return only(whole, leaves_by_name(whole).keys() - held), jax.tree.map(jnp.asarray, only(whole, held))


def trained_names(params: Params) -> set[Name]:
    """Those that every fit trains."""
    return {name for name, role in leaves_by_name(_roles(params)).items() if role == "trained"}


def only(tree: PyTree, names: Collection[Name]) -> PyTree:
    """With None for every other leaf."""
    return jax.tree.unflatten(
        jax.tree.structure(tree), [x if name in names else None for name, x in leaves_by_name(tree).items()]
    )


def rejoined(trained: Params, held: Params) -> Params:
    if held is None:
        return trained
    return jax.tree.map(lambda own, x: x if own is None else own, held, trained, is_leaf=lambda node: node is None)


@frozen_pytree
class WithHeld:
    """A user's function of all the parameters, as a function of the trained ones."""

    fn: Function
    held: Params

    def __call__(self, trained: Params) -> PyTree:
        return self.fn(rejoined(trained, self.held))

    def with_fresh_keys(self, key: Array) -> "WithHeld":
        """For one step of a fit, so that dropout draws other masks."""
        number = jax.random.key_data(key)[-1]
        return dataclasses.replace(
            self, held=jax.tree.map(lambda x: _folded(x, number) if _is_key(x) else x, self.held)
        )


def with_held(fn: PyTree, held: Params) -> PyTree:
    return fn if fn is None or held is None else WithHeld(fn, held)


def _roles(node: PyTree, in_module: bool = False, is_state: bool = False) -> PyTree:
    """For each leaf: "trained", "held" or "doubtful"."""
    if is_instance_of(node, "flax", "Variable"):
        is_state = not _is_param(node)
    elif is_instance_of(node, "flax", "Module"):
        is_state |= any(map(_is_param, jax.tree.leaves(node, is_leaf=_is_param)))
    is_state |= is_instance_of(node, "equinox", "State", "StateIndex", "Dropout")
    if not jax.tree_util.all_leaves([node]):
        in_module |= is_instance_of(node, "equinox", "Module") or is_instance_of(node, "flax", "Module")
        return jax.tree.map(lambda x: _roles(x, in_module, is_state), node, is_leaf=lambda x: x is not node)
    is_array = isinstance(node, jax.Array | np.ndarray)
    if is_state or (is_array and (_is_key(node) or (in_module and node.dtype.kind in "bu"))):
        return "held"
    return "doubtful" if is_array and in_module and node.dtype.kind == "i" else "trained"


def _is_param(node: PyTree) -> bool:
    return is_instance_of(node, "flax", "Param")


def _require_untied(params: Params) -> None:
    """Flax shares a variable by reference, which a pytree cannot."""
    seen: dict[int, str] = {}
    for path, node in jax.tree.leaves_with_path(params, is_leaf=_is_param):
        if _is_param(node) and (first := seen.setdefault(id(node), name := jax.tree_util.keystr(path))) != name:
            raise ValueError(
                f"initial{first} and initial{name} are one variable, but fit would train two. Keep it in one place, "
                "and let both users read it from there."
            )


def _is_key(x: Array) -> bool:
    """Typed, or from `jax.random.PRNGKey`."""
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key) or (x.dtype == np.uint32 and x.shape == (2,))


def _folded(keys: Array, number: Array) -> Array:
    if keys.dtype == np.uint32 or not keys.ndim:
        return jax.random.fold_in(keys, number)
    return jax.vmap(_folded, (0, None))(keys, number)
