"""What a command sets that a library may not: JAX's devices and cache."""

import contextlib
import os
from pathlib import Path

import jax


def prepare_jax(distributed: bool = False) -> None:
    """Uses every core and keeps compiled programs between runs, unless the user has chosen otherwise."""
    _tune_xla()
    chosen = jax.config.jax_num_cpu_devices > 0 or "host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    # JAX refuses once it has started, as it has when a program calls `main`.
    with contextlib.suppress(RuntimeError):
        if not chosen:
            jax.config.update("jax_num_cpu_devices", _usable_cores())
    if distributed:
        # Processes that load a program from the cache wait for each other for ever (seen on CPUs with JAX 0.12.1).
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.jax_compilation_cache_dir is None:
        with contextlib.suppress(OSError, RuntimeError):
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxpf")
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if distributed and not jax.distributed.is_initialized():
        _join_cluster()


def _tune_xla() -> None:
    """JAX 0.10 compiles only tiny loops into one kernel. Raising its limit makes a small filter six times faster."""
    flags = os.environ.get("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _join_cluster() -> None:
    """JAX finds the other processes under Slurm and Open MPI. Elsewhere three variables name them."""
    number = lambda name: int(os.environ[name]) if name in os.environ else None
    try:
        jax.distributed.initialize(num_processes=number("JAX_NUM_PROCESSES"), process_id=number("JAX_PROCESS_ID"))
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster ({error}). Start the command with srun or mpirun, or set "
            "JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID."
        ) from None
