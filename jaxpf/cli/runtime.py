"""What a command sets before it starts: what `jaxpf.configure` does, and the processes of a cluster."""

import os

import jax

from jaxpf.runtime.configuration import keep_programs, use_every_core


def prepare_jax(distributed: bool = False) -> None:
    """It is silent if JAX has started, as it has when a program calls `main`."""
    use_every_core()
    if distributed and not jax.distributed.is_initialized():
        _join_cluster()
    if distributed or jax.config.jax_compilation_cache_dir is None:
        keep_programs()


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
