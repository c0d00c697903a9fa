"""What a command sets before it starts: what `jaxpf.configure` does, the device, and the processes of a cluster."""

import os

import jax

from jaxpf.runtime.configuration import keep_programs, use_every_core


def prepare_jax(distributed: bool = False, device: str | None = None, is_sequential: bool = False) -> None:
    """It is silent if JAX has started, as it has when a program calls `main`."""
    platforms = jax.config.jax_platforms
    if device == "cpu" or (device is None and is_sequential and not platforms):
        jax.config.update("jax_platforms", "cpu")
    elif platforms and "cpu" not in platforms:
        # The paper's chains need it. JAX's default device is the first.
        jax.config.update("jax_platforms", f"{platforms},cpu")
    use_every_core()
    if distributed and not jax.distributed.is_initialized():
        _join_cluster()
    if distributed or jax.config.jax_compilation_cache_dir is None:
        keep_programs()
    if device == "gpu" and jax.default_backend() != "gpu":
        raise ValueError(
            "--device gpu, but JAX sees no GPU. Install its CUDA build, as with pip install 'jax[cuda13]', and check "
            "JAX_PLATFORMS and CUDA_VISIBLE_DEVICES; or leave the option out."
        )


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
