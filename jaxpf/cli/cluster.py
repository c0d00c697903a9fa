"""Commands that run as several processes, of which one, the writer, touches the files.

The chains of `jaxpf paper` are dealt to all the devices of all processes, and each is saved as it ends. The processes
meet often to pool their news, and each draws the same conclusions from it. None waits long for another, which XLA would
not allow.
"""

import argparse
import collections
import concurrent.futures
import contextlib
import enum
import io
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from jaxpf.inference.storage import Arrays
from jaxpf.runtime.system.files import locked
from jaxpf.runtime.system.signals import noting_signals
from jaxpf.studies.paper.cox import CoxCell
from jaxpf.studies.paper.store import Store
from jaxpf.studies.paper.study import Chain, Workers

SECONDS_BETWEEN_MEETINGS = 0.25


def is_writer() -> bool:
    """Whether this is the one process of the job that writes files and tables."""
    return jax.process_index() == 0


def add_distributed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--distributed", action="store_true", help="share the work among a cluster's processes")


def writers_flags(flags: list[bool]) -> NDArray[np.bool_]:
    """The writer's values, on every process."""
    if jax.process_count() == 1:
        return np.array(flags)
    return np.asarray(multihost_utils.broadcast_one_to_all(np.array(flags)), bool)


def _summed(rows: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The sum of all the processes' rows, on every process."""
    if jax.process_count() == 1:
        return rows
    return list(map(tuple, multihost_utils.process_allgather(np.array(rows, np.int32)).sum(axis=0).tolist()))


def _sent_to_writer(arrays: Arrays, source: int) -> Arrays:
    """On the writer, the arrays that the process `source` gave. Every process must call this."""
    if source == 0:
        return arrays
    is_source, archive = jax.process_index() == source, io.BytesIO()
    np.savez(archive, **arrays)
    # As bytes, since only the source knows the names and shapes.
    data = np.frombuffer(archive.getvalue(), np.uint8)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(data.size), is_source))
    data = multihost_utils.broadcast_one_to_all(data if is_source else np.zeros(size, np.uint8), is_source)
    with np.load(io.BytesIO(np.asarray(data, np.uint8).tobytes())) as received:
        return dict(received)


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Tells whether Ctrl-C was pressed, so that the processes can agree to stop. A second one raises at once.

    So does the end of the block, if the first came too late to be acted on.
    """
    with noting_signals(at_once=False) as signals:
        yield lambda: bool(signals)
    if signals:
        raise KeyboardInterrupt


def on_writer(action: Callable[[], object]) -> None:
    """The writer alone acts. If it fails, the other processes stop too, rather than wait for it for ever."""
    try:
        if is_writer():
            action()
    except (ValueError, OSError):
        writers_flags([True])
        raise
    if writers_flags([False])[0]:
        raise SystemExit(2)


@contextlib.contextmanager
def output_folder(folder: Path) -> Iterator[None]:
    """The writer creates `folder` and holds it for this run."""
    with contextlib.ExitStack() as stack:
        on_writer(lambda: stack.enter_context(locked(folder)))
        yield


class _State(enum.IntEnum):
    UNDER_WAY = 0
    FINISHED = 1
    STOPPED = 2
    FAILED = 3


def compute_chains(store: Store, cells: list[CoxCell], report: Callable[[dict[CoxCell, int]], None]) -> None:
    """A device that is free takes the next cell. `report` is told the iterations so far of those under way.

    Ctrl-C or a failure, in any process, stops them all. What has finished by then is saved.
    """
    waiting, free = collections.deque(cells), collections.deque(jax.devices(store.study.chains_on))
    running: dict[CoxCell, jax.Device] = {}
    mine: dict[CoxCell, Chain] = {}
    interrupts = failed = 0
    with _deferred_interrupt() as interrupted, Workers(store.study) as workers:
        while waiting or running:
            while waiting and free:
                cell, device = waiting.popleft(), free.popleft()
                running[cell] = device
                if device.process_index == jax.process_index():
                    mine[cell] = workers.start(cell, store.study.size(cell), device)
            _pause([mine[cell] for cell in running if cell in mine])
            *news, (interrupts, _) = _summed([*(_news(mine.get(cell)) for cell in cells), (interrupted(), 0)])
            failed = any(state == _State.FAILED for state, _ in news)
            if interrupts or failed:
                waiting.clear()
                workers.stop()
            current = {cell: row for cell, row in zip(cells, news, strict=True) if cell in running}
            report({cell: done for cell, (_, done) in current.items()})
            for cell, (state, _) in current.items():
                if state == _State.FINISHED:
                    _save(store, cell, mine.pop(cell, None), running[cell].process_index)
                if state != _State.UNDER_WAY:
                    free.append(running.pop(cell))
    if interrupts:
        raise KeyboardInterrupt
    if failed:
        for chain in mine.values():
            chain.future.result()
        # The process whose chain failed has said why.
        raise SystemExit(2)


def _pause(chains: list[Chain]) -> None:
    """Until the next meeting is due, or one of these chains ends."""
    futures = [chain.future for chain in chains] or [concurrent.futures.Future()]
    concurrent.futures.wait(futures, SECONDS_BETWEEN_MEETINGS, concurrent.futures.FIRST_COMPLETED)


def _news(chain: Chain | None) -> tuple[int, int]:
    """A chain's state and iterations. They are zero in the processes that do not run it."""
    if chain is None:
        return 0, 0
    if not chain.future.done():
        return _State.UNDER_WAY, chain.done
    if chain.future.exception() is not None:
        return _State.FAILED, chain.done
    return _State.STOPPED if chain.future.result() is None else _State.FINISHED, chain.done


def _save(store: Store, cell: CoxCell, chain: Chain | None, process: int) -> None:
    arrays = _sent_to_writer((chain and chain.future.result()) or {}, process)
    on_writer(lambda: store.save(cell, arrays))
