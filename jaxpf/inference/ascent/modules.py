"""The parts of a module that a fit does not train: keys, counters, running statistics and rates of dropout.

Neither Equinox nor Flax is imported. Their classes are known by name.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.inference.parameters import Constraints, is_instance_of, with_settings_held
from jaxpf.inference.target import BuildModel, Prior, Target
from jaxpf.protocols import Function, Params, PyTree
from jaxpf.runtime.trees import frozen_pytree


def trained_target(
    build_model: BuildModel, log_prior: Prior | None, initial: Params, constraints: Constraints | None, **options: Any
) -> tuple[Target, Params, Callable[[Params], Params]]:
    """`Target.of` for the parameters that are trained, and the function that picks those out of a point."""

    def attempt(holds_integers: bool) -> tuple[Target, Params, Callable[[Params], Params]]:
        trained, held = parted(initial, holds_integers)
        target, free = Target.of(build_model, log_prior, trained, constraints, "initial", **options)
        target = dataclasses.replace(
            target, build_model=with_held(target.build_model, held), prior=with_held(target.prior, held)
        )
        return target, free, lambda point: parted(point, holds_integers)[0]

    found = target, free, _ = attempt(False)
    if len({len(jax.tree.leaves(parted(initial, flag)[1])) for flag in (False, True)}) > 1:
        try:
            jax.eval_shape(lambda: jax.tree.leaves(target.first_series(free)))
        except (TypeError, ValueError, IndexError):  # They cannot be real numbers, as indices cannot.
            return attempt(True)
    return found


def parted(params: Params, holds_integers: bool = False) -> tuple[Params, Params]:
    """What is trained and what is held, each with None in the places of the other. The second is None if it is empty.

    An array of signed integers in a module may be a start, such as zeros, and is held only if it `holds_integers`.
    """
    whole = with_settings_held(params)
    flags = _flags(whole, False, holds_integers)
    if not any(jax.tree.leaves(flags)):
        return params, None
    trained = jax.tree.map(lambda is_held, x: None if is_held else x, flags, whole)
    return trained, jax.tree.map(lambda is_held, x: jnp.asarray(x) if is_held else None, flags, whole)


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


def _flags(node: PyTree, in_module: bool, holds_integers: bool) -> PyTree:
    """For each leaf, whether it is held."""
    is_state = is_instance_of(node, "flax", "Variable") and not is_instance_of(node, "flax", "Param")
    if is_state or is_instance_of(node, "equinox", "State", "StateIndex", "Dropout"):
        return jax.tree.map(lambda _: True, node)
    if jax.tree_util.all_leaves([node]):
        is_array = isinstance(node, jax.Array | np.ndarray)
        return is_array and (_is_key(node) or (in_module and node.dtype.kind in "bu" + "i" * holds_integers))
    in_module |= is_instance_of(node, "equinox", "Module") or is_instance_of(node, "flax", "Module")
    return jax.tree.map(lambda x: _flags(x, in_module, holds_integers), node, is_leaf=lambda x: x is not node)


def _is_key(x: Array) -> bool:
    """Typed, or from `jax.random.PRNGKey`."""
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key) or (x.dtype == np.uint32 and x.shape == (2,))


def _folded(keys: Array, number: Array) -> Array:
    if keys.dtype == np.uint32 or not keys.ndim:
        return jax.random.fold_in(keys, number)
    return jax.vmap(_folded, (0, None))(keys, number)
