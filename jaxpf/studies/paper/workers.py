"""The study's PMMH chains in parallel. Each has its own compiled program, so each gets a thread and a device."""

import concurrent.futures
import contextlib
import threading

import jax

from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.study import Arrays, Study


class _Stopped(Exception):
    """Raised from a chain's report of progress, to end it."""


class Chain:
    """A cell that is being computed. `done` counts its iterations, and `future` gives None if it was stopped."""

    future: concurrent.futures.Future[Arrays | None]
    done = 0


class Workers:
    """Threads for this process's devices. Leaving the block stops the chains that still run, and waits for them."""

    def __init__(self, study: Study) -> None:
        self._study, self._stopping = study, threading.Event()
        self._pool = concurrent.futures.ThreadPoolExecutor(jax.local_device_count(), "jaxpf-chain")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()
        self._pool.shutdown()

    def start(self, cell: CoxCell, size: int, device: jax.Device) -> Chain:
        chain = Chain()
        # A thread does not inherit `with jax.enable_x64()`.
        x64 = jax.config.jax_enable_x64

        def count(iterations: int) -> None:
            chain.done += iterations
            if self._stopping.is_set() and chain.done < size:
                raise _Stopped

        def compute() -> Arrays | None:
            with jax.default_device(device), jax.enable_x64(x64), contextlib.suppress(_Stopped):
                return self._study.compute(cell, size, count)
            return None

        chain.future = self._pool.submit(compute)
        return chain

    def stop(self) -> None:
        """Each chain ends when it next reports its progress."""
        self._stopping.set()
