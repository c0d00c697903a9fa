"""`configure`: the settings of JAX that make jaxpf quick. Importing the package changes none."""

import math
import os
import tempfile
import warnings
from pathlib import Path

import jax

from jaxpf.runtime.arguments import check_count
from jaxpf.runtime.internal import keep_programs_in, warn_of_unwritable

CACHE_BYTES = 2**30
# By default JAX keeps no program that took less than this to compile.
JAXS_LEAST_SECONDS = 1


def configure(*, cache: str | os.PathLike[str] | bool = True, cache_bytes: int = CACHE_BYTES) -> None:
    """Uses every core, and keeps compiled programs on disk for later processes. Call it before JAX computes anything.

    What you have set yourself, with `JAX_NUM_CPU_DEVICES`, `JAX_COMPILATION_CACHE_DIR` or `XLA_FLAGS`, stays as it is.
    A second call does no harm, as when a notebook's first cell is run again.

    Args:
        cache: The folder for compiled programs, or False for none. The default is `$XDG_CACHE_HOME/jaxpf`, or else
            `~/.cache/jaxpf`. It holds machine code, so use one that only you can write. A cluster's job uses none.
        cache_bytes: The most that it may hold. The programs that were used longest ago make room.
    """
    if not isinstance(cache, str | os.PathLike | bool) or cache == "":
        raise TypeError(f"cache is {cache!r}; it must be a folder, True for the usual one, or False for none.")
    keep_programs(cache, check_count(cache_bytes, "cache_bytes", maximum=math.inf))
    if not use_every_core():
        warnings.warn(
            f"jaxpf.configure() came too late to use all {usable_cores()} cores, since JAX has started. Restart "
            "Python, or the notebook's kernel, and call it right after the imports, before any array or key is made.",
            RuntimeWarning,
            stacklevel=2,
        )


def use_every_core() -> bool:
    """Makes each core a device, unless the user has chosen their number. False if it is too late for that."""
    flags = os.environ.get("XLA_FLAGS", "")
    # JAX 0.10 compiles only tiny loops into one kernel. Raising its limit makes a small filter six times faster.
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
    if jax.config.jax_num_cpu_devices > 0 or "host_platform_device_count" in flags:
        return True
    try:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    except RuntimeError:
        return jax.default_backend() != "cpu" or usable_cores() == 1
    return True


def keep_programs(cache: str | os.PathLike[str] | bool = True, max_bytes: int = CACHE_BYTES) -> None:
    if cache is False or jax.distributed.is_initialized():
        keep_programs_in(None, max_bytes)
        return
    if cache is True and jax.config.jax_compilation_cache_dir not in (None, *_OWN_FOLDERS):
        return
    base = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    folder = Path(os.path.expanduser(Path(base, "jaxpf") if cache is True else cache)).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        warn_of_unwritable(folder, error)
        return
    _OWN_FOLDERS.add(str(folder))
    # Even the least program loads several times as fast as it compiles.
    if jax.config.jax_persistent_cache_min_compile_time_secs == JAXS_LEAST_SECONDS:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    keep_programs_in(folder, max_bytes)


_OWN_FOLDERS: set[str] = set()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
