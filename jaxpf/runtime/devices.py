"""A map over independent jobs, spread over all of JAX's devices with its own sharding.

A job is one replicate, one chain, or one series of a panel. Jobs are dealt to the devices in turn, and each has its own
key, so the draws do not depend on the number of devices.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxpf.protocols import PyTree
from jaxpf.runtime.internal import (
    Batching,
    as_data,
    call_on_callers_mesh,
    for_running,
    limited_jit,
    recomputed,
    result_of,
    unless_differentiated,
)
from jaxpf.runtime.modes import own_modes
from jaxpf.runtime.platforms import devices, on_accelerator
from jaxpf.runtime.trees import is_traced, one_row

# XLA aborts a program in which one CPU device waits a minute for another. Outside jit, devices therefore never meet.
# Inside it they must, so they meet this often and never drift far apart.
NUM_MEETINGS = 64

# Set while a job is traced. JAX keys its caches on it, so a jitted function is traced again for use inside a job.
_INSIDE_JOB = jax.make_user_context(default_value=False)


def trace_job(fn: Callable[..., PyTree], *examples: PyTree) -> Partial:
    """`fn` as a program. Work that comes in chunks traces it once, and passes that to each `map_on_devices`."""
    with _INSIDE_JOB(True):
        return as_data(fn, *examples)


def map_on_devices(
    fn: Callable[[PyTree], PyTree], jobs: PyTree, batch_size: int | None = None, num_jobs: ArrayLike | None = None
) -> PyTree:
    """`fn` of each row of `jobs`, stacked. Rows from `num_jobs` on may be skipped; their results mean nothing.

    A CPU takes its rows one after another, which keeps the filter's branches real. An accelerator, or any device
    given a `batch_size`, takes them in batches under `vmap`.
    """
    program = for_running(trace_job(fn, one_row(jobs)))
    batching = Batching(batch_size, automatic=batch_size is None and on_accelerator())
    num_jobs = _length(jobs) if num_jobs is None else num_jobs
    # Inside another job, or under the caller's own mesh, the devices are already spoken for.
    spoken_for = _INSIDE_JOB.value or not jax.sharding.get_abstract_mesh().empty
    if spoken_for or len(devices()) == 1 or _length(jobs) == 1:
        return call_on_callers_mesh(functools.partial(_map_here, batching=batching), (program, jobs, num_jobs))
    mesh = Mesh(np.array(devices()), "jobs")
    # Under jit even a constant is a tracer, while the arguments need not be.
    if is_traced((program, jobs, jnp.zeros(()) + 0)):
        results = _map_in_step(program, jobs, batching, mesh)
    else:
        results = _map_apart(program, jobs, num_jobs, batching, mesh)
    return _restore_keys(results, result_of(program))


@functools.partial(limited_jit, static_argnames="batching")
@own_modes()
def _map_here(program: Partial, jobs: PyTree, num_jobs: ArrayLike, batching: Batching) -> PyTree:
    return unless_differentiated(_map, _map_for_derivative, batching, program, jobs, num_jobs)


def _map(batching: Batching, program: Partial, jobs: PyTree, num_jobs: ArrayLike) -> PyTree:
    return _map_in_batches(batching.size_for(program, jobs), program, jobs, num_jobs, lambda fn: fn)


def _map_for_derivative(batching: Batching, program: Partial, jobs: PyTree, num_jobs: ArrayLike) -> PyTree:
    """The backward pass runs each job again, so that it holds what one job or batch needs, and not what all do."""
    size = batching.size_for(program, jobs, backward=True)
    return _map_in_batches(size, program, jobs, num_jobs, recomputed)


def _map_in_batches(
    batch_size: int | None, program: Partial, jobs: PyTree, num_jobs: ArrayLike, wrap: Callable
) -> PyTree:
    length = _length(jobs)
    if batch_size is not None and batch_size >= length:
        return jax.vmap(program)(jobs)
    if batch_size is not None:
        # Equal batches, so that no second program is compiled for a remainder.
        num_batches = -(-length // batch_size)
        return _unfold(lax.map(wrap(jax.vmap(program)), _fold(jobs, -(-length // num_batches))), length)

    def run(indexed: tuple[Array, PyTree]) -> PyTree:
        index, job = indexed
        work = lambda job: program(job)
        skip = lambda job: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(work, job))
        # The branch also fences the job off from XLA's loop optimisations, so its rounding is the same for any count.
        return lax.cond(lax.optimization_barrier(index < num_jobs), work, skip, job)

    return lax.map(wrap(run), (jnp.arange(length), jobs))


def _map_apart(program: Partial, jobs: PyTree, num_jobs: ArrayLike, batching: Batching, mesh: Mesh) -> PyTree:
    """Each device finishes its share alone, and the host collects them."""
    if jax.process_count() > 1:
        # Processes must first connect within 30 seconds of each other, which they may not after the work.
        multihost_utils.sync_global_devices("jaxpf")
    else:
        program, jobs = jax.device_put((program, jobs), NamedSharding(mesh, PartitionSpec()))
    shares = jax.block_until_ready(_shares(program, jobs, num_jobs, batching, mesh))
    return jax.device_put(_unfold(multihost_utils.process_allgather(shares, tiled=True), _length(jobs)))


@functools.partial(limited_jit, static_argnums=(3, 4))
def _shares(program: Partial, jobs: PyTree, num_jobs: ArrayLike, batching: Batching, mesh: Mesh) -> PyTree:
    share = functools.partial(_own_share, batching=batching)
    whole, dealt = PartitionSpec(), PartitionSpec(None, "jobs")
    return jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=dealt, check_vma=False)(program, jobs, num_jobs)


@functools.partial(limited_jit, static_argnums=(2, 3))
def _map_in_step(program: Partial, jobs: PyTree, batching: Batching, mesh: Mesh) -> PyTree:
    """The devices swap their results in rounds. One with no job of its own repeats another's, and so keeps pace."""
    length = _length(jobs)
    width = length if batching.size or batching.automatic else mesh.size * -(-length // (mesh.size * NUM_MEETINGS))

    def one_round(program: Partial, jobs: PyTree) -> PyTree:
        share = _own_share(program, jobs, width, batching)
        return _unfold(lax.all_gather(share, "jobs", axis=1, tiled=True), width)

    rounds = lambda program, jobs: _unfold(lax.map(lambda jobs: one_round(program, jobs), _fold(jobs, width)), length)
    whole = PartitionSpec()
    return jax.shard_map(rounds, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(program, jobs)


def _own_share(program: Partial, jobs: PyTree, num_jobs: ArrayLike, batching: Batching) -> PyTree:
    """This device's results as a column. Jobs are dealt out in turn, so those that are skipped are shared evenly."""
    device, num_devices = lax.axis_index("jobs"), lax.axis_size("jobs")
    mine = jax.tree.map(lambda x: x[:, device], _fold(jobs, num_devices))
    results = _map_here(program, mine, (num_jobs - device - 1) // num_devices + 1, batching)
    # Keys cannot be gathered, but their bits can.
    return jax.tree.map(lambda x: (jax.random.key_data(x) if _is_key(x) else x)[:, None], results)


def _restore_keys(results: PyTree, outputs: PyTree) -> PyTree:
    restore = lambda x, output: _as_keys(x, output) if _is_key(output) else x
    return jax.tree.map(restore, results, outputs)


def _as_keys(bits: Array, like: jax.ShapeDtypeStruct) -> Array:
    kinds = []
    jax.eval_shape(lambda key: kinds.append(jax.random.key_impl(key)), like)
    return jax.random.wrap_key_data(bits, impl=kinds[0])


def _is_key(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _length(tree: PyTree) -> int:
    return len(jax.tree.leaves(tree)[0])


def _fold(tree: PyTree, width: int) -> PyTree:
    """The leading axis as rows of `width`, padded with copies of the last entry."""
    length = _length(tree)
    indices = jnp.arange(length + -length % width).clip(max=length - 1).reshape(-1, width)
    return jax.tree.map(lambda x: x[indices], tree)


def _unfold(tree: PyTree, length: int) -> PyTree:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:length], tree)
