"""A user's starting parameters, as the arrays that a sampler or an optimiser can move."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.protocols import Params
from jaxpf.runtime.conversion import as_numbers, as_real_array
from jaxpf.runtime.staging import with_static_functions


@jax.tree_util.register_static
class Setting(int):
    """An integer or a flag that is part of a module's structure, and no parameter."""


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

    return jax.tree.map_with_path(checked, with_static_functions(_holding_settings(initial)))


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
    is_module = lambda node: any(cls.__module__.startswith("equinox") for cls in type(node).__mro__)

    def in_module(module: Any) -> Any:
        declared = {field.name: field.type for field in dataclasses.fields(module)}
        children, structure = jax.tree.flatten_with_path(module, is_leaf=lambda node: node is not module)
        is_setting = lambda path, x: (
            type(x) is bool or (type(x) is int and declared.get(getattr(path[0], "name", "")) in (int, "int"))
        )
        return jax.tree.unflatten(
            structure, [Setting(x) if is_setting(path, x) else _holding_settings(x) for path, x in children]
        )

    return jax.tree.map(lambda node: in_module(node) if is_module(node) else node, tree, is_leaf=is_module)
