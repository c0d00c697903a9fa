"""Many independent runs of one function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpf.model import row
from jaxpf.protocols import PyTree
from jaxpf.runtime.arguments import check_count, check_key
from jaxpf.runtime.devices import map_on_devices, trace_job
from jaxpf.runtime.system.progress import Progress, Report, reporting
from jaxpf.runtime.trees import is_traced, one_row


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
    with reporting(progress, n, "replicate") as report:
        return map_in_chunks(fn, keys, min(n, _chunk_size(n, batch_size)), batch_size, report)


def map_in_chunks(
    fn: Callable[[PyTree], PyTree], jobs: PyTree, size: int, batch_size: int | None = None, report: Report = int
) -> PyTree:
    """`map_on_devices`, for `size` jobs at a time. Between the chunks Python can report, and heed Ctrl-C."""
    fn, n, chunks = trace_job(fn, one_row(jobs)), len(jax.tree.leaves(jobs)[0]), []
    if is_traced((fn, jobs)):
        return map_on_devices(fn, jobs, batch_size)
    for start in range(0, n, size):
        # The last chunk is padded, so that one program serves them all.
        done = min(size, n - start)
        chunk = map_on_devices(fn, row(jobs, np.arange(start, start + size).clip(max=n - 1)), batch_size, done)
        chunks.append(jax.block_until_ready(chunk))
        report(done)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:n], *chunks)


def _chunk_size(n: int, batch_size: int | None) -> int:
    """About a hundredth of the work on a CPU. An accelerator needs larger chunks to stay busy."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.device_count() * (batch_size or -(-n // ((100 if on_cpu else 4) * jax.device_count())))
