"""Many independent runs of one function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxpf.model import row
from jaxpf.protocols import PyTree
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.devices import map_on_devices, trace_job
from jaxpf.runtime.internal import batch_that_fits
from jaxpf.runtime.platforms import devices, on_accelerator
from jaxpf.runtime.system.progress import Progress, Report, reporting
from jaxpf.runtime.trees import is_traced, one_row

# A CPU reports its progress about this many times.
NUM_CHUNKS = 100


def replicate(
    fn: Callable[[Array], PyTree], key: Array, n: int, *, progress: Progress = None, batch_size: int | None = None
) -> PyTree:
    """`fn(key)` for n independent keys, stacked, in bounded memory and on all of JAX's devices.

    It works inside `jit` and `grad`. A second call with the same program and n does not compile again.

    Args:
        fn: A function of one key that returns a pytree of arrays. Return only what you need: all of it is stacked.
        key: A PRNG key. The replicates get `jax.random.split(key, n)`.
        n: The number of replicates.
        progress: True draws a bar. A function is called between compiled chunks with the number just finished, as
            tqdm's `update` is. Not under `jit`.
        batch_size: How many replicates a device runs at once under `vmap`. By default a CPU runs them one by one,
            which is faster there, and an accelerator runs as many as fit in its memory.
    """
    n = check_count(n, "n")
    batch_size = None if batch_size is None else check_count(batch_size, "batch_size")
    keys = jax.random.split(check_key(key), n)
    if progress in (None, False) or is_traced(keys):
        return map_on_devices(fn, keys, batch_size)
    size = len(devices()) * (batch_size or -(-n // (NUM_CHUNKS * len(devices()))))
    with reporting(progress, n, "replicate") as report:
        return map_in_chunks(fn, keys, min(n, size), batch_size, report)


def map_in_chunks(
    fn: Callable[[PyTree], PyTree], jobs: PyTree, size: int, batch_size: int | None = None, report: Report = int
) -> PyTree:
    """`map_on_devices`, for `size` jobs at a time. Between the chunks Python can report, and heed Ctrl-C.

    An accelerator takes about as long for a full batch as for a few jobs, so its chunks are at least that large.
    """
    fn, n, chunks = trace_job(fn, one_row(jobs)), len(jax.tree.leaves(jobs)[0]), []
    if is_traced((fn, jobs)):
        return map_on_devices(fn, jobs, batch_size)
    if batch_size is None and on_accelerator():
        # The processes of a cluster must agree, and their cards may differ.
        fits = multihost_utils.process_allgather(np.int32(batch_that_fits(fn, jobs))).min()
        size = max(size, len(devices()) * int(fits))
        size = -(-n // -(-n // size))
    for start in range(0, n, size):
        # The last chunk is padded, so that one program serves them all.
        done = min(size, n - start)
        chunk = map_on_devices(fn, row(jobs, np.arange(start, start + size).clip(max=n - 1)), batch_size, done)
        chunks.append(jax.block_until_ready(chunk))
        report(done)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:n], *chunks)
