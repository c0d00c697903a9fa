"""Running on a caller's mesh whose axes are explicit, where how an array is sharded is part of its type."""

import contextlib
from collections.abc import Callable

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from jaxpf.protocols import PyTree


def on_mesh_of(leaves: list[jax.Array]) -> contextlib.AbstractContextManager[object]:
    """A caller may shard arrays along explicit axes and yet not make their mesh the current one."""
    meshes = (jax.typeof(x).sharding.mesh for x in leaves if isinstance(x, jax.core.Tracer))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def replicated(types: PyTree) -> PyTree:
    """These shapes and types, for arrays that every device of the current mesh holds whole."""
    if (mesh := jax.sharding.get_abstract_mesh()).empty:
        return types
    return jax.tree.map(lambda x: x.update(sharding=NamedSharding(mesh, PartitionSpec())), types)


def on_mesh(tree: PyTree) -> PyTree:
    """Arrays as `replicated` describes them. A constant has no mesh, which a `vmap` over a sharded axis refuses."""
    if not (mesh := jax.sharding.get_abstract_mesh()).explicit_axes:
        return tree
    is_whole = lambda sharding: sharding.mesh == mesh and not any(sharding.spec)
    return jax.tree.map(
        lambda x: x if is_whole(jax.typeof(x).sharding) else jax.sharding.reshard(x, PartitionSpec()), tree
    )


def with_automatic_axes(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, with sharding left to the compiler: under `vmap`, JAX cannot type many loops and gathers."""
    if not (axes := jax.sharding.get_abstract_mesh().explicit_axes):
        return fn(*arguments)
    return jax.sharding.auto_axes(fn, axes=axes, out_sharding=PartitionSpec())(*arguments)


def with_axes_of(mesh: AbstractMesh, fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fn(*arguments)`, for a function that was traced on `mesh`, whose axes may since have been made automatic."""
    if not mesh.explicit_axes or not set(mesh.explicit_axes) <= set(jax.sharding.get_abstract_mesh().auto_axes):
        return fn(*arguments)
    return jax.sharding.explicit_axes(fn, axes=mesh.explicit_axes, in_sharding=PartitionSpec())(*arguments)


def on_its_mesh(mesh: AbstractMesh, fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`with_axes_of`, in the place of one operation of a trace: the result stays on `mesh`, for those that follow."""
    if not mesh.explicit_axes:
        return fn(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return fn(*jax.sharding.reshard(arguments, PartitionSpec()))


def device_by_device(fn: Callable[[PyTree], PyTree], members: PyTree) -> PyTree:
    """`fn(members)`. No loop can run along an explicitly sharded axis, so each device then takes its own part."""
    shardings = (jax.typeof(x).sharding for x in jax.tree.leaves(members))
    split = next((sharding for sharding in shardings if any(tuple(sharding.spec)[:1])), None)
    if split is None:
        return fn(members)
    spec = PartitionSpec(split.spec[0])
    with jax.sharding.use_abstract_mesh(split.mesh):
        return jax.shard_map(fn, in_specs=spec, out_specs=spec, check_vma=False)(jax.sharding.reshard(members, spec))
